"""What a backup keeps beyond a mirror of the store, and the ways to get it back."""

import os
import shutil
import time

import pytest

from store import Store
from tests.support import disk, mail
from tests.support.damage import damage, fingerprint, opened, populate, state
from tests.support.saving import BOB, CAROL, deliver

DAY = 24 * 3600


@pytest.fixture
def copy(root, tmp_path):
    populate(root)
    copy = tmp_path / "backup"
    with opened(root) as store:
        assert store.backup(copy).problems == []
    yield copy
    assert damage(copy) == []


def deleted(copy):
    with Store(copy, read_only=True) as store:
        return [each.header("subject") for each in store.account(BOB).deleted()]


def test_expunge_is_still_proved_after_purge_and_rebuild_and_is_kept_30_days(
    root, copy, monkeypatch
):
    start = time.time()
    with opened(root) as store:
        store.account(BOB).mailbox().expunge(2)
        store.purge()
        store.account(BOB).rebuild()
        for day, kept in (100, [b"kept"]), (129, [b"kept"]), (131, []):
            monkeypatch.setattr(time, "time", lambda day=day: start + day * DAY)
            assert store.backup(copy).problems == []
            assert (deleted(copy), state(copy)) == (kept, state(root))


def test_purge_that_is_run_on_the_backup_spares_what_it_keeps(cli, root, copy):
    cli.ok("expunge", BOB, 2)
    cli.ok("backup", copy)
    cli.but({"storage.root": copy}).ok("purge")
    assert deleted(copy) == [b"kept"]


def test_restore_chooses_by_criteria_and_takes_deleted_mail_only_on_request(cli, root, copy):
    with opened(root) as store:
        store.account(BOB).mailbox().expunge(2)
        store.backup(copy)
        store.account(BOB).mailbox().expunge(3)
        store.account(BOB).mailbox("Work").expunge(1)
    cli, files = cli.but({"backup.directory": copy}), fingerprint(root)
    listing = cli.text("restore", BOB, "--dry-run")
    assert [word in listing for word in ("single", "filed", "kept")] == [True, True, False]
    assert "would restore 3" in cli.text("restore", BOB, "--dry-run", "--deleted")
    assert fingerprint(root) == files
    assert "restored 1 message" in cli.text("restore", BOB, copy, "filed")
    assert "restored 1 message" in cli.text("restore", BOB, "--deleted", "--flag", "Seen")
    assert [each["subject"] for each in cli.json("list", BOB)] == ["a file", "kept"]
    assert cli.json("list", BOB)[1]["flags"] == ["\\Seen"]


def test_every_user_and_the_users_file_come_back_into_a_new_store(cli, root, copy, tmp_path):
    (users := tmp_path / "passwd").write_text(listed := f"{BOB}:{{PLAIN}}x\n{CAROL}\n")
    cli = cli.but({"users.file": users})
    cli.ok("backup", copy)
    before = sorted((key[:2], sent) for key, (_, sent) in state(root).items())
    shutil.rmtree(root)
    users.unlink()
    assert "restored 6 messages" in cli.text("restore", "--all-users", copy)
    assert sorted((key[:2], sent) for key, (_, sent) in state(root).items()) == before
    assert users.read_text() == listed


def test_users_file_that_is_cut_short_does_not_cost_the_good_copy(cli, copy, tmp_path):
    (users := tmp_path / "passwd").write_text(whole := f"{BOB}\n{CAROL}\n")
    cli = cli.but({"users.file": users})
    cli.ok("backup", copy)
    users.write_text("")
    assert "has no users" in cli.fails("backup", copy)
    users.write_text(f"{BOB}\n")
    cli.ok("backup", copy)
    assert [path.read_text() for path in sorted(copy.glob("passwd*"))] == [f"{BOB}\n", whole]
    assert {path.stat().st_mode & 0o007 for path in copy.glob("passwd*")} == {0}
    cli.but({"backup.keep_deleted": 0}).ok("backup", copy)
    assert [path.name for path in copy.glob("passwd*")] == ["passwd"]


@pytest.mark.parametrize(
    "harm",
    [
        lambda copy: disk.flip(disk.references(copy)[0], -5),
        lambda copy: disk.flip(disk.home(copy) / "storage/m.1", -5),
        lambda copy: (disk.home(copy) / "storage/m.1").unlink(),
        lambda copy: (disk.home(copy) / "storage/map.index.log").unlink(),
        lambda copy: shutil.rmtree(disk.home(copy) / "mailboxes"),
    ],
    ids=["blob", "record", "mail file", "map", "mailboxes"],
)
def test_verify_mends_the_backup_from_the_store(root, copy, harm, monkeypatch):
    monkeypatch.setattr("store.api.backups._VERIFIED_BY_EVERY_RUN", 0)
    harm(copy)
    assert damage(copy)
    with opened(root) as store:
        assert store.backup(copy, verify=True).problems == []
    assert state(copy) == state(root)


def test_hard_linked_snapshot_of_the_backup_stays_as_it_was(root, copy, tmp_path):
    before = state(copy)
    shutil.copytree(copy, snapshot := tmp_path / "snapshot", copy_function=os.link)
    with opened(root, backup_keep_deleted=0) as store:
        store.account(BOB).mailbox().save(mail.plain("later"))
        store.account(BOB).mailbox().expunge(1)
        assert store.backup(copy).problems == []
    assert (state(snapshot), damage(snapshot)) == (before, [])


def test_many_accounts_need_few_descriptors(cli, root, tmp_path):
    with opened(root) as store:
        deliver(store, mail.plain(), [f"user{number}@example.org" for number in range(60)])
    frugal = cli.but(prelude="import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (96, 96))")
    assert "holds 60 messages" in frugal.text("backup", tmp_path / "backup")
    fresh = frugal.but({"storage.root": tmp_path / "new"})
    assert "restored 60 messages" in fresh.text("restore", "--all-users", tmp_path / "backup")
