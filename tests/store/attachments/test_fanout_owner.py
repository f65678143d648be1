"""Directories of the attachment root that lead elsewhere, in a store that is copied or moved."""

import shutil
import subprocess

import pytest

from store import Options, Store, UnavailableError, markers
from tests.support import disk, life, mail
from tests.support.saving import BOB, deliver, failing, inbox, round_trip

SENT = mail.with_attachment(mail.noise(30_000))
PLACES = ["first level", "second level", "hashes"]


def opened(root, **options):
    return Store(root, Options(min_free=0, grace=0, fanout=2), **options)


def make_store(root, place="first level", *, marked=True):
    """Deliver one message, then move a directory of its blob to a volume. Returns the link."""
    with opened(root) as store:
        round_trip(store, SENT)
    second = disk.references(root)[0].parent
    link = dict(zip(PLACES, [second.parent, second, second / "hashes"], strict=True))[place]
    link.rename(volume := root.with_name("volume"))
    link.symlink_to(volume)
    if marked:
        with opened(root) as store:
            round_trip(store, SENT)
    return link


def copy_of(root, flags="-a"):
    subprocess.run(["cp", flags, root, copy := root.with_name("copy")], check=True)
    return copy


def as_version_1(link):
    markers.write(str(link), {"role": "fan-out"})


def owner(link):
    return markers.read(str(link)).get("owner")


@pytest.mark.parametrize("flags", ["-a", "-al"])
@pytest.mark.parametrize("marker", ["owned", "version 1", "none yet"])
@pytest.mark.parametrize("place", PLACES)
def test_copy_reads_the_volume_but_changes_nothing_there(root, place, marker, flags):
    link = make_store(root, place, marked=marker != "none yet")
    if marker == "version 1":
        as_version_1(link)
    copy = copy_of(root, flags)
    before = life.contents(link.resolve())
    with opened(copy) as store:
        with pytest.raises(UnavailableError, match=r"no longer used, run .* attachments adopt"):
            store.purge()
        assert isinstance(deliver(store, SENT)[0], UnavailableError)
    with opened(copy, read_only=True) as store:
        assert inbox(store)[1] == SENT
        assert [each for each in store.check() if each.is_damage] == []
    assert life.contents(link.resolve()) == before
    with opened(root) as store:
        assert store.purge().problems == []
    assert owner(link) == str(root)


@pytest.mark.parametrize("place", PLACES)
def test_purge_of_a_copy_spares_the_newer_and_the_expunged_attachments(root, cli, place):
    make_store(root, place)
    copy = copy_of(root)
    with opened(copy) as store:
        store.account(BOB).mailbox().expunge(1)
    with opened(root) as live:
        round_trip(live, SENT)
        on_copy = cli.but({"storage.root": copy, "attachments.grace": 0})
        for command in (["purge"], ["purge", BOB], ["check", "--repair"]):
            assert f"belongs to the store in {root}" in on_copy.fails(*command)
        assert inbox(live) == {1: SENT, 2: SENT, 3: SENT}


@pytest.mark.parametrize("place", PLACES[1:])
def test_purge_of_one_account_releases_nothing_through_an_unmarked_link(root, place):
    make_store(root, place, marked=False)
    with opened(copy_of(root)) as store:
        store.account(BOB).mailbox().expunge(1)
        with pytest.raises(UnavailableError, match="copied or moved"):
            store.account(BOB).purge()
    with opened(root) as live:
        assert inbox(live) == {1: SENT}


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_moved_store_writes_again_once_it_has_adopted(root, place, marked):
    make_store(root, place, marked=marked)
    with opened(root.rename(root.with_name("moved"))) as store:
        assert isinstance(deliver(store, SENT)[0], UnavailableError)
        store.adopt()
        round_trip(store, SENT)
        assert [store.purge().problems for _ in range(2)] == [[], []]
        assert set(inbox(store).values()) == {SENT}


def test_running_original_is_refused_once_its_copy_has_adopted(root):
    make_store(root)
    with opened(root) as original, opened(copy_of(root)) as copy:
        round_trip(original, SENT)
        copy.adopt()
        assert isinstance(deliver(original, SENT)[0], UnavailableError)
        with pytest.raises(UnavailableError, match="belongs to the store"):
            original.purge()


def test_copy_that_took_the_volumes_files_along_is_a_store_of_its_own(root):
    link = make_store(root)
    with opened(copy_of(root, "-aL")) as store:
        round_trip(store, SENT)
        assert store.purge().problems == []
    assert owner(link) == str(root)


@pytest.mark.parametrize("is_copy", [False, True])
@pytest.mark.parametrize("target", ["its directory", "its root"])
def test_link_into_another_store_is_refused_and_cannot_be_adopted(root, is_copy, target):
    with opened(root) as live:
        round_trip(live, SENT)
    top = disk.references(root)[0].parents[1]
    other = copy_of(root) if is_copy else root.with_name("other")
    with opened(other) as store:
        shutil.rmtree(link := other / "attachments" / top.name, ignore_errors=True)
        link.symlink_to(top if target == "its directory" else top.parent)
        before = life.contents(root)
        for command in (store.purge, store.adopt, store.purge):
            with pytest.raises(UnavailableError, match="a directory of its own"):
                command()
    assert life.contents(root) == before


@pytest.mark.parametrize("marker", ["owned", "version 1", "none yet"])
def test_unrelated_store_does_not_take_a_volume_that_is_in_use(root, marker):
    link = make_store(root, marked=marker != "none yet")
    if marker == "version 1":
        as_version_1(link)
    before = life.contents(link.resolve())
    with opened(other := root.with_name("other")) as store:
        (other / "attachments" / link.name).symlink_to(link.resolve())
        with pytest.raises(UnavailableError, match="attachments adopt"):
            store.purge()
    assert life.contents(link.resolve()) == before


def test_marker_of_version_1_gets_its_owner_from_the_first_writer_that_has_room(root, monkeypatch):
    as_version_1(link := make_store(root))
    with opened(root, read_only=True) as store:
        store.verify()
    with opened(root) as store:
        with monkeypatch.context() as patch:
            patch.setattr(markers, "write", failing("ENOSPC"))
            assert store.purge().problems == []
        assert owner(link) is None
        store.verify()
    assert owner(link) == str(root)


def test_damaged_marker_is_replaced_only_by_adopt(root):
    (make_store(root) / markers.NAME).write_bytes(b"rubbish")
    with opened(root) as store:
        with pytest.raises(UnavailableError, match="attachments adopt"):
            store.purge()
        store.adopt()
        assert store.purge().problems == []


def test_second_level_volume_that_is_away_is_not_taken_for_damage(root):
    volume = make_store(root, "second level").resolve()
    away = volume.rename(volume.with_name("away"))
    volume.mkdir()
    with opened(root) as store:
        assert isinstance(deliver(store, SENT)[0], UnavailableError)
        with pytest.raises(UnavailableError, match="mount its volume"):
            inbox(store)
    away.rename(volume)


def test_own_volumes_are_those_that_are_mounted_and_ours(root):
    def own_volumes(path):
        with opened(path, read_only=True) as store:
            return store._roots.attachments.local.fanout.own_volumes()

    volume = make_store(root).resolve()
    assert (own_volumes(root), own_volumes(copy_of(root))) == ([str(volume)], [])
    away = volume.rename(volume.with_name("away"))
    assert own_volumes(root) == []
    away.rename(volume)


@pytest.mark.parametrize("levels", range(3))
def test_directory_named_accounts_is_left_alone(open_store, root, tmp_path, levels):
    round_trip(store := open_store(fanout=levels, grace=0), SENT)
    [reference] = disk.references(root)
    (volume := tmp_path / "volume").mkdir()
    if levels:
        top = root / "attachments" / reference.name[:2]
        top.rename(volume)
        top.symlink_to(volume)
    names = ["temp.1", "ab/hashes/" + "ab" * 32, reference.name]
    files = [base / "accounts" / name for base in (root / "attachments", volume) for name in names]
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"an account")
    assert (store.purge().problems, store.check(repair=True)) == ([], [])
    assert [path.read_bytes() for path in files] == [b"an account"] * 6
    for path in files:  # they are no real entries, so the checker would name them
        path.unlink()
    shutil.rmtree(volume / "accounts")
