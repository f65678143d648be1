import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from store import ConflictError, UnavailableError, fs
from tests.support import disk, mail
from tests.support.saving import BOB, CAROL, DAVE, deliver, failing, inbox, message, round_trip
from tests.support.shapes import leaf, multipart

SENT = mail.with_attachment(mail.noise(30_000))


def hashes_entry(root):
    [path] = [path for path in disk.attachment_files(root) if path.parent.name == "hashes"]
    return path


def before_first_link(monkeypatch, action):
    def link(source, target):
        monkeypatch.undo()
        action()
        fs.link(source, target)

    monkeypatch.setattr(fs, "link", link)


@pytest.mark.parametrize("error", ["EMLINK", "EXDEV", "EPERM"])
def test_a_refused_link_costs_a_fresh_copy(open_store, root, monkeypatch, error):
    round_trip(store := open_store(), SENT)
    monkeypatch.setattr(fs, "link", failing(error))
    results = deliver(store, SENT, [CAROL, DAVE])
    assert [message(store, saved).read() for saved in results] == [SENT, SENT]
    assert (disk.blob_count(root), len(disk.references(root))) == (3, 3)


def test_sharing_goes_on_from_the_fresh_copy_after_the_link_limit(open_store, root, monkeypatch):
    def link(source, target):
        (failing("EMLINK") if os.stat(source).st_nlink >= 5 else os.link)(source, target)

    monkeypatch.setattr(fs, "link", link)
    store = open_store()
    for _ in range(8):
        round_trip(store, SENT)
    assert disk.blob_count(root) == 2


def test_a_hash_name_that_goes_after_the_comparison_is_made_again(open_store, root, monkeypatch):
    round_trip(store := open_store(), SENT)
    before_first_link(monkeypatch, hashes_entry(root).unlink)
    round_trip(store, SENT)
    assert (disk.blob_count(root), hashes_entry(root).stat().st_nlink) == (2, 2)


def test_the_loser_of_a_race_for_the_hash_name_shares_the_winner(open_store, root, monkeypatch):
    store, rival = open_store(), open_store()
    before_first_link(monkeypatch, lambda: round_trip(rival, SENT))
    assert round_trip(store, SENT).uid == 2
    assert (disk.blob_count(root), len(disk.references(root))) == (1, 2)


def test_a_file_that_takes_the_hash_name_late_is_not_trusted(open_store, root, monkeypatch):
    round_trip(store := open_store(), SENT)
    (other := root / "other").write_bytes(b"not the attachment")
    before_first_link(monkeypatch, lambda: other.rename(hashes_entry(root)))
    round_trip(store, SENT)
    assert inbox(store) == {1: SENT, 2: SENT}


DAMAGE = {
    "header": lambda path: disk.flip(path, 20),
    "content": lambda path: disk.flip(path, -1),
    "cut short": lambda path: os.truncate(path, 10_000),
    "empty": lambda path: os.truncate(path, 0),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_mismatch_under_the_hash_name_is_replaced_not_shared(open_store, root, damage):
    round_trip(store := open_store(), SENT)
    shared = hashes_entry(root)
    Path(shutil.copy(shared, root / "copy")).rename(shared)
    damage(shared)
    assert [round_trip(store, SENT).uid for _ in range(2)] == [2, 3]
    assert (disk.blob_count(root), shared.stat().st_nlink) == (2, 3)


@pytest.mark.parametrize("call", ["write", "sync"])
def test_a_failed_blob_write_leaves_no_message_and_no_link(open_store, root, monkeypatch, call):
    sent = multipart(*(leaf(mail.wrapped(mail.noise(30_000, seed))) for seed in (1, 2)))
    store, real, blobs = open_store(), getattr(fs.File, call), set()
    store.account(BOB, create=True)

    def second_blob_fails(file, *arguments):
        if file.path.startswith(f"{root}/attachments/"):
            blobs.add(file.path)
        return failing("ENOSPC")() if len(blobs) == 2 else real(file, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(fs.File, call, second_blob_fails)
        results = deliver(store, sent, [BOB, CAROL])
    assert [error.errno for error in results] == [errno.ENOSPC] * 2
    assert (inbox(store), disk.attachment_files(root)) == ({}, [])
    assert round_trip(store, sent).uid == 1


@pytest.mark.parametrize("levels", range(4))
def test_the_fan_out_is_kept_by_the_store_not_by_its_opener(open_store, root, levels):
    round_trip(open_store(fanout=levels), SENT)
    round_trip(open_store(), SENT)
    for path in disk.references(root):
        *directories, name = path.relative_to(root / "attachments").parts
        assert directories == [name[at : at + 2] for at in range(0, 2 * levels, 2)]
    assert (disk.blob_count(root), len(disk.references(root))) == (1, 2)
    with pytest.raises(ConflictError, match="fanout"):
        open_store(fanout=2 if levels == 3 else 3).stats()


@pytest.fixture
def volume(tmp_path):
    if not os.path.isdir("/dev/shm") or os.stat("/dev/shm").st_dev == tmp_path.stat().st_dev:
        pytest.skip("/dev/shm is not another mount")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        yield Path(directory)


def link_fan_out(root, volume):
    for top in map("{:02x}".format, range(256)):
        (volume / top).mkdir()
        (root / "attachments" / top).symlink_to(volume / top)


@pytest.mark.parametrize("levels", [1, 2])
def test_fan_out_on_another_mount_still_shares(volume, open_store, root, levels):
    store = open_store(fanout=levels)
    link_fan_out(root, volume)
    results = deliver(store, SENT, [BOB, CAROL]) + deliver(store, SENT)
    assert [message(store, saved).read() for saved in results] == [SENT] * 3
    assert disk.blob_count(root) == 1
    assert [path.stat().st_dev for path in disk.references(root)] == [volume.stat().st_dev] * 3


@pytest.mark.parametrize("mount_point", [True, False])
def test_a_missing_fan_out_volume_defers_until_it_is_back(volume, open_store, root, mount_point):
    store = open_store()
    link_fan_out(root, volume)
    round_trip(store, SENT)
    top = hashes_entry(root).parent.parent.resolve()
    top.rename(volume / "away")
    if mount_point:
        top.mkdir()
    for opener in store, open_store():
        assert isinstance(deliver(opener, SENT)[0], UnavailableError)
        with pytest.raises(UnavailableError, match="mount"):
            inbox(opener)
    assert not list(top.glob("*"))
    (volume / "away").rename(top)
    round_trip(store, SENT)
    assert (inbox(store), disk.blob_count(root)) == ({1: SENT, 2: SENT}, 1)
