import itertools
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from store.dbox.account.write_handle import WriteHandle
from tests.support import disk, mail
from tests.support.damage import (
    SHARED,
    damage,
    delete_indexes,
    fingerprint,
    folders,
    opened,
    populate,
    state,
)
from tests.support.faults import Fault
from tests.support.life import Crash
from tests.support.saving import BOB, CAROL, DAVE, deliver, round_trip


@pytest.fixture
def copy(tmp_path):
    yield (copy := tmp_path / "backup")
    assert not (copy / "users").exists() or damage(copy) == []


@pytest.fixture
def before(root, copy):
    """The state of a store that has just been backed up."""
    populate(root)
    assert back_up(root, copy).problems == []
    return state(root)


def back_up(root, copy):
    with opened(root) as store:
        return store.backup(copy)


def change_everything(root):
    with opened(root) as store:
        deliver(store, mail.with_attachment(mail.noise(300, 1)), [BOB, DAVE])
        bob = store.account(BOB)
        bob.mailbox().update_flags(2, ["later"], ["\\Seen"])
        bob.mailbox().move(3, bob.create_mailbox("A/B"))
        bob.rename_mailbox("Work", "Old")
        bob.create_mailbox("Work")
        bob.unsubscribe("Work")
        store.account(CAROL).mailbox().expunge(1)


def spoil(root, text):
    path = disk.home(root) / "storage/m.1"
    disk.flip(path, path.read_bytes().index(text))


def without_uids(found):
    return sorted((*key[:2], sorted(flags), sent) for key, (flags, sent) in found.items())


def inodes(root):
    return {inode for inode, *_ in fingerprint(root).values()}


def test_backup_is_as_deduplicated_and_needs_no_volume_of_the_source(cli, root, copy, tmp_path):
    others = {name: tmp_path / name for name in ("alt_root", "index_root", "attachments_root")}
    opened(root, **others).close()
    populate(root)
    with opened(root) as store:
        assert store.account(BOB).altmove(datetime.now(UTC))
    before, boxes = state(root), folders(root)
    assert "holds 6 messages; 5 copied" in cli.text("backup", copy)
    assert not any(inodes(copy) & inodes(each) for each in (root, *others.values()))
    for each in (root, *others.values()):
        shutil.rmtree(each)
    assert (state(copy), folders(copy), disk.blob_count(copy)) == (before, boxes, 1)


def test_repeated_backup_copies_only_what_is_new(cli, root, copy, before):
    files = fingerprint(copy)
    assert "; 0 copied" in cli.text("backup", copy)
    assert fingerprint(copy) == files
    change_everything(root)
    assert "; 2 copied" in cli.text("backup", copy)
    assert (state(copy), folders(copy)) == (state(root), folders(root))
    assert (disk.blob_count(copy), len(disk.references(copy))) == (2, 4)  # with Carol's deleted one
    cli.but({"backup.keep_deleted": 0}).ok("backup", copy)
    assert (disk.blob_count(copy), len(disk.references(copy))) == (2, 3)


def test_backup_follows_a_rebuild_that_gave_new_uids(root, copy, before):
    delete_indexes(root)
    with opened(root) as store:
        assert "rebuild" in store.backup(copy).problems[0]
        assert state(copy) == before
        store.account(BOB).rebuild()
    assert back_up(root, copy).copied == 0
    assert (state(copy), folders(copy)) == (state(root), folders(root))


def test_damaged_message_is_named_and_copied_once_it_is_mended(cli, root, copy):
    populate(root)
    before = state(root)
    spoil(root, b"kept")
    sound = (path := disk.home(root) / "storage/m.1").read_bytes().replace(b"+ept", b"kept")
    assert f"{BOB} INBOX uid 2 was not copied" in cli.fails("backup", copy)
    assert state(copy) == {key: x for key, x in before.items() if key != (BOB, "INBOX", 2)}
    path.write_bytes(sound)
    assert "; 1 copied" in cli.text("backup", copy)
    assert state(copy) == before


def test_bad_sector_in_the_source_does_not_stop_the_backup(cli, root, copy, tmp_path):
    populate(root)
    with Fault(tmp_path, "EIO", "read", "dbox-Mails/u.") as fault:
        assert "uid 3 was not copied" in cli.but(prelude=fault.prelude).fails("backup", copy)
    assert state(root).keys() - state(copy).keys() == {(BOB, "INBOX", 3)}


@pytest.mark.leaves_damage
def test_damage_in_the_source_does_not_replace_the_good_copy(root, copy, before):
    spoil(root, b"kept")
    disk.flip(disk.references(root)[0], -5)
    back_up(root, copy)
    assert state(copy) == before


def test_backup_interrupted_at_any_transaction_loses_nothing(root, copy, before, monkeypatch):
    change_everything(root)
    kept = {sent for _, sent in before.values()}
    shutil.copytree(copy, first := copy.with_name("first"))
    run = WriteHandle.run
    for stop in itertools.count():
        calls = itertools.count()

        def stopping(account, transaction, calls=calls, stop=stop):
            if next(calls) == stop:
                raise Crash
            return run(account, transaction)

        with monkeypatch.context() as patch:
            patch.setattr(WriteHandle, "run", stopping)
            try:
                back_up(root, copy)
                break
            except Crash:
                pass
        assert damage(copy) == []
        assert {sent for _, sent in state(copy).values()} >= kept
        assert back_up(root, copy).problems == []
        assert (state(copy), folders(copy)) == (state(root), folders(root))
        shutil.rmtree(copy)
        shutil.copytree(first, copy)
    assert stop > 5


def test_backup_during_delivery_and_purge_has_all_that_was_acknowledged(cli, serve, root, copy):
    server = serve({"attachments.min_size": 200, "storage.rotate_size": "8K"})
    acknowledged, done = [], threading.Event()

    def churn():
        with opened(root, grace=0) as store, server.connect() as client:
            for number in itertools.takewhile(lambda _: not done.is_set(), range(2000)):
                sent = mail.with_attachment(mail.noise(300, number % 3), number)
                assert client.deliver(sent, BOB)[0].startswith("250")
                acknowledged.append(sent)
                store.account(BOB).mailbox().expunge(round_trip(store, SHARED).uid)
                assert store.purge().problems == []

    with ThreadPoolExecutor() as pool:
        churning = pool.submit(churn)
        try:
            for _ in range(3):
                earlier = list(acknowledged)
                cli.ok("backup", copy)
                held = [sent for _, sent in state(copy).values()]
                assert [x for x in earlier if not any(each.endswith(x) for each in held)] == []
                assert damage(copy) == []
        finally:
            done.set()
        churning.result()
    assert earlier


def test_backup_in_use_reuses_no_uid_and_is_not_overwritten(cli, root, copy, before):
    live = cli.but({"storage.root": copy, "attachments.grace": 0})
    live.ok("deliver", BOB, input=mail.plain("its own"))
    assert folders(copy)[0]["INBOX"] > folders(root)[0]["INBOX"]
    live.ok("expunge", CAROL, 1)
    live.ok("purge")
    assert state(root) == before
    assert "has taken mail of its own" in cli.fails("backup", copy)
    assert b"its own" in live.ok("fetch", BOB, 5)


def test_backup_into_the_store_or_over_another_is_refused(cli, root, tmp_path):
    populate(root)
    populate(other := tmp_path / "other")
    files = fingerprint(tmp_path)
    assert "inside the store" in cli.fails("backup", root / "users/x")
    assert "another store" in cli.fails("backup", other)
    assert fingerprint(tmp_path) == files


def test_restore_brings_one_mailbox_or_one_user_and_only_once(cli, root, copy, before):
    with opened(root, grace=0) as store:
        store.account(BOB).delete_mailbox("Work")
        store.account(BOB).mailbox().expunge([1, 2])
        store.account(CAROL).mailbox().expunge(1)
        store.purge()
    files = fingerprint(copy)
    assert "restored 2 messages" in cli.text("restore", BOB, copy, "--mailbox", "Work")
    assert [key[1:] for key in state(root)] == [("INBOX", 3), ("Work", 1), ("Work", 2)]
    assert "restored 2 messages; 3 already" in cli.text("restore", BOB, copy)
    assert "restored 0 messages; 5 already" in cli.text("restore", BOB, copy)
    assert without_uids(state(root)) == [x for x in without_uids(before) if x[0] == BOB]
    assert [uid for _, box, uid in state(root) if box == "INBOX"] == [3, 5, 6]
    assert (fingerprint(copy), inodes(copy) & inodes(root)) == (files, set())


def test_restored_message_outlives_the_tombstone_of_its_first_life(root, copy, before):
    with opened(root) as store:
        store.account(BOB).mailbox().expunge(2)
        store.restore(BOB, copy)
    delete_indexes(root)
    with opened(root) as store:
        store.account(BOB).rebuild()
    assert [sent for _, sent in state(root).values()].count(mail.plain("kept")) == 1


def test_restore_over_a_damaged_message(cli, root, copy, before):
    spoil(root, b"kept")
    assert "restored 1 message;" in cli.text("restore", BOB, copy)
    assert "restored 0 messages" in cli.text("restore", BOB, copy)
    cli.ok("expunge", BOB, 2)
    cli.ok("purge")
    assert without_uids(state(root)) == without_uids(before)


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
def test_restore_into_a_new_store_keeps_dates_and_sharing(cli, root, copy, tmp_path, format):
    populate(lost := tmp_path / "lost")
    with opened(lost) as store:
        store.account(BOB).mailbox().save(b"old", received=datetime(2001, 2, 3, tzinfo=UTC))
    back_up(lost, copy)
    for user in (BOB, CAROL):
        cli.but({"storage.format": format}).ok("restore", user, copy)
    assert without_uids(state(root)) == without_uids(state(lost))
    assert cli.json("list", BOB)[-1]["received"] == "2001-02-03T00:00:00Z"
    assert (folders(root)[1], disk.blob_count(root)) == (["Work"], 1)


def test_restore_of_what_the_backup_lacks_changes_nothing(cli, root, copy, before, tmp_path):
    files = fingerprint(tmp_path)
    assert "no backup" in cli.fails("restore", BOB, tmp_path / "nowhere")
    assert "no account" in cli.fails("restore", DAVE, copy)
    assert "no mailbox" in cli.fails("restore", BOB, copy, "--mailbox", "Nope")
    assert fingerprint(tmp_path) == files
