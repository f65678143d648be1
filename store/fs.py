"""Every file-system call of the store. Tests swap the disk by replacing `os` and `fcntl` here.

Bytes are durable after File.sync(), and a name after sync_directory() on its parent.
A file whose owner may not write it is *sealed*: no process appends to it again.
"""

import errno
import fcntl
import os
import secrets
import stat as modes
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from posixpath import basename, dirname
from typing import NamedTuple, Self, TypeAlias

from store.errors import BusyError, NoSpaceError

Stat: TypeAlias = os.stat_result
PathName: TypeAlias = str | os.PathLike[str]
TEMP_PREFIX = "temp."
_PRIVATE_MODE = 0o600
_SEALED_MODE = 0o400
_DIRECTORY_MODE = 0o700
_ROOT_UID = 0

# flock() has no timeout, so lock() polls, with pauses in seconds that grow up to a limit.
_FIRST_LOCK_PAUSE = 0.0001
_MAX_LOCK_PAUSE = 0.005
_LOCK_PAUSE_GROWTH = 1.5

_sealed_in_memory: set[tuple[int, int]] = set()
"""The device and inode of each file that is treated as sealed because chmod failed."""


class File:
    """An open file, read and written by offset."""

    __slots__ = ("_fd", "path", "writable")

    def __init__(self, path: str, flags: int = os.O_RDONLY) -> None:
        self._fd = -1  # __del__ calls close() even if open() fails.
        self.path = path
        self.writable = bool(flags & os.O_RDWR)
        self._fd = os.open(path, flags, _PRIVATE_MODE)
        if flags & os.O_CREAT:
            owner = _owner_to_inherit(dirname(path))
            if owner:
                os.fchown(self._fd, owner.uid, owner.gid)

    @classmethod
    def create(cls, path: str) -> Self:
        """Create a file and open it for writing. Raise FileExistsError if the name is taken."""
        return cls(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)

    @classmethod
    def open_or_create(cls, path: str) -> Self:
        """Open a file for writing, and create it if need be. A symbolic link is refused."""
        return cls(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)

    @classmethod
    def temporary(cls, directory: str) -> Self:
        """Create a file with a new temporary name. The caller must rename or remove it."""
        return cls.create(temp_name(directory))

    @classmethod
    def for_append(cls, path: str) -> Self:
        """Open for writing, or for reading if the file is sealed or its volume read-only."""
        try:
            return cls(path, os.O_RDWR)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
        return cls(path)

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes from an offset, or fewer if the file ends before that."""
        try:
            data = os.pread(self._fd, size, offset)
            while len(data) < size:
                more = os.pread(self._fd, size - len(data), offset + len(data))
                if not more:
                    break
                data += more
        except OSError as error:
            error.filename = self.path
            raise
        return data

    def write(self, offset: int, data: bytes | bytearray) -> int:
        """Write all the data, and return the offset after it. OSError means a partial write."""
        try:
            done = os.pwrite(self._fd, data, offset)
            while done < len(data):
                done += os.pwrite(self._fd, data[done:], offset + done)
        except OSError as error:
            error.filename = self.path
            raise
        return offset + done

    def write_all(self, offset: int, chunks: Iterable[bytes]) -> int:
        """Write the chunks one after another, and return the offset after the last."""
        for chunk in chunks:
            offset = self.write(offset, chunk)
        return offset

    def start_sync(self, start: int) -> None:
        """Start the write-back of the bytes from `start` on, without waiting for it.

        The disk can then work while we write other files. Nothing is durable until sync().
        On Linux, POSIX_FADV_DONTNEED starts the write-back of dirty pages.
        """
        with suppress(OSError):
            os.posix_fadvise(self._fd, start, 0, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        """Make the file's bytes durable.

        A failure seals the file. The kernel has dropped the dirty pages by then, so a second
        sync would report success for bytes that never reached the disk.
        """
        try:
            os.fdatasync(self._fd)
        except OSError as error:
            if not self.writable and error.errno in (errno.EROFS, errno.EINVAL):
                return  # Everything on read-only media is durable already.
            try:
                self.seal()
            except OSError:
                status = self.stat()
                _sealed_in_memory.add((status.st_dev, status.st_ino))
            error.filename = self.path
            raise

    def truncate(self, size: int) -> None:
        """Cut the file off at this size."""
        os.ftruncate(self._fd, size)

    def seal(self) -> None:
        """Make the file read-only, which tells every process not to append to it."""
        os.fchmod(self._fd, _SEALED_MODE)

    def unseal(self) -> None:
        """Make the file writable again."""
        os.fchmod(self._fd, _PRIVATE_MODE)

    def stat(self) -> Stat:
        """Return the status of the open file, whatever its path leads to by now."""
        return os.fstat(self._fd)

    def try_lock(self, *, shared: bool = False) -> bool:
        """Take the file's flock without waiting, and return whether that succeeded.

        The lock lasts until unlock() or close(). It also excludes other Files in this process.
        """
        kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(self._fd, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def lock(self, timeout: float, *, shared: bool = False) -> None:
        """Take the file's flock, or raise BusyError after `timeout` seconds."""
        deadline = time.monotonic() + timeout
        pause = _FIRST_LOCK_PAUSE
        while not self.try_lock(shared=shared):
            if time.monotonic() >= deadline:
                raise BusyError(f"{self.path} is locked by another process; try again later")
            time.sleep(pause)
            pause = min(pause * _LOCK_PAUSE_GROWTH, _MAX_LOCK_PAUSE)

    def unlock(self) -> None:
        """Release the flock, and leave the file open."""
        fcntl.flock(self._fd, fcntl.LOCK_UN)

    def close(self) -> None:
        """Close the file, which releases its flock. Closing twice is harmless."""
        fd = self._fd
        self._fd = -1
        if fd >= 0:
            with suppress(OSError):  # Any write error that matters is reported by sync().
                os.close(fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    __del__ = close


class _Owner(NamedTuple):
    uid: int
    gid: int


def _owner_to_inherit(directory: str) -> _Owner | None:
    """Return the directory's owner, if we run as root and the owner is another user.

    What root creates in that user's store must be given to the user, or the server cannot use it.
    """
    if os.geteuid() != _ROOT_UID:
        return None
    status = os.stat(directory)
    if status.st_uid == _ROOT_UID:
        return None
    return _Owner(status.st_uid, status.st_gid)


def _make_directory(path: str, *, inherit: bool = True) -> None:
    with suppress(FileExistsError):
        os.mkdir(path, _DIRECTORY_MODE)
    # An existing directory is chowned too: its creator may have died between mkdir and chown.
    owner = _owner_to_inherit(dirname(path)) if inherit else None
    if owner:
        with suppress(OSError), File(path, os.O_DIRECTORY | os.O_NOFOLLOW) as directory:
            if directory.stat().st_uid == _ROOT_UID:
                os.fchown(directory._fd, owner.uid, owner.gid)


def lock(path: str, timeout: float, *, shared: bool = False) -> File:
    """Open or create a lock file, and lock it. Closing the result releases the lock.

    The file must never be renamed or deleted, or two processes could lock different inodes.
    """
    try:
        file = File(path)
    except FileNotFoundError:
        file = File.open_or_create(path)
    try:
        file.lock(timeout, shared=shared)
    except BaseException:
        file.close()
        raise
    return file


def stat(path: str, *, follow: bool = True) -> Stat | None:
    """Return a path's status, or None if nothing is there."""
    try:
        return os.stat(path, follow_symlinks=follow)
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(path: str) -> bool:
    """Return whether a path leads to anything. A dangling symbolic link does not."""
    return stat(path) is not None


def is_sealed(status: Stat) -> bool:
    """Return whether a file is sealed, so that nothing may be appended to it."""
    if not status.st_mode & modes.S_IWUSR:
        return True
    return (status.st_dev, status.st_ino) in _sealed_in_memory


def is_directory(status: Stat | None) -> bool:
    """Return whether a status is that of a directory."""
    return status is not None and modes.S_ISDIR(status.st_mode)


def is_symlink(status: Stat) -> bool:
    """Return whether a status, taken with follow=False, is that of a symbolic link."""
    return modes.S_ISLNK(status.st_mode)


def same_file(one: Stat | None, other: Stat | None) -> bool:
    """Return whether both files exist and are the same inode."""
    if one is None or other is None:
        return False
    return one.st_ino == other.st_ino and one.st_dev == other.st_dev


def real_path(path: PathName) -> str:
    """Return the absolute path, with all symbolic links resolved."""
    return os.path.realpath(path)


def absolute_path(path: PathName) -> str:
    """Return the absolute path, without resolving symbolic links."""
    return os.path.abspath(path)


def names_in(directory: str) -> list[str]:
    """Return the sorted names in a directory. A missing directory counts as empty."""
    try:
        return sorted(os.listdir(directory))
    except FileNotFoundError:
        return []


def walk(directory: str) -> Iterator[tuple[str, Stat]]:
    """Yield the path and status of everything below a directory, parents first.

    Symbolic links are followed, and lost+found is left out.
    """
    for name in names_in(directory):
        if name == "lost+found":
            continue
        path = f"{directory}/{name}"
        if status := stat(path):
            yield path, status
            if is_directory(status):
                yield from walk(path)


def space(path: str) -> tuple[int, int]:
    """Return the free and the total bytes of the volume that a path is on."""
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize


def require_space(path: str, minimum: int, free: int | None = None) -> None:
    """Raise NoSpaceError unless `minimum` bytes are free. Pass `free` if it is known already."""
    if free is None:
        free, _total = space(path)
    if free < minimum:
        raise NoSpaceError(
            f"{path} has {max(free, 0)} bytes to spare, and the minimum is {minimum}; free some"
        )


def temp_name(directory: str) -> str:
    """Return a new random path for a temporary file in a directory."""
    return f"{directory}/{TEMP_PREFIX}{secrets.token_hex(8)}"


def link(source: str, target: str) -> None:
    """Create a hard link, without syncing its directory."""
    os.link(source, target)


def rename(source: str, target: str) -> None:
    """Rename a file or a directory, replacing any target, without syncing either directory."""
    os.rename(source, target)


def unlink(path: str) -> None:
    """Remove a name, without syncing its directory. A missing name is not an error."""
    with suppress(FileNotFoundError):
        os.unlink(path)


def remove_durably(paths: list[str]) -> None:
    """Remove files so that no power cut brings them back."""
    for path in paths:
        unlink(path)
    for directory in sorted({dirname(path) for path in paths}):
        if exists(directory):
            sync_directory(directory)


def move_durably(source: str, target: str) -> None:
    """Rename a file or a directory within its volume, and sync both parent directories."""
    rename(source, target)
    for directory in sorted({dirname(source), dirname(target)}):
        sync_directory(directory)


def discard(path: str) -> None:
    """Remove a file and ignore any failure, so that cleaning up never hides another error.

    Purge collects whatever stays behind.
    """
    with suppress(OSError):
        os.unlink(path)


def remove_directory(path: str) -> None:
    """Remove a directory if it is empty, and ignore any failure."""
    with suppress(OSError):
        os.rmdir(path)


def link_over(source: str, target: str) -> None:
    """Make `target` another name of `source`, replacing it in one step."""
    temp = temp_name(dirname(target))
    link(source, temp)
    try:
        rename(temp, target)
    finally:
        discard(temp)  # rename() leaves both names if they were one file already.


def sync_directory(path: str) -> None:
    """Make the creation, renaming and removal of a directory's entries durable."""
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    except OSError as error:
        error.filename = path
        raise
    finally:
        os.close(fd)


def make_directories(root: str, relative: str, *, inherit: bool = True) -> None:
    """Create a path of directories below an existing root, durably.

    Levels that exist are synced too, since whoever created them may not have done so yet.
    With `inherit`, a directory that the superuser creates gets the owner of its parent.
    """
    parent = root
    for name in relative.split("/"):
        path = f"{parent}/{name}"
        _make_directory(path, inherit=inherit)
        sync_directory(parent)
        parent = path


def make_scratch_directory(path: str) -> None:
    """Create a directory without syncing, for files that need not outlive a crash."""
    _make_directory(path)


def make_root(path: str, *, inherit: bool = False) -> None:
    """Create an absolute path with all its parents, durably, as make_directories() does."""
    parent = dirname(path)
    if parent == path:
        return
    make_root(parent, inherit=inherit)
    try:
        make_directories(parent, basename(path), inherit=inherit)
    except OSError as error:
        # We may not be able to sync the parent of an existing directory, such as /var.
        is_not_ours = error.errno in (errno.EACCES, errno.EROFS, errno.EINVAL)
        if not (is_not_ours and exists(path)):
            raise


@contextmanager
def staged(directory: str, chunks: Iterable[bytes]) -> Iterator[File]:
    """Write and sync a temporary file, for the `with` block to link or rename into place.

    The temporary name is removed afterwards. The caller must sync the directory.
    """
    with File.temporary(directory) as file:
        try:
            file.write_all(0, chunks)
            file.sync()
            yield file
        finally:
            discard(file.path)


def replace(path: str, chunks: Iterable[bytes]) -> None:
    """Write a whole file durably. A crash leaves the old content or the new."""
    with staged(dirname(path), chunks) as file:
        rename(file.path, path)
    sync_directory(dirname(path))
