"""What a store promises of its attachments, whichever backend holds them."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from store import DamagedError, Store, Target
from store.attachments.blob import Content
from store.frames import FRAME_SIZE
from tests.support import mail, shapes
from tests.support.life import BOB, CAROL

FILE = mail.noise(40_000)
MESSAGE = mail.with_attachment(FILE)


class OnDisk:
    def __init__(self, root, open_store):
        self.open, self._root = partial(open_store, grace=0), root / "attachments"

    def blobs(self):
        """One name for each stored copy."""
        paths = (x for x in self._root.rglob("*") if re.fullmatch(r"\w{64}-\w+", x.name))
        return list({path.stat().st_ino: path for path in paths}.values())

    def read(self, name):
        return name.read_bytes()

    def write(self, name, data):
        name.write_bytes(data)

    def remove(self, name):
        for path in list(self._root.rglob(f"{name.name[:64]}*")):
            path.unlink()


class InBucket:
    def __init__(self, shared):
        self.open, self.blobs = partial(shared.node, "store"), shared.blobs
        self.read, self.write, self.remove = shared.read, shared.write, shared.remove


@pytest.fixture(params=["links", pytest.param("objects", marks=pytest.mark.long)])
def backend(request):
    if request.param == "links":
        return OnDisk(*map(request.getfixturevalue, ("root", "open_store")))
    return InBucket(request.getfixturevalue("shared"))


@pytest.fixture
def store(backend):
    return backend.open()


@pytest.fixture
def attachments(store):
    return store._roots.attachments


def inbox(store, user=BOB):
    return store.account(user, create=True).mailbox()


def content(data):
    return Content(b"", len(data), lambda: [data])


@pytest.mark.parametrize("size", [1, FRAME_SIZE - 1, FRAME_SIZE, 3 * FRAME_SIZE + 5])
def test_any_range_of_what_was_added_is_read_back(attachments, size):
    data = mail.noise(size // 2) + bytes(size - size // 2)
    [[link]] = attachments.add([content(data)], 1).links
    for start, length in ((0, size), (size - 1, 9), (size // 3, FRAME_SIZE + 1), (size, 1)):
        assert attachments.open(link).read(start, length) == data[start : start + length]
    assert b"".join(attachments.content(link).chunks()) == data


def test_each_holder_gets_a_reference_of_its_own_to_one_copy(attachments, backend):
    first = attachments.add([content(FILE), content(b"other"), content(FILE)], 3)
    again = attachments.add([content(FILE)], 1)
    assert len({link for own in (*first.links, *again.links) for link in own}) == 10
    assert first.written == sum(len(backend.read(name)) for name in backend.blobs())
    assert (again.written, len(backend.blobs())) == (0, 2)


def test_a_reference_that_is_released_twice_takes_no_other_with_it(store, attachments, backend):
    inbox(store).save(MESSAGE)
    [[link]] = attachments.add([content(FILE)], 1).links
    for _ in range(2):
        attachments._backend_of(link).release([link])
    store.account(BOB).purge()
    store.purge()
    assert inbox(store).message(1).read() == MESSAGE


def test_a_reference_that_no_record_names_is_collected(store, attachments, backend):
    inbox(store).save(MESSAGE)
    attachments.add([content(FILE), content(b"left by a crash")], 2)
    assert store.purge().attachments == 1
    assert (len(backend.blobs()), inbox(store).message(1).read()) == (1, MESSAGE)


def test_one_file_in_any_wrapping_is_one_blob_until_its_last_holder_goes(store, backend):
    sent = {BOB: MESSAGE, CAROL: shapes.forwarded(shapes.leaf(mail.wrapped(FILE, 64, b"\n")))}
    for user, message in sent.items():
        inbox(store, user).save(message)
    stats = store.stats()
    assert (stats.attachments, stats.attachment_references) == (1, 2)
    assert stats.most_shared[0][1:] == (len(FILE), 2)
    assert stats.stored_bytes > len(FILE) == stats.saved_by_deduplication
    for user, message in sent.items():
        assert (len(backend.blobs()), inbox(store, user).message(1).read()) == (1, message)
        inbox(store, user).expunge(1)
        purged = store.purge()
    assert (backend.blobs(), purged.attachments, purged.problems) == ([], 1, [])
    assert purged.bytes > len(FILE)


def test_many_deliveries_of_a_new_file_at_once_make_one_blob(store, backend):
    users = [f"user{number}@example.org" for number in range(12)]
    with ThreadPoolExecutor(len(users)) as threads:
        list(threads.map(lambda user: inbox(store, user).save(MESSAGE), users))
    assert len(backend.blobs()) == 1
    assert {inbox(store, user).message(1).read() for user in users} == {MESSAGE}


@pytest.mark.parametrize("harm", ["flipped", "cut short", "removed"])
def test_damage_is_loud_and_the_next_arrival_heals_it(store, backend, harm):
    inbox(store).save(MESSAGE)
    data = backend.read(name := backend.blobs()[0])
    if harm == "removed":
        backend.remove(name)
    else:
        backend.write(name, data[:9000] + (b"!" + data[9001:] if harm == "flipped" else b""))
    with pytest.raises(DamagedError, match="INBOX uid 1"):
        inbox(store).message(1).read()
    assert [(each.account, each.uid) for each in store.check()] == [(BOB, 1)]
    inbox(store, CAROL).save(MESSAGE)
    assert inbox(store, CAROL).message(1).read() == MESSAGE
    store.check(repair=True)
    assert inbox(store).message(1).read() == MESSAGE


def test_a_refused_copy_leaves_no_reference(store, backend):
    with store.receive() as intake:
        intake.write(MESSAGE)
        saved, refused = intake.save([Target(BOB), Target(CAROL, quota=1)])
    assert (saved.attachments, isinstance(refused, Exception)) == (1, True)
    inbox(store).expunge(1)
    store.account(BOB).purge()
    assert backend.blobs() == []


def test_an_sdbox_copy_outlives_its_original(backend):
    account = backend.open(format="sdbox").account(BOB, create=True)
    account.mailbox().save(MESSAGE)
    account.mailbox().copy(1, kept := account.create_mailbox("kept"))
    account.mailbox().expunge(1)
    account.purge()
    assert (kept.message(1).read(), len(backend.blobs())) == (MESSAGE, 1)


def test_a_backup_stands_alone_and_restores(store, backend, tmp_path):
    inbox(store).save(MESSAGE)
    assert store.backup(tmp_path / "backup").problems == []
    inbox(store).expunge(1)
    store.purge()
    assert backend.blobs() == []
    with Store(tmp_path / "backup", read_only=True) as backup:
        assert (backup.account(BOB).mailbox().message(1).read(), backup.check()) == (MESSAGE, [])
    assert store.restore(BOB, tmp_path / "backup").copied == 1
    assert (inbox(store).message(2).read(), len(backend.blobs())) == (MESSAGE, 1)
