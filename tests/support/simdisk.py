"""A simulated disk behind store/fs.py, with inodes and directory entries kept apart.

Each inode has what reads see, what is durable, and the changes in between. A power cut keeps
what is durable. Each unsynced write is on its own kept, dropped, cut short, zeroed or garbled,
and each unsynced change to a directory, a length or a mode is on its own kept or dropped.
A rename from one directory to another is kept or dropped in both, as on a journalling file system.
"""

import copy
import errno
import fcntl
import itertools
import os
import posixpath
import stat
import tarfile
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

from store import fs

_numbers = itertools.count(1_000_000)  # inodes and descriptors: never a real descriptor


def _error(number, path=None):
    return OSError(number, os.strerror(number), path)


class Inode:
    def __init__(self, content, mode):
        self.number = next(_numbers)
        self.content = self.durable = content  # bytes, or for a directory {name: inode number}
        self.mode = self.durable_mode = mode
        self.pending = ()
        self.links = 0

    def change(self, *change):
        self.content = _changed(self.content, change)
        self.pending += (change,)

    def sync(self, count=None):
        """Make the pending changes durable, or the first `count` of them."""
        done = self.pending[:count]
        for change in done:
            self.durable = _changed(self.durable, change)
        self.pending = self.pending[len(done) :]

    def after_cut(self, random, keep, kept_moves):
        content = self.durable
        for change in self.pending:
            is_kept = random.random() < keep
            if change[0] == "move":
                is_kept = kept_moves.setdefault(change[2], is_kept)
            if is_kept:
                content = _changed(content, change)
            elif change[0] == "write":
                data = change[2]
                at = random.randrange(len(data) + 1)
                lost = [
                    b"",
                    data[:at],
                    bytes(len(data)),
                    data[:at] + random.randbytes(len(data) - at),
                ]
                content = _changed(content, ("write", change[1], random.choice(lost)))
        new = copy.copy(self)
        new.content = new.durable = content
        new.mode = new.durable_mode = random.choice([self.mode, self.durable_mode])
        new.pending = ()
        return new


def _changed(content, change):
    kind, *arguments = change
    if kind in ("names", "move"):
        return {name: inode for name, inode in (content | arguments[0]).items() if inode}
    if kind == "truncate":
        return content[: arguments[0]].ljust(arguments[0], b"\0")
    offset, data = arguments
    if not data:
        return content
    return content[:offset].ljust(offset, b"\0") + data + content[offset + len(data) :]


class Disk:
    def __init__(self, inodes=None):
        self.inodes = inodes or {0: Inode({}, stat.S_IFDIR | 0o755)}
        self.before = lambda call, path: None
        """Called before each system call. It may raise, or return a length to cut a write to."""
        self.after_change = lambda: None

    def killed(self):
        """A copy as the next process finds it if this one dies now: the cache is kept."""
        return Disk({number: copy.copy(inode) for number, inode in self.inodes.items()})

    def cut(self, random):
        """A copy as it may be after a power cut now."""
        keep = random.choice([0, 0.5, 0.5, 0.9])
        inodes, waiting, kept_moves = {}, [0], {}
        while waiting:
            if (number := waiting.pop()) not in inodes:
                inodes[number] = inode = self.inodes[number].after_cut(random, keep, kept_moves)
                inode.links = 0
                waiting += inode.content.values() if isinstance(inode.content, dict) else ()
            inodes[number].links += 1
        return Disk(inodes)

    def find(self, path):
        inode = self.inodes[0]
        for name in filter(None, posixpath.normpath(path).split("/")):
            if not isinstance(inode.content, dict):
                raise _error(errno.ENOTDIR, path)
            if name not in inode.content:
                raise _error(errno.ENOENT, path)
            inode = self.inodes[inode.content[name]]
        return inode

    def rename(self, directory, names):
        """Set entries, or with None remove them, as one change."""
        for name, number in names.items():
            if name in directory.content:
                self.inodes[directory.content[name]].links -= 1
            if number:
                self.inodes[number].links += 1
        directory.change("names", names)
        self.after_change()

    def move(self, source, old_name, target, new_name):
        """Rename from one directory to another. The two halves of the change share a number."""
        assert new_name not in target.content, "not modelled"
        move = next(_numbers)
        target.change("move", {new_name: source.content[old_name]}, move)
        source.change("move", {old_name: None}, move)
        self.after_change()

    def sync(self, inode, count=None):
        """A move that becomes durable in one of its directories does so in the other too."""
        moves = {change[2] for change in inode.pending[:count] if change[0] == "move"}
        inode.sync(count)
        for other in self.inodes.values() if moves else ():
            halves = [at for at, x in enumerate(other.pending) if x[0] == "move" and x[2] in moves]
            if halves:
                self.sync(other, halves[-1] + 1)

    # The methods below set up a test. What they do is durable at once.

    def write_back(self):
        """Time passes, and the kernel writes out all that nobody has synced."""
        for inode in self.inodes.values():
            inode.sync()
            inode.durable_mode = inode.mode

    def unpack(self, archive, directory):
        """Add a tar file's tree. A symbolic link becomes a second name of what it leads to."""
        with tarfile.open(archive) as tar:
            for member in sorted(tar, key=tarfile.TarInfo.issym):
                path = f"{directory}/{member.name}"
                if member.issym():
                    inode = self.find(f"{posixpath.dirname(path)}/{member.linkname}")
                elif member.islnk():
                    inode = self.find(f"{directory}/{member.linkname}")
                elif member.isdir():
                    inode = Inode({}, stat.S_IFDIR | member.mode)
                else:
                    inode = Inode(tar.extractfile(member).read(), stat.S_IFREG | member.mode)
                self._put(path, inode)

    def put_back(self, path, earlier):
        """Replace a file or a tree by a copy of the one that an earlier disk has there."""
        original = earlier.find(path)
        is_directory = isinstance(original.content, dict)
        self._put(path, Inode({} if is_directory else original.content, original.mode))
        for name in original.content if is_directory else ():
            self.put_back(f"{path}/{name}", earlier)

    def remove(self, path):
        self._put(path, None)

    def flip(self, path, offset):
        """Damage one byte. A negative offset counts from the end."""
        inode = self.find(path)
        inode.change("write", offset % len(inode.content), bytes([inode.content[offset] ^ 0x40]))
        inode.sync()

    def _put(self, path, inode):
        directory = self.find(posixpath.dirname(path))
        if inode:
            self.inodes[inode.number] = inode
        self.rename(directory, {posixpath.basename(path): inode and inode.number})
        self.sync(directory)


class Kernel:
    """Stands in for `os` and `fcntl`. Assigning to `disk` is a new start on that disk."""

    path = SimpleNamespace(realpath=posixpath.normpath, abspath=posixpath.normpath)

    def __init__(self):
        self.disk = Disk()
        self.mount_points = []
        """No link or rename leads into or out of one of these directories."""
        self._open = {}
        self._locks = {}

    def __getattr__(self, name):
        if not name.isupper():
            raise AttributeError(f"the simulator has no {name}()")
        return getattr(os if name.startswith(("O_", "POSIX_")) else fcntl, name)

    def _file(self, call, fd):
        disk, inode, path, writable = self._open[fd]
        if call in ("pwrite", "ftruncate") and not writable:
            raise _error(errno.EBADF)
        return disk, inode, disk.before(call, path)

    def _parent(self, call, path):
        self.disk.before(call, path)
        return self.disk.find(posixpath.dirname(path)), posixpath.basename(path)

    def _create(self, directory, name, inode):
        if name in directory.content:
            raise _error(errno.EEXIST, name)
        self.disk.inodes[inode.number] = inode
        self.disk.rename(directory, {name: inode.number})

    def open(self, path, flags, mode=0o600):
        directory, name = self._parent("open", path)
        creating = flags & os.O_CREAT and (flags & os.O_EXCL or name not in directory.content)
        if creating:
            self.disk.before("create", path)
            self._create(directory, name, Inode(b"", stat.S_IFREG | mode))
        self._open[fd := next(_numbers)] = (
            self.disk,
            self.disk.find(path),
            path,
            flags & os.O_RDWR,
        )
        return fd

    def close(self, fd):
        if fd not in self._open:
            return os.close(fd)  # a real file that the collector has only now reached
        self._locks.get(self._open.pop(fd)[1], {}).pop(fd, None)

    def flock(self, fd, operation):
        holders = self._locks.setdefault(self._open[fd][1], {})
        holders.pop(fd, None)
        if operation != fcntl.LOCK_UN:
            exclusive = operation & fcntl.LOCK_EX
            if holders and (exclusive or any(holders.values())):
                raise _error(errno.EWOULDBLOCK)
            holders[fd] = exclusive

    def pread(self, fd, size, offset):
        return self._file("pread", fd)[1].content[offset : offset + size]

    def pwrite(self, fd, data, offset):
        disk, inode, limit = self._file("pwrite", fd)
        inode.change("write", offset, data := bytes(data[:limit]))
        disk.after_change()
        return len(data)

    def ftruncate(self, fd, size):
        disk, inode, _ = self._file("ftruncate", fd)
        inode.change("truncate", size)
        disk.after_change()

    def fchmod(self, fd, mode):
        disk, inode, _ = self._file("fchmod", fd)
        inode.mode = stat.S_IFMT(inode.mode) | mode
        disk.after_change()

    def geteuid(self):
        return 1000

    def posix_fadvise(self, *_):
        """Promises nothing."""

    def fdatasync(self, fd):
        try:
            disk, inode, _ = self._file("fdatasync", fd)
        except OSError:
            self._open[fd][1].pending = ()  # as in Linux: still in the cache, never to be written
            raise
        inode.sync()
        disk.after_change()

    def fsync(self, fd):
        disk, inode, _ = self._file("fsync", fd)
        disk.sync(inode)
        inode.durable_mode = inode.mode
        disk.after_change()

    def fstat(self, fd):
        return _status(self._file("fstat", fd)[1])

    def stat(self, path, follow_symlinks=True):
        self.disk.before("stat", path)
        return _status(self.disk.find(path))

    def statvfs(self, path):
        self.stat(path)
        return SimpleNamespace(f_bavail=1 << 30, f_blocks=1 << 30, f_frsize=4096)

    def listdir(self, path):
        self.disk.before("listdir", path)
        return list(self.disk.find(path).content)

    def mkdir(self, path, mode):
        self._create(*self._parent("mkdir", path), Inode({}, stat.S_IFDIR | mode))

    def _require_one_volume(self, source, target):
        for directory in self.mount_points:
            if source.startswith(f"{directory}/") != target.startswith(f"{directory}/"):
                raise _error(errno.EXDEV, source)

    def link(self, source, target):
        self._require_one_volume(source, target)
        self._create(*self._parent("link", target), self.disk.find(source))

    def rename(self, source, target):
        self._require_one_volume(source, target)
        directory, name = self._parent("rename", target)
        number = self.disk.find(source).number
        origin = self.disk.find(posixpath.dirname(source))
        if origin is not directory:
            self.disk.move(origin, posixpath.basename(source), directory, name)
        elif directory.content.get(name) != number:
            self.disk.rename(directory, {posixpath.basename(source): None, name: number})

    def unlink(self, path):
        directory, name = self._parent("unlink", path)
        self.disk.find(path)
        self.disk.rename(directory, {name: None})

    def rmdir(self, path):
        if self.disk.find(path).content:
            raise _error(errno.ENOTEMPTY, path)
        self.unlink(path)


def _status(inode):
    return SimpleNamespace(
        st_ino=inode.number,
        st_dev=1,
        st_mode=inode.mode,
        st_nlink=inode.links,
        st_size=len(inode.content),
        st_blocks=-(-len(inode.content) // 512),
        st_mtime=0,
        st_mtime_ns=0,
    )


@contextmanager
def simulated():
    kernel = Kernel()
    with mock.patch.multiple(fs, os=kernel, fcntl=kernel):
        yield kernel
