"""The contract of store/fs.py. The simulator is evidence only as far as it behaves like a disk."""

import errno

import pytest

from store import NoSpaceError, UnavailableError, fs
from tests.support.simdisk import simulated


@pytest.fixture(params=["real", "simulated"])
def top(request, tmp_path):
    if request.param == "real":
        yield str(tmp_path)
    else:
        with simulated():
            fs.make_root("/top")
            yield "/top"


def put(path, data=b"data"):
    fs.replace(path, [data])
    return path


def get(path):
    with fs.File(path) as file:
        return file.read(0, 1000)


def test_writes_holes_and_truncation(top):
    with fs.File.create(f"{top}/a") as file:
        assert file.write_all(2, [b"ab", b"cd"]) == 6
        file.write(3, b"X")
        assert (file.read(0, 99), file.read(4, 1), file.read(9, 1)) == (b"\0\0aXcd", b"c", b"")
        file.truncate(3)
        file.truncate(5)
        assert (file.read(0, 99), file.stat().st_size) == (b"\0\0a\0\0", 5)


def test_only_create_insists_on_a_new_file(top):
    path = put(f"{top}/a")
    with pytest.raises(FileExistsError):
        fs.File.create(path)
    fs.File.open_or_create(path).close()
    assert get(path) == b"data"


def test_file_opened_for_reading_cannot_be_written(top):
    with fs.File(path := put(f"{top}/a")) as file, pytest.raises(OSError, match="Bad") as caught:
        file.write(0, b"x")
    assert (caught.value.errno, caught.value.filename) == (errno.EBADF, path)


def test_what_is_missing(top):
    file, missing = put(f"{top}/a"), f"{top}/missing"
    assert (fs.stat(missing), fs.stat(f"{file}/below"), fs.names_in(missing)) == (None, None, [])
    fs.unlink(missing)
    for attempt in (
        lambda: fs.File(missing),
        lambda: fs.File.create(f"{missing}/a"),
        lambda: fs.link(missing, f"{top}/b"),
        lambda: fs.rename(missing, file),
        lambda: fs.sync_directory(missing),
    ):
        with pytest.raises(FileNotFoundError):
            attempt()
    assert fs.names_in(top) == ["a"]


def test_link_shares_an_inode_and_never_replaces(top):
    a, b, c = put(f"{top}/a"), f"{top}/b", put(f"{top}/c", b"other")
    fs.link(a, b)
    with pytest.raises(FileExistsError):
        fs.link(a, c)
    assert [fs.same_file(fs.stat(a), fs.stat(x)) for x in (b, c)] == [True, False]
    assert fs.stat(b).st_nlink == 2
    fs.unlink(a)
    assert (fs.stat(b).st_nlink, get(b), get(c)) == (1, b"data", b"other")


def test_open_file_outlives_its_name(top):
    with fs.File(path := put(f"{top}/a", b"old")) as file:
        put(path, b"new")
        assert (file.read(0, 9), file.stat().st_nlink, get(path)) == (b"old", 0, b"new")
        assert not fs.same_file(file.stat(), fs.stat(path))


def test_rename_onto_the_same_inode_keeps_both_names_and_link_over_leaves_no_third(top):
    a, b = put(f"{top}/a"), put(f"{top}/b", b"other")
    for _ in range(2):
        fs.link_over(a, b)
    fs.rename(a, b)
    assert (fs.names_in(top), get(b), fs.stat(b).st_nlink) == (["a", "b"], b"data", 2)


def test_replacement_that_fails_leaves_the_old_file_alone(top):
    with pytest.raises(ZeroDivisionError):
        fs.replace(put(f"{top}/a"), (bytes(1 // n) for n in (1, 0)))
    assert (fs.names_in(top), get(f"{top}/a")) == (["a"], b"data")


def test_seal_is_seen_through_every_name(top):
    with fs.File.create(f"{top}/a") as file:
        fs.link(file.path, other := f"{top}/b")
        file.seal()
        assert fs.is_sealed(fs.stat(other))
        file.unseal()
        assert not fs.is_sealed(fs.stat(other))


def test_directories_are_made_twice_and_removed_only_when_empty(top):
    for _ in range(2):
        fs.make_directories(top, "a/b")
    put(f"{top}/a/b/c")
    fs.remove_directory(f"{top}/a/b")
    found = [(path.removeprefix(top), fs.is_directory(status)) for path, status in fs.walk(top)]
    assert found == [("/a", True), ("/a/b", True), ("/a/b/c", False)]
    fs.unlink(f"{top}/a/b/c")
    fs.remove_directory(f"{top}/a/b")
    assert fs.names_in(f"{top}/a") == []


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_locks_exclude_each_other_unless_both_are_shared(top, first, second):
    with fs.lock(path := f"{top}/lock", 0, shared=first) as held, fs.File(path) as other:
        assert other.try_lock(shared=second) == (first and second)
        held.unlock()
        assert other.try_lock()
        with pytest.raises(UnavailableError):
            fs.lock(path, 0, shared=True)
    fs.lock(path, 0).close()


def test_space(top):
    free, total = fs.space(top)
    assert 0 < free <= total
    with pytest.raises(NoSpaceError):
        fs.require_space(top, total + 1)
