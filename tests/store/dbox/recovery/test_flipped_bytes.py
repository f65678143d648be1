"""One byte is flipped, at offsets all through every kind of file."""

import os
import shutil

import pytest

from store import DamagedError, Store
from tests.support import disk, mail
from tests.support.damage import damage, delete_indexes, folders, opened, populate, rotate, state
from tests.support.saving import BOB, CAROL, round_trip

pytestmark = pytest.mark.long

STEP = int(os.environ.get("LMTP_DELIVER_FLIP_STEP", 43))  # less than a frame; 1 tries every byte
HOME = "users/example.org/bob"
MAP, INBOX = f"{HOME}/storage/map.index", f"{HOME}/mailboxes/INBOX/dbox-Mails"
WORK = f"{HOME}/mailboxes/2/dbox-Mails"


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(os, "fdatasync", lambda _: None)


def flipped(root, pattern):
    """Yields once for each offset, with a store in `root` that has that byte alone flipped."""
    root.rename(sound := root.with_name("sound"))
    name = next(sound.glob(pattern)).relative_to(sound)
    twins = [x for x in sound.rglob("*") if x.samefile(sound / name)]
    size = (sound / name).stat().st_size
    for offset in (*range(0, size, STEP), size - 1):
        shutil.copytree(sound, root)
        for twin in twins:
            disk.flip(root / twin.relative_to(sound), offset)
        yield offset
        shutil.rmtree(root)
    sound.rename(root)


def unreadable(root, before):
    """Each message gives its own bytes, or else an error."""
    hit = set()
    with Store(root, read_only=True) as store:
        for (user, mailbox, uid), (_, sent) in before.items():
            try:
                assert store.account(user).mailbox(mailbox).message(uid).read() == sent
            except DamagedError:
                hit.add((user, mailbox, uid))
    return hit


def named(findings):
    return {(each.account, each.mailbox, each.uid) for each in findings if each.kind == "message"}


def distinct(hit, before):
    return len({before[key][1] for key in hit})


@pytest.mark.parametrize(
    ("history", "pattern"),
    [
        *(("young", x) for x in (f"{MAP}.log", f"{INBOX}/index.log", f"{WORK}/index.log")),
        *(("rotated", f"{MAP}{x}") for x in ("", ".backup", ".log", ".log.2")),
        *(("rotated", f"{INBOX}/index{x}") for x in ("", ".backup", ".log", ".log.2")),
        *(("rebuilt", x) for x in (f"{MAP}.log", f"{INBOX}/index.log")),
        *(("young", x) for x in ("lmtp-deliver.root", "attachments/lmtp-deliver.root")),
    ],
)
def test_index_or_marker_is_repaired_with_nothing_lost(root, history, pattern):
    populate(root, rotated=history == "rotated")
    if history == "rebuilt":
        with opened(root) as store:
            store.account(BOB).rebuild()
    before, boxes, unnoticed = state(root), folders(root), []
    for offset in flipped(root, pattern):
        hit, found = unreadable(root, before), damage(root)
        assert named(found) == hit, offset
        assert distinct(hit, before) <= 1, offset
        unnoticed += [] if found else [offset]
        assert damage(root, repair=True) == [], offset
        assert (state(root), folders(root)) == (before, boxes), offset
        with opened(root) as store:
            round_trip(store, mail.plain("new"))
    # A bad last frame that tells nothing new is what a crash leaves, too.
    assert not unnoticed or pattern.endswith(".log")
    assert len(unnoticed) * STEP <= (root / pattern).stat().st_size / 2 + STEP


def test_log_of_a_quiet_mailbox_costs_no_mail_and_undoes_no_expunge(root):
    """The map's logs have moved on, so a lost frame may cost flags or a UID."""
    populate(root)
    with opened(root) as store:
        work = store.account(BOB).mailbox("Work")
        work.expunge(work.save(mail.plain("purged")).uid)
        store.purge()
        work.expunge(work.save(mail.plain("expunged")).uid)
    rotate(root)
    before = state(root)
    for offset in flipped(root, f"{WORK}/index.log"):
        assert damage(root), offset
        assert damage(root, repair=True) == [], offset
        after = state(root)
        assert {x for _, x in after.values()} == {x for _, x in before.values()}, offset
        assert all(after[key][1] == before[key][1] for key in after.keys() & before), offset
        assert not after.keys() & {(BOB, "Work", 3), (BOB, "Work", 4)}, offset


@pytest.mark.parametrize("pattern", [f"{HOME}/storage/m.1", f"{INBOX}/u.*"])
def test_record_costs_its_own_message_at_most(root, pattern):
    populate(root)
    before, ever = state(root), set()
    for offset in flipped(root, pattern):
        hit = unreadable(root, before)
        assert named(damage(root)) == hit, offset
        assert distinct(hit, before) <= 1, offset
        left = damage(root, repair=True)
        assert named(left) == unreadable(root, before) == hit, offset
        assert len(left) == len(hit), offset
        ever |= hit
    assert distinct(ever, before) == (3 if pattern.endswith("m.1") else 1)


def test_blob_costs_the_messages_that_share_it(root):
    populate(root)
    before = state(root)
    sharers = {(BOB, "INBOX", 1), (BOB, "Work", 2), (CAROL, "INBOX", 1)}
    for offset in flipped(root, "attachments/*/hashes/*"):
        assert named(damage(root)) == unreadable(root, before) == sharers, offset
        assert named(damage(root, repair=True)) == sharers, offset


def test_tombstone_is_written_again_by_repair(root):
    populate(root)
    before = state(root)
    for offset in flipped(root, f"{HOME}/storage/m.2"):
        assert damage(root), offset
        assert damage(root, repair=True) == [], offset
        assert state(root) == before, offset
        delete_indexes(root)
        with opened(root) as store:
            store.account(BOB).rebuild()
        assert {x for _, x in state(root).values()} == {x for _, x in before.values()}, offset


def test_cache_never_gives_a_wrong_header_and_needs_no_repair(root):
    populate(root)
    for offset in flipped(root, f"{INBOX}/index.cache"):
        with opened(root) as store:
            subjects = [x.header("subject") for x in store.account(BOB).mailbox().messages()]
        assert subjects == [b"a file", b"kept", b"single"], offset
        assert damage(root) == [], offset
