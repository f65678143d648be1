"""A store and a backup from release 8e159c8 are upgraded in place. See make_with_backup.py."""

import json

import pytest

from store import Store, header, markers
from tests.formats.make import BOB, HERE, describe, unpack
from tests.formats.make_with_backup import COPY, LINKED, OPTIONS, message

WRITTEN = json.loads((HERE / "backup-1.json").read_text())


@pytest.fixture
def backup(root):
    unpack("backup-1", root.parent)
    return root.parent / "backup"


def files_below(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def is_upgraded(root):
    return markers.read(str(root)).get("format") == header.VERSION


def damage_in(store):
    return [str(finding) for finding in store.check() if finding.is_damage]


def mail_in(store):
    return {
        (account.name, box.name, each.uid, each.flags, each.read())
        for account in store.accounts()
        for box in account.mailboxes()
        for each in box.messages()
    }


@pytest.mark.parametrize("name", ["store", "backup"])
def test_it_reads_whole_without_being_changed(backup, name):
    before = files_below(backup.parent)
    with Store(backup.parent / name, read_only=True) as store:
        assert describe(store) == WRITTEN[name]
        assert damage_in(store) == []
    assert files_below(backup.parent) == before


@pytest.mark.parametrize("name", ["store", "backup"])
def test_upgrade_rewrites_no_mail_file_or_index(backup, name):
    root, before = backup.parent / name, files_below(backup.parent)
    assert not is_upgraded(root)
    with Store(root, OPTIONS) as store:
        assert is_upgraded(root)
        assert describe(store) == WRITTEN[name]
        assert damage_in(store) == store.account_problems() == []
    changed = [path for path, content in before.items() if path.read_bytes() != content]
    assert changed == [root / markers.NAME]


@pytest.mark.parametrize("read_only", [True, False], ids=["backup first", "store first"])
def test_next_backup_goes_on_and_keeps_what_was_expunged(backup, root, read_only):
    with Store(root, OPTIONS, read_only=read_only) as store:
        result = store.backup(backup, create=False)
        assert (result.problems, result.copied) == ([], 4)
    with Store(root, OPTIONS) as store, Store(backup, read_only=True) as copy:
        assert store.backup(backup, verify=True).problems == []
        assert is_upgraded(backup)
        assert mail_in(copy) == mail_in(store)
        assert damage_in(copy) == []
        kept = {each.header("subject") for each in copy.account(BOB).deleted()}
        assert kept == {b"purged", b"expunged", b"in a deleted mailbox"}
        assert store.restore(BOB, backup, deleted=True).copied == 3


def test_backup_that_is_not_upgraded_restores(backup, root):
    with Store(root.parent / "new", OPTIONS) as store, Store(backup, read_only=True) as copy:
        assert store.restore(None, backup).problems == []
        assert mail_in(store) == mail_in(copy)
    assert not is_upgraded(backup)


@pytest.mark.parametrize(("emptied", "other"), [(BOB, COPY), (COPY, BOB)])
def test_home_and_its_copy_both_stay_in_use_and_neither_harms_the_other(
    backup, root, emptied, other
):
    with Store(root, OPTIONS) as store:
        store.account(emptied).mailbox().expunge("1:*")
        assert store.purge().problems == []
        assert describe(store)[other] == WRITTEN["store"][other]
        inbox = store.account(other).mailbox()
        assert inbox.message(inbox.save(message("more", 0)).uid).read() == message("more", 0)
        assert store.backup(backup).problems == []


def test_home_behind_a_symbolic_link_takes_mail_and_is_missed_when_away(backup, root):
    volume = root.parent / "volume"
    with Store(root, OPTIONS) as store:
        assert store.account(LINKED).mailbox().save(message("more", 0)).uid == 3
        volume.rename(volume.with_name("away"))
        assert [LINKED in each for each in store.account_problems()] == [True]
        volume.with_name("away").rename(volume)
        assert store.account_problems() == []


def test_mailbox_that_the_account_never_knew_is_not_taken_for_deleted(backup, root):
    """As after a rollback to before the mailbox was created."""
    for counter in (root / "users/example.org/bob").glob("uidvalidity.*"):
        counter.rename(counter.with_name("uidvalidity.00000001"))
    with Store(root, OPTIONS) as store:
        [problem] = store.backup(backup).problems
    assert "keeps 1 of its messages" in problem
