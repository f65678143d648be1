import pytest

from store.index import index
from tests.support import disk, mail
from tests.support.saving import inbox, round_trip


@pytest.fixture(autouse=True)
def short_logs(monkeypatch):
    monkeypatch.setattr(index, "MIN_LOG", 1000)


def fill(store, count):
    sent = [mail.plain(number) for number in range(count)]
    return {round_trip(store, each).uid: each for each in sent}


def test_logs_stay_short_and_an_idle_reader_follows_them(open_store, root):
    sent = fill(store := open_store(), 1)
    reader = open_store(read_only=True)
    assert inbox(reader) == sent
    sent |= fill(store, 80)
    assert inbox(reader) == inbox(open_store()) == sent
    assert [path.stat().st_size < 1500 for path in disk.home(root).rglob("*.log")] == [True] * 2


@pytest.mark.parametrize("name", ["storage/map.index", "mailboxes/INBOX/dbox-Mails/index"])
@pytest.mark.parametrize(
    "harm", [lambda p: p.unlink(), lambda p: disk.flip(p, -9)], ids=["lost", "bad"]
)
def test_the_backup_and_logs_stand_in_for_a_main_index_twice(open_store, root, name, harm):
    sent = {}
    for _ in range(2):
        with open_store() as store:
            sent |= fill(store, 40)
        harm(disk.home(root) / name)
        assert inbox(open_store(read_only=True)) == sent
    sent |= fill(open_store(), 40)
    assert list(inbox(open_store())) == list(sent) == list(range(1, 121))
