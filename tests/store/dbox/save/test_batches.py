"""Several messages and accounts in one set of syncs, with quotas and foreign UIDs."""

import threading
import time
from contextlib import ExitStack

import pytest

from store import ConflictError, Intake, OverQuotaError, Saved, Target, UnavailableError, fs
from store.dbox.files.mdbox import MdboxWriter
from tests.support import disk, mail
from tests.support.saving import BOB, CAROL, DAVE, deliver, failing, inbox

FILE = mail.with_attachment(mail.noise(30_000))


def save_all(store, *pairs):
    with ExitStack() as stack:
        intakes = [stack.enter_context(store.receive()) for _ in pairs]
        for intake, (sent, _) in zip(intakes, pairs, strict=True):
            intake.write(sent)
        return Intake.save_all([(x, own) for x, (_, own) in zip(intakes, pairs, strict=True)])


def test_messages_for_one_mailbox_share_two_syncs_and_keep_their_order(open_store, monkeypatch):
    deliver(store := open_store(), b"first")
    synced, sync = [], fs.File.sync
    monkeypatch.setattr(fs.File, "sync", lambda file: synced.append(file.path) or sync(file))
    save_all(store, *((mail.plain(number), [Target(BOB)]) for number in range(2, 12)))
    assert len(synced) == 2
    assert inbox(store) == {1: b"first"} | {n: mail.plain(n) for n in range(2, 12)}


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
def test_many_accounts_and_mailboxes_each_get_their_own(open_store, format):
    store, users = open_store(format=format), [f"u{number}@example.org" for number in range(30)]
    other = store.account(users[0], create=True).create_mailbox("Other")
    targets = [*map(Target, users), Target(users[0], "Other")]
    save_all(store, (FILE, targets), (b"second", targets))
    assert [inbox(store, user) for user in users] == [{1: FILE, 2: b"second"}] * 30
    assert [each.read() for each in other.messages()] == [FILE, b"second"]


def test_locked_account_times_out_alone_and_keeps_no_reference(open_store, root):
    deliver(store := open_store(lock_timeout=0.05), b"first", [BOB, CAROL, DAVE])
    with fs.lock(str(disk.home(root, CAROL) / "account.lock"), 0):
        bob, carol, dave = deliver(store, FILE, [BOB, CAROL, DAVE])
    assert (bob.uid, isinstance(carol, UnavailableError), dave.uid) == (2, True, 2)
    assert len(disk.references(root)) == 2


def test_failed_sync_in_one_account_spares_the_others(open_store, monkeypatch):
    deliver(store := open_store(), b"first", [BOB, CAROL])
    sync = fs.File.sync
    with monkeypatch.context() as patch:
        patch.setattr(fs.File, "sync", lambda f: (failing("EIO") if "/bob/" in f.path else sync)(f))
        assert list(map(type, deliver(store, FILE, [BOB, CAROL]))) == [OSError, Saved]
    assert (inbox(store), inbox(store, CAROL)) == ({1: b"first"}, {1: b"first", 2: FILE})


def test_quota_counts_the_messages_before_it_in_the_batch(open_store, root):
    target = Target(BOB, quota=len(FILE) + 5)
    results = save_all(open_store(), (FILE, [target]), (FILE, [target]), (b"small", [target]))
    assert [type(result) for [result] in results] == [Saved, OverQuotaError, Saved]
    assert len(disk.references(root)) == 1


def test_foreign_uids_are_kept_only_where_none_was_given_out(open_store):
    box = (store := open_store()).account(BOB, create=True).mailbox()
    box.adopt(1234)
    save_all(store, (b"a", [Target(BOB, uid=5)]), (b"b", [Target(BOB, uid=9)]))
    box.skip_to(20)
    assert (box.uidvalidity, box.save(b"c").uid) == (1234, 20)
    assert isinstance(save_all(store, (b"d", [Target(BOB, uid=7)]))[0][0], ConflictError)
    with pytest.raises(ConflictError):
        box.adopt(5678)
    assert inbox(store) == {5: b"a", 9: b"b", 20: b"c"}


def test_uid_that_cannot_be_given_fails_its_own_message_alone(open_store):
    deliver(store := open_store(), b"first")
    uids = (None, 1, 0xFFFFFFFE, None)
    results = save_all(store, *((b"%d" % n, [Target(BOB, uid=uid)]) for n, uid in enumerate(uids)))
    assert [type(result) for [result] in results] == [Saved, ConflictError, Saved, ConflictError]
    assert inbox(store) == {1: b"first", 2: b"0", 0xFFFFFFFE: b"2"}


def test_slow_disk_gets_its_syncs_at_once_and_a_failure_still_stays_alone(open_store, monkeypatch):
    users = [f"u{number}@example.org" for number in range(6)]
    deliver(store := open_store(), b"first", users)
    sync, others = fs.File.sync, threading.Barrier(5, timeout=60)

    def slow(file):
        if "/u0/" in file.path:
            time.sleep(0.005)
        else:
            others.wait()
        return (failing("EIO") if "/u3/storage/map" in file.path else sync)(file)

    with monkeypatch.context() as patch:
        patch.setattr(fs.File, "sync", slow)
        results = deliver(store, b"second", users)
    assert list(map(type, results)) == [Saved, Saved, Saved, OSError, Saved, Saved]
    assert [len(inbox(store, user)) for user in users] == [2, 2, 2, 1, 2, 2]


def test_failure_in_closing_one_file_hides_no_save_and_leaves_nothing_locked(
    open_store, monkeypatch
):
    store = open_store(lock_timeout=0)
    close = MdboxWriter.close

    def close_and_fail(writer):
        close(writer)
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(MdboxWriter, "close", close_and_fail)
        first = deliver(store, mail.plain(), [BOB, CAROL])
    second = deliver(store, mail.plain(), [BOB, CAROL])
    assert [each.uid for each in first + second] == [1, 1, 2, 2]
