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
from typing import Self, TypeAlias

from store.errors import BusyError, NoSpaceError

Stat: TypeAlias = os.stat_result
PathName: TypeAlias = str | os.PathLike[str]
TEMP_PREFIX = "temp."
_PRIVATE, _SEALED = 0o600, 0o400
_sealed_in_memory: set[tuple[int, int]] = set()  # where the disk would not even take the mode


class File:
    """An open file, read and written by offset."""

    __slots__ = ("_fd", "path", "writable")

    def __init__(self, path: str, flags: int = os.O_RDONLY) -> None:
        self._fd = -1
        self.path = path
        self.writable = bool(flags & os.O_RDWR)
        self._fd = os.open(path, flags, _PRIVATE)
        if flags & os.O_CREAT and (owner := _other_owner(dirname(path))):
            os.fchown(self._fd, *owner)

    @classmethod
    def create(cls, path: str) -> Self:
        return cls(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)

    @classmethod
    def open_or_create(cls, path: str) -> Self:
        return cls(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)

    @classmethod
    def temporary(cls, directory: str) -> Self:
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
        """Fewer bytes than `size` mean that the file ends."""
        try:
            data = os.pread(self._fd, size, offset)
            while len(data) < size:
                if not (more := os.pread(self._fd, size - len(data), offset + len(data))):
                    break
                data += more
        except OSError as error:
            error.filename = self.path
            raise
        return data

    def write(self, offset: int, data: bytes | bytearray) -> int:
        """Return the offset after the data. After OSError, not all of it was written."""
        try:
            done = os.pwrite(self._fd, data, offset)
            while done < len(data):
                done += os.pwrite(self._fd, data[done:], offset + done)
        except OSError as error:
            error.filename = self.path
            raise
        return offset + done

    def write_all(self, offset: int, chunks: Iterable[bytes]) -> int:
        for chunk in chunks:
            offset = self.write(offset, chunk)
        return offset

    def start_sync(self, start: int) -> None:
        """Have the disk begin on the bytes from here on, while we write other files."""
        with suppress(OSError):
            os.posix_fadvise(self._fd, start, 0, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        """A failure seals the file: the kernel has dropped the pages, and a retry would lie."""
        try:
            os.fdatasync(self._fd)
        except OSError as error:
            if not self.writable and error.errno in (errno.EROFS, errno.EINVAL):
                return  # read-only media hold nothing that is not durable
            try:
                self.seal()
            except OSError:
                _sealed_in_memory.add(((status := self.stat()).st_dev, status.st_ino))
            error.filename = self.path
            raise

    def truncate(self, size: int) -> None:
        os.ftruncate(self._fd, size)

    def seal(self) -> None:
        os.fchmod(self._fd, _SEALED)

    def unseal(self) -> None:
        os.fchmod(self._fd, _PRIVATE)

    def stat(self) -> Stat:
        return os.fstat(self._fd)

    def try_lock(self, *, shared: bool = False) -> bool:
        """The lock lasts until close(), and also excludes other Files in this process."""
        try:
            fcntl.flock(self._fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def lock(self, timeout: float, *, shared: bool = False) -> None:
        deadline, pause = time.monotonic() + timeout, 0.0001
        while not self.try_lock(shared=shared):
            if time.monotonic() >= deadline:
                raise BusyError(f"{self.path} is locked by another process; try again later")
            time.sleep(pause)
            pause = min(pause * 1.5, 0.005)

    def unlock(self) -> None:
        fcntl.flock(self._fd, fcntl.LOCK_UN)

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            with suppress(OSError):  # sync() reports all that matters
                os.close(fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    __del__ = close


def _other_owner(directory: str) -> tuple[int, int] | None:
    """What root makes in another user's store must be that user's, or the server cannot use it."""
    if os.geteuid() or not (status := os.stat(directory)).st_uid:
        return None
    return status.st_uid, status.st_gid


def _make_directory(path: str, *, inherit: bool = True) -> None:
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
    # Also for one that is there: whoever made it may have died just now.
    if inherit and (owner := _other_owner(dirname(path))):
        with suppress(OSError), File(path, os.O_DIRECTORY | os.O_NOFOLLOW) as made:
            if not made.stat().st_uid:
                os.fchown(made._fd, *owner)


def lock(path: str, timeout: float, *, shared: bool = False) -> File:
    """Lock a file that is never renamed or deleted. Closing the result unlocks it."""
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
    try:
        return os.stat(path, follow_symlinks=follow)
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(path: str) -> bool:
    return stat(path) is not None


def is_sealed(status: Stat) -> bool:
    return not status.st_mode & modes.S_IWUSR or (status.st_dev, status.st_ino) in _sealed_in_memory


def is_directory(status: Stat | None) -> bool:
    return status is not None and modes.S_ISDIR(status.st_mode)


def is_symlink(status: Stat) -> bool:
    return modes.S_ISLNK(status.st_mode)


def same_file(one: Stat | None, other: Stat | None) -> bool:
    if one is None or other is None:
        return False
    return one.st_ino == other.st_ino and one.st_dev == other.st_dev


def real_path(path: PathName) -> str:
    return os.path.realpath(path)


def absolute_path(path: PathName) -> str:
    return os.path.abspath(path)


def names_in(directory: str) -> list[str]:
    """Sorted; a missing directory is empty."""
    try:
        return sorted(os.listdir(directory))
    except FileNotFoundError:
        return []


def walk(directory: str) -> Iterator[tuple[str, Stat]]:
    """Everything below a directory, through symbolic links, parents first."""
    for name in names_in(directory):
        path = f"{directory}/{name}"
        if name != "lost+found" and (status := stat(path)):
            yield path, status
            if is_directory(status):
                yield from walk(path)


def space(path: str) -> tuple[int, int]:
    """The free and the total bytes of a volume."""
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize


def require_space(path: str, minimum: int, free: int | None = None) -> None:
    if (free := space(path)[0] if free is None else free) < minimum:
        raise NoSpaceError(
            f"{path} has {max(free, 0)} bytes to spare, and the minimum is {minimum}; free some"
        )


def temp_name(directory: str) -> str:
    return f"{directory}/{TEMP_PREFIX}{secrets.token_hex(8)}"


def link(source: str, target: str) -> None:
    os.link(source, target)


def rename(source: str, target: str) -> None:
    os.rename(source, target)


def unlink(path: str) -> None:
    """Removing a name twice is harmless."""
    with suppress(FileNotFoundError):
        os.unlink(path)


def remove_durably(paths: list[str]) -> None:
    """Remove files so that no power cut brings them back."""
    for path in paths:
        unlink(path)
    for directory in sorted(filter(exists, set(map(dirname, paths)))):
        sync_directory(directory)


def move_durably(source: str, target: str) -> None:
    """Rename a file or a directory, perhaps into another directory of the same volume."""
    rename(source, target)
    for directory in sorted({dirname(source), dirname(target)}):
        sync_directory(directory)


def discard(path: str) -> None:
    """Clean up without hiding the error at hand. Purge collects whatever stays."""
    with suppress(OSError):
        os.unlink(path)


def remove_directory(path: str) -> None:
    """Only if it is empty."""
    with suppress(OSError):
        os.rmdir(path)


def link_over(source: str, target: str) -> None:
    """Make `target` another name of `source`, replacing it in one step."""
    temp = temp_name(dirname(target))
    link(source, temp)
    try:
        rename(temp, target)
    finally:
        discard(temp)  # rename() leaves both names if they were one file already


def sync_directory(path: str) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    except OSError as error:
        error.filename = path
        raise
    finally:
        os.close(fd)


def make_directories(root: str, relative: str, *, inherit: bool = True) -> None:
    """Create a path below an existing root, durably, even where someone else began it."""
    for name in relative.split("/"):
        _make_directory(f"{root}/{name}", inherit=inherit)
        sync_directory(root)
        root = f"{root}/{name}"


def make_scratch_directory(path: str) -> None:
    """For files that need not outlive a crash."""
    _make_directory(path)


def make_root(path: str, *, inherit: bool = False) -> None:
    """Create an absolute path, durably, even where someone else began it."""
    if (parent := dirname(path)) != path:
        make_root(parent, inherit=inherit)
        try:
            make_directories(parent, basename(path), inherit=inherit)
        except OSError as error:  # a directory that is there already need not be ours to sync
            if error.errno not in (errno.EACCES, errno.EROFS, errno.EINVAL) or not exists(path):
                raise


@contextmanager
def staged(directory: str, chunks: Iterable[bytes]) -> Iterator[File]:
    """A synced temporary file, to be linked or renamed into place inside the block."""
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
