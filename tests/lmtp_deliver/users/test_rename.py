"""`user rename`."""

import errno
import os
from datetime import UTC, datetime

import pytest

from store import ConflictError, NotFoundError, UnavailableError, fs
from tests.support import disk
from tests.support.damage import SHARED, folders, opened, populate, state
from tests.support.life import Crash, crash
from tests.support.saving import BOB, CAROL, deliver

ROBERT = "robert@example.net"


def renamed(before):
    return {(ROBERT if user == BOB else user, *rest): x for (user, *rest), x in before.items()}


@pytest.fixture
def before(root, tmp_path):
    opened(root, index_root=tmp_path / "index", alt_root=tmp_path / "alt").close()
    populate(root)
    with opened(root) as store:
        store.account(BOB).mailbox().altmove(1)
    return state(root)


def test_mail_uids_password_and_backup_follow(cli, root, tmp_path, before):
    (users := tmp_path / "passwd").write_text(f"# staff\n{BOB}:{{PLAIN}}x::::::\n{CAROL}\n")
    cli, boxes = cli.but({"users.file": users}), folders(root)
    cli.ok("backup", copy := tmp_path / "backup")
    cli.ok("user", "rename", "Bob@example.org", ROBERT)
    assert users.read_text() == f"# staff\n{ROBERT}:{{PLAIN}}x::::::\n{CAROL}\n"
    assert (state(root), folders(root, ROBERT)) == (renamed(before), boxes)
    assert list(tmp_path.glob("*/users/*/bob")) == [disk.home(copy)]
    assert "; 0 copied" in cli.text("backup", copy)
    assert state(copy) == state(root)
    assert "no user" in cli.fails("user", "rename", BOB, "bobby@example.org")
    assert "already" in cli.fails("user", "rename", ROBERT, CAROL)


def test_name_that_is_taken_is_refused(root, before):
    with opened(root) as store, pytest.raises(ConflictError, match="already"):
        store.rename_account(BOB, CAROL)
    assert state(root) == before


def test_mail_for_both_names_waits_until_a_stopped_rename_is_finished(root, before):
    with opened(root) as server, opened(root) as store:
        server.account(BOB).usage()
        with pytest.raises(Crash):
            store.rename_account(BOB, ROBERT, crash)
        refusals = deliver(server, SHARED, [BOB, ROBERT])
        assert [type(each) for each in refusals] == [UnavailableError] * 2
        assert f"user rename {BOB} {ROBERT}" in str(refusals[0])
        assert store.purge().problems
        store.rename_account(BOB, ROBERT)
        assert state(root) == renamed(before)
        assert [each.uid for each in deliver(server, SHARED, [BOB, ROBERT])] == [1, 5]


def test_home_that_was_moved_by_hand_is_taken_over(cli, root, before):
    disk.home(root, ROBERT).parent.mkdir()
    disk.home(root).rename(disk.home(root, ROBERT))
    assert f"user rename {BOB} {ROBERT}" in cli.run("check").stdout.decode()
    cli.ok("user", "rename", BOB, ROBERT)
    assert state(root) == renamed(before)


def test_home_moves_to_another_volume(root, before, monkeypatch):
    def rename(source, target):
        if "/example.org/" in source and "/example.net/" in target:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        os.rename(source, target)

    monkeypatch.setattr(fs, "rename", rename)
    with opened(root) as store:
        store.rename_account(BOB, ROBERT)
    assert (state(root), disk.home(root).exists()) == (renamed(before), False)


def test_backup_follows_two_users_who_swap_names(root, tmp_path, before):
    with opened(root) as store:
        store.account(BOB).altmove(datetime.now(UTC))
        store.backup(copy := tmp_path / "backup")
        for old, new in (BOB, ROBERT), (CAROL, BOB), (ROBERT, CAROL):
            store.rename_account(old, new)
        done = store.backup(copy)
    assert (done.problems, done.copied, state(copy)) == ([], 0, state(root))


def test_new_owner_of_the_old_name_is_not_restored_the_old_owners_mail(root, tmp_path, before):
    with opened(root) as store:
        store.backup(copy := tmp_path / "backup")
        store.rename_account(BOB, ROBERT)
        store.account(BOB, create=True)
        store.account(ROBERT).mailbox().expunge(2)
        with pytest.raises(NotFoundError, match="no account"):
            store.restore(BOB, copy)
        assert store.restore(None, copy).copied == 1
        assert (store.account(BOB).usage().messages, store.backup(copy).problems) == (0, [])
