import os
from pathlib import Path

import pytest

from store import DamagedError, fs
from store.index import log
from store.index.log import Log
from tests.support import disk
from tests.support.saving import failing, inbox, round_trip

ENTRIES = [(1, "one"), (2, "two"), (3, "three")]


@pytest.fixture
def path(tmp_path):
    log.create(path := str(tmp_path / "log"), {"id": b"x"})
    return path


def fill(path, *, synced):
    """The offset of each frame, and the end."""
    writer = Log(path, writable=True)
    edges = [writer.end]
    for entry in ENTRIES:
        writer.append(entry)
        edges.append(writer.end)
        if synced:
            writer.sync()
    return edges


def test_a_log_cut_anywhere_gives_its_whole_frames(path):
    edges = fill(path, synced=True)
    for size in reversed(range(edges[0], edges[-1] + 1)):
        os.truncate(path, size)
        reader = Log(path, writable=True)
        assert reader.read() == ENTRIES[: sum(edge <= size for edge in edges[1:])]
        assert (reader.damage, reader.appendable) == (None, size in edges)


@pytest.mark.parametrize("synced", [True, False])
def test_a_bad_frame_is_damage_only_if_it_was_known_to_be_synced(path, synced):
    edges = fill(path, synced=synced)
    for offset in range(edges[1], edges[2]):
        disk.flip(path, offset)
        reader = Log(path)
        assert reader.read() == (ENTRIES[::2] if synced else ENTRIES[:1])
        assert bool(reader.damage) == synced
        disk.flip(path, offset)


def test_a_flipped_byte_in_the_header_loses_nothing(path):
    for offset in range(fill(path, synced=True)[0]):
        disk.flip(path, offset)
        assert Log(path).read() == ENTRIES
        disk.flip(path, offset)


@pytest.mark.leaves_damage
def test_a_log_cut_inside_its_second_header_is_damage_not_an_empty_account(open_store, root):
    round_trip(open_store(), b"hello")
    path = disk.home(root) / "storage/map.index.log"
    os.truncate(path, Log(str(path)).end - 1)
    with pytest.raises(DamagedError, match="cut short"):
        inbox(open_store())


def test_a_byte_dropped_from_the_header_is_damage_not_a_torn_tail(path):
    fill(path, synced=True)
    Path(path).write_bytes(Path(path).read_bytes()[1:])
    with pytest.raises(DamagedError, match="header"):
        Log(path)


def test_a_stale_copy_of_a_frame_is_not_replayed(path):
    edges = fill(path, synced=True)
    with open(path, "r+b") as file:
        file.write(file.read()[edges[0] :])
    assert Log(path).read() == ENTRIES


def test_renewal_drops_a_torn_tail_and_tells_readers(path):
    os.truncate(path, fill(path, synced=True)[-1] - 1)
    (old := Log(path)).read()
    old.renew()
    new = Log(path, writable=True)
    assert (old.is_current(), new.read(), new.appendable) == (False, ENTRIES[:2], True)


def test_renewal_refuses_to_hide_damage(path):
    disk.flip(path, fill(path, synced=True)[1])
    with pytest.raises(DamagedError):
        Log(path).renew()


def test_a_write_that_fails_halfway_leaves_no_tail(path, monkeypatch):
    def half(file, offset, data):
        write(file, offset, data[:-1])
        failing("ENOSPC")()

    writer, write = Log(path, writable=True), fs.File.write
    monkeypatch.setattr(fs.File, "write", half)
    with pytest.raises(OSError, match="space"):
        writer.append(ENTRIES[0])
    assert os.path.getsize(path) == writer.end


def test_a_failed_sync_seals_the_log_for_everyone(path, monkeypatch):
    (writer := Log(path, writable=True)).append(ENTRIES[0])
    monkeypatch.setattr(fs.os, "fdatasync", failing("EIO"))
    with pytest.raises(OSError, match="log"):
        writer.sync()
    (other := Log(path, writable=True)).read()
    assert (other.sealed, other.appendable) == (True, False)
