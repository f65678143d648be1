"""Volumes that are missing, full or only half set up."""

import os
import shutil

import pytest

from store import (
    InvalidError,
    NoSpaceError,
    NotFoundError,
    Saved,
    Store,
    Target,
    UnavailableError,
    fs,
)
from store.dbox.volumes.registry import Registry
from tests.support import disk, mail
from tests.support.life import once_before
from tests.support.saving import BOB, CAROL, deliver, failing, round_trip

SENT = mail.with_attachment(mail.noise(30_000))


@pytest.fixture
def volume(open_store, root, tmp_path):
    """A fan-out directory that was moved elsewhere after it was first used."""
    round_trip(open_store(), SENT)
    top = disk.references(root)[0].parent
    top.rename(volume := tmp_path / "volume")
    top.symlink_to(volume)
    return volume


def test_store_whose_creation_was_cut_short_is_not_there_yet(root, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("store.dbox.volumes.init_roots.RootInitializer._claim", failing("EIO"))
        with pytest.raises(OSError, match="Input/output"):
            Store(root)
    with pytest.raises(NotFoundError):
        Store(root, read_only=True)


def test_moved_fan_out_directory_is_missed_once_the_store_was_verified(open_store, volume):
    (store := open_store()).verify()
    volume.rename(away := volume.with_name("away"))
    volume.mkdir()
    assert isinstance(deliver(store, SENT)[0], UnavailableError)
    with pytest.raises(UnavailableError, match="fan-out"):
        store.verify()
    away.rename(volume)


def test_minimum_free_space_holds_on_a_fan_out_volume(open_store, volume, monkeypatch):
    monkeypatch.setattr(
        fs, "space", lambda path: (0 if os.path.samefile(path, volume) else 1 << 40, 1 << 40)
    )
    assert isinstance(deliver(open_store(min_free=1000), SENT)[0], NoSpaceError)


def test_prefix_too_large_to_read_back_is_refused(open_store):
    with open_store().receive() as intake:
        assert isinstance(intake.save([Target(BOB, prefix=bytes(1 << 26))])[0], InvalidError)


def test_bug_for_one_recipient_keeps_the_results_of_the_others(open_store, monkeypatch):
    write = fs.File.write
    monkeypatch.setattr(
        fs.File, "write", lambda f, *a: 1 / 0 if "/carol/" in f.path else write(f, *a)
    )
    assert list(map(type, deliver(open_store(), SENT, [BOB, CAROL]))) == [Saved, ZeroDivisionError]


def test_command_that_only_reads_adds_no_root(cli, tmp_path):
    cli.ok("deliver", BOB, input=SENT)
    cli.but({"storage.alt_root": tmp_path / "typo"}).ok("list", BOB)
    assert not (tmp_path / "typo").exists()


def test_index_volume_that_is_lost_for_good_is_replaced_only_on_purpose(cli, tmp_path):
    cli = cli.but({"storage.index_root": tmp_path / "index"})
    cli.ok("deliver", BOB, input=SENT)
    assert "has not lost its marker" in cli.fails("init", "--lost", "index")
    shutil.rmtree(tmp_path / "index")
    assert "mount its volume" in cli.fails("init")
    cli.ok("init", "--lost", "index")
    cli.ok("rebuild", BOB)
    assert cli.ok("fetch", BOB, 1).endswith(SENT)


@pytest.mark.parametrize(("role", "path"), [("data", "."), ("attachments", "attachments")])
def test_lost_marker_is_made_again(cli, root, role, path):
    cli.ok("deliver", BOB, input=SENT)
    (root / path / "lmtp-deliver.root").unlink()
    cli.fails("deliver", BOB, input=SENT, status=75)
    cli.ok("init", "--lost", role)
    cli.ok("deliver", BOB, input=SENT)
    assert [cli.ok("fetch", BOB, uid).endswith(SENT) for uid in (1, 2)] == [True, True]


def test_first_accounts_that_are_created_at_once_are_not_taken_for_missing(open_store, monkeypatch):
    store, other = open_store(), open_store()
    once_before(
        monkeypatch, Registry, "entries", lambda: other.account("a@example.org", create=True)
    )
    store.account("b@example.org", create=True)
    assert [each.name for each in store.accounts()] == ["a@example.org", "b@example.org"]
