"""The simulator loses what is unsynced in every way, and nothing else."""

import errno
import random

import pytest

from store import fs
from tests.support.simdisk import simulated

OLD, NEW = b"synced..", b"unsynced"


@pytest.fixture
def kernel():
    with simulated() as kernel:
        fs.make_root("/d")
        fs.replace("/d/a", [OLD])
        yield kernel


def get(path="/d/a"):
    with fs.File(path) as file:
        return file.read(0, 1000)


def names():
    return "".join(fs.names_in("/d"))


def outcomes(kernel, look):
    """All that `look` sees after many different power cuts at this moment."""
    disk, seen = kernel.disk, set()
    for seed in range(300):
        kernel.disk = disk.cut(random.Random(seed))
        seen.add(look())
    kernel.disk = disk
    return seen


def test_unsynced_write_is_kept_dropped_cut_short_zeroed_or_garbled(kernel):
    with fs.File.for_append("/d/a") as file:
        file.write(len(OLD), NEW)
        seen = outcomes(kernel, get)
        assert {each[: len(OLD)] for each in seen} == {OLD}
        tails = {each[len(OLD) :] for each in seen}
        assert tails >= {NEW, b"", NEW[:3], bytes(len(NEW))}
        assert any(any(tail) and not NEW.startswith(tail) for tail in tails)
        assert max(map(len, tails)) == len(NEW)
        file.sync()
    assert outcomes(kernel, get) == {OLD + NEW}


def test_later_write_can_outlive_an_earlier_one(kernel):
    with fs.File.for_append("/d/a") as file:
        file.write_all(len(OLD), [NEW, NEW])
    assert OLD + bytes(len(NEW)) + NEW in outcomes(kernel, get)


def test_synced_file_needs_its_name_synced_too(kernel):
    with fs.File.create("/d/b") as file:
        file.write(0, NEW)
        file.sync()
    assert outcomes(kernel, lambda: fs.exists("/d/b") and get("/d/b")) == {False, NEW}
    fs.sync_directory("/d")
    assert outcomes(kernel, lambda: get("/d/b")) == {NEW}


def test_synced_name_does_not_make_its_bytes_durable(kernel):
    with fs.File.create("/d/b") as file:
        file.write(0, NEW)
    fs.sync_directory("/d")
    assert outcomes(kernel, lambda: get("/d/b")) > {b"", NEW}


def test_changes_to_a_directory_are_lost_one_by_one(kernel):
    fs.link("/d/a", "/d/b")
    fs.unlink("/d/a")
    assert outcomes(kernel, names) == {"a", "ab", "b", ""}


def test_rename_is_whole_or_undone(kernel):
    fs.rename("/d/a", "/d/b")
    assert outcomes(kernel, names) == {"a", "b"}


@pytest.mark.parametrize("synced", ["/d", "/e"])
def test_rename_to_another_directory_is_whole_or_undone_until_either_is_synced(kernel, synced):
    def places():
        return fs.exists("/d/a"), fs.exists("/e/a")

    fs.make_root("/e")
    fs.rename("/d/a", "/e/a")
    assert outcomes(kernel, places) == {(True, False), (False, True)}
    fs.sync_directory(synced)
    assert outcomes(kernel, places) == {(False, True)}


@pytest.mark.parametrize("call", [fs.rename, fs.link])
def test_no_name_leads_to_another_volume(kernel, call):
    fs.make_root("/e")
    kernel.mount_points.append("/e")
    with pytest.raises(OSError, match="cross-device"):
        call("/d/a", "/e/a")


def test_tree_that_is_put_back_is_durable(kernel):
    earlier = kernel.disk.killed()
    fs.replace("/d/a", [NEW])
    fs.replace("/d/b", [NEW])
    kernel.disk.put_back("/d", earlier)
    assert outcomes(kernel, lambda: (names(), get())) == {("a", OLD)}


def test_link_count_follows_the_names_that_are_left(kernel):
    fs.link("/d/a", "/d/b")
    assert outcomes(kernel, lambda: (names(), fs.stat("/d/a").st_nlink)) == {("a", 1), ("ab", 2)}


def test_unsynced_directory_takes_its_synced_files_along(kernel):
    fs.make_scratch_directory("/d/e")
    fs.replace("/d/e/f", [NEW])
    assert outcomes(kernel, lambda: fs.exists("/d/e/f")) == {False, True}


def test_truncation_and_seal_may_each_be_lost(kernel):
    with fs.File.for_append("/d/a") as file:
        file.truncate(2)
        file.seal()
    seen = outcomes(kernel, lambda: (get(), fs.is_sealed(fs.stat("/d/a"))))
    assert seen == {(data, sealed) for data in (OLD, OLD[:2]) for sealed in (False, True)}


def test_kill_keeps_the_cache_frees_locks_and_leaves_the_risk(kernel):
    with fs.File.for_append("/d/a") as file:
        file.write(len(OLD), NEW)
        file.try_lock()
        kernel.disk = kernel.disk.killed()
        file.write(0, b"too late")
        with fs.lock("/d/a", 0):
            assert get() == OLD + NEW
    assert OLD in outcomes(kernel, get)


def test_sync_after_a_failed_one_does_not_save_the_write(kernel):
    def fail_once(call, path):
        kernel.disk.before = lambda call, path: None
        raise OSError(errno.EIO, "planted")

    with fs.File.for_append("/d/a") as file:
        file.write(len(OLD), NEW)
        kernel.disk.before = fail_once
        with pytest.raises(OSError, match="planted"):
            file.sync()
        file.sync()
        assert (get(), fs.is_sealed(file.stat())) == (OLD + NEW, True)
    assert OLD + NEW not in outcomes(kernel, get)
