"""`undelete`, and how long purge keeps expunged mail for it."""

import time
from datetime import UTC, datetime

import pytest

from store import DamagedError
from tests.support import disk, life, mail
from tests.support.damage import SHARED, damage, delete_indexes, opened
from tests.support.saving import BOB

DAY = 24 * 3600
KEEPING = {"keep_deleted": 14 * DAY, "grace": 0}
formats = pytest.mark.parametrize("format", ["mdbox", "sdbox"])


def held(account):
    return {
        box.name: [(x.guid, x.flags, x.received, x.read()) for x in box.messages()]
        for box in account.mailboxes()
    }


def fill(store):
    bob = store.account(BOB, create=True)
    inbox, work = bob.mailbox(), bob.create_mailbox("Work/Bills")
    inbox.save(SHARED, flags=["\\Seen", "tax"], received=datetime(2001, 2, 3, tzinfo=UTC))
    inbox.save(mail.plain("lunch", "Fish at noon?"))
    work.save(mail.plain("invoice"), flags=["\\Flagged"])
    inbox.copy(1, work)
    return bob


def delete_everything(bob):
    bob.mailbox().expunge(None)
    bob.delete_mailbox("Work/Bills")


@formats
def test_everything_comes_back_after_all_kinds_of_upkeep(root, tmp_path, format):
    with opened(root, format=format, alt_root=tmp_path / "alt", **KEEPING) as store:
        before = held(bob := fill(store))
        stays = bob.create_mailbox("Stays").save(mail.plain("stays"))
        delete_everything(bob)
        assert bob.usage() == (1, stays.size)
        assert store.purge(compact=True).messages == 0
        bob.altmove(datetime.now(UTC))
        bob.convert("sdbox" if format == "mdbox" else "mdbox")
        assert store.purge().problems == []
        assert bob.undelete().copied == 4
        bob.delete_mailbox("Stays")
        assert held(bob) == before


def test_kept_mail_outlives_the_loss_of_all_indexes(root):
    with opened(root, **KEEPING) as store:
        before = held(bob := fill(store))
        delete_everything(bob)
    delete_indexes(root)
    with opened(root, **KEEPING) as store:
        (bob := store.account(BOB)).rebuild()
        store.purge()
        assert bob.usage().messages == 0
        bob.undelete()
        assert held(bob) == before


@formats
def test_each_message_goes_when_its_own_time_is_up(root, monkeypatch, format):
    start = time.time()

    def on_day(day):
        monkeypatch.setattr(time, "time", lambda: start + day * DAY)
        assert store.purge().problems == []
        return sorted(each.header("subject") for each in bob.deleted())

    with opened(root, format=format, compression=0, **KEEPING) as store:
        bob = fill(store)
        bob.mailbox().expunge(2)
        assert on_day(10) == [b"lunch"]
        delete_everything(bob)
        assert on_day(15) == [b"a file", b"a file", b"invoice"]
        assert life.holding(root, b"Fish at noon") == []
        assert on_day(25) == []
    assert (life.mail_files(root), disk.blob_count(root)) == ([], 0)


def test_message_comes_back_only_once_and_a_move_is_no_deletion(root):
    with opened(root, **KEEPING) as store:
        inbox, work = (bob := fill(store)).mailbox(), bob.mailbox("Work")
        inbox.move(1, work)
        inbox.expunge(2)
        assert bob.undelete().copied == 1
        inbox.move(None, work)
        assert bob.undelete().copied == 0
        work.expunge(None)
        assert [each.mailbox for each in bob.deleted()] == ["Work", "Work"]


def test_message_returns_to_its_renamed_mailbox_and_is_not_marked_deleted(root):
    with opened(root) as store:
        box = (bob := fill(store)).mailbox("Work/Bills")
        box.update_flags(1, ["\\Deleted"])
        box.expunge(None, only_deleted=True)
        bob.rename_mailbox("Work", "Job")
        bob.undelete()
        assert bob.mailbox("Job/Bills").message(3).flags == {"\\Flagged"}


def test_command_chooses_by_criteria_and_a_dry_run_changes_nothing(cli, root):
    with opened(root) as store:
        delete_everything(fill(store))
    assert "--all" in cli.fails("undelete", BOB, status=64)
    files = life.contents(root)
    listed = cli.json("undelete", BOB, "--dry-run", "--flag", "tax")
    assert [(x["mailbox"], x["uid"]) for x in listed] == [("INBOX", 1), ("Work/Bills", 2)]
    assert "would bring back 0" in cli.text("undelete", BOB, "--dry-run", "--deleted-since", "0")
    assert life.contents(root) == files
    assert "brought back 1 message\n" in cli.text("undelete", BOB, "fish")
    assert cli.json("undelete", BOB, "--mailbox", "inbox") == [{"undeleted": 1}]
    assert "brought back 2" in cli.text("undelete", BOB, "--deleted-since", "1h")


@pytest.mark.parametrize(
    "command", [["purge", "--erase"], ["user", "remove", BOB, "--delete-mail"]]
)
def test_administrator_erases_at_once(cli, root, command):
    with opened(root, compression=0) as store:
        delete_everything(fill(store))
    keeping = cli.but({"storage.keep_deleted": "14d"})
    assert keeping.json("purge", "--dry-run")[0]["messages"] == 0
    keeping.ok(*command)
    assert (life.holding(root, b"Fish at noon"), disk.blob_count(root)) == ([], 0)
    assert "brought back 0" in keeping.text("undelete", BOB, "--all")


def test_lost_tombstones_do_not_let_purge_remove_kept_mail(root):
    with opened(root, **KEEPING) as store:
        (bob := fill(store)).mailbox().expunge(2)
    (disk.home(root) / "storage/m.2").unlink()
    with opened(root, **KEEPING) as store:
        with pytest.raises(DamagedError, match="is missing"):
            (bob := store.account(BOB)).purge()
        assert damage(root, repair=True) == []
        bob.purge()
        assert [each.header("subject") for each in bob.deleted()] == [b"lunch"]
