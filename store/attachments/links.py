"""The hard-link backend: `ab/<hash>-<guid>` per reference, and `ab/hashes/<hash>` to find it.

Each reference reads through its own link, so a wrong link count can cost space but never mail.
The names in hashes/ are only hints, and are not synced.
"""

import errno
import re
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from posixpath import basename, dirname
from typing import NamedTuple

from store import frames, fs
from store.attachments import blob
from store.attachments.blob import Added, Content
from store.attachments.fanout import Fanout
from store.errors import DamagedError, UnavailableError

_LINK = re.compile(r"((?:[0-9a-f]{2}/)*)([0-9a-f]{64})-([0-9a-f]{8})[0-9a-f]{24}")
_HASH = re.compile("[0-9a-f]{64}")
_CANNOT_LINK = (errno.ENOENT, errno.EMLINK, errno.EXDEV, errno.EPERM, errno.EOPNOTSUPP)


class Link(NamedTuple):
    directory: str
    hash: str
    created: int  # from the name: a new link has its inode's old times


def parse_link(link: str) -> Link:
    if not (found := _LINK.fullmatch(link)):
        raise DamagedError(f"{link!r} is not an attachment link")
    return Link(found[1], found[2], int(found[3], 16))


class LinkStore:
    def __init__(
        self, root: str, owner: str, salt: bytes, levels: int, compression: int, min_free: int
    ) -> None:
        """`owner` is the real path of the store's data root."""
        self.root = root
        self.salt = salt
        self.fanout = Fanout(root, owner, salt, levels, min_free)
        self._compression = compression

    def add(self, contents: Sequence[Content], holders: int) -> Added:
        """Give each holder a durable reference to each content, or raise and leave none."""
        links = [[self._new_link(content) for content in contents] for _ in range(holders)]
        written = 0
        try:
            for number, content in enumerate(contents):
                self.fanout.prepare(content.hash.hex())
                written += self._store(content, [f"{self.root}/{own[number]}" for own in links])
            for directory in sorted({dirname(f"{self.root}/{link}") for link in links[0]}):
                fs.sync_directory(directory)
        except BaseException:
            self.abandon(link for own in links for link in own)
            raise
        return Added(links, written)

    def _new_link(self, content: Content) -> str:
        name = content.hash.hex()
        guid = f"{int(time.time()) & 0xFFFFFFFF:08x}{secrets.token_hex(12)}"
        return f"{self.fanout.directory(name)}{name}-{guid}"

    def _store(self, content: Content, paths: list[str]) -> int:
        """Empty `paths` by creating them. Return the number of bytes written."""
        directory = dirname(paths[0])
        shared = f"{directory}/hashes/{content.hash.hex()}"
        written = 0
        self._share(shared, content, paths)
        while paths:
            with fs.staged(directory, blob.encode(content, self._compression)) as fresh:
                if not _try_link(fresh.path, shared):
                    self._share(shared, content, paths)  # perhaps a race was lost
                    if not paths:
                        break
                    with suppress(OSError):  # the old copy is damaged, or has too many links
                        fs.link_over(fresh.path, shared)
                written += fresh.stat().st_size
                fs.rename(fresh.path, own := paths.pop())
            _link_all(own, paths)
        return written

    def _share(self, shared: str, content: Content, paths: list[str]) -> None:
        try:
            file = fs.File(shared)
        except (FileNotFoundError, PermissionError):
            return
        with file:
            if not _readable_twin(file, content) or not _try_link(shared, paths[-1]):
                return
            if fs.same_file(file.stat(), fs.stat(paths[-1])):
                _link_all(paths.pop(), paths)
            else:  # the name was given to a file that we have not compared
                fs.unlink(paths[-1])

    def open(self, link: str) -> frames.Frames:
        """The file stays open as long as the result lives."""
        content_hash = bytes.fromhex(parse_link(link).hash)
        try:
            file = fs.File(f"{self.root}/{link}")
        except FileNotFoundError:
            self.fanout.verify(content_hash.hex())
            raise DamagedError(f"attachment {link} is missing") from None
        return blob.decode(file, content_hash, f"attachment {link}")

    def content(self, link: str) -> Content:
        name, size = bytes.fromhex(parse_link(link).hash), self.open(link).size
        return blob.content_of(partial(self.open, link), name, size, self.salt)

    def release(self, links: Iterable[str]) -> None:
        """Releasing twice is harmless. Not synced: the sweep finds a link that comes back."""
        for link in links:
            self.fanout.require_own(parse_link(link).hash)
            shared = self.shared_name(link)
            fs.unlink(f"{self.root}/{link}")
            self.drop_if_unused(shared)

    def drop_if_unused(self, shared: str) -> None:
        if (status := fs.stat(shared)) and status.st_nlink == 1:
            self.fanout.require_own(basename(shared))
            fs.unlink(shared)

    def abandon(self, links: Iterable[str]) -> None:
        for link in links:
            with suppress(OSError, UnavailableError, DamagedError):
                self.release([link])

    def links(self) -> Iterator[str]:
        """Every reference on disk."""
        self.fanout.verify_all()
        for directory in self.fanout.directories():
            for name in fs.names_in(f"{self.root}/{directory}"):
                # Two fan-out directories may be symbolic links to the same place.
                if _LINK.fullmatch(name) and self.fanout.directory(name) == directory:
                    yield directory + name

    def loose_files(self) -> Iterator[str]:
        """The paths of temporary files, and of the names in hashes/."""
        for directory in self.fanout.directories():
            path = f"{self.root}/{directory}"
            yield from (path + x for x in fs.names_in(path) if x.startswith(fs.TEMP_PREFIX))
            for name in fs.names_in(f"{path}hashes"):
                # A hashes/ that is a symbolic link also holds a marker, which must stay.
                if _HASH.fullmatch(name) or name.startswith(fs.TEMP_PREFIX):
                    yield f"{path}hashes/{name}"

    def shared_name(self, link: str) -> str:
        directory, name, _ = parse_link(link)
        return f"{self.root}/{directory}hashes/{name}"


def _readable_twin(file: fs.File, content: Content) -> bool:
    try:
        return blob.holds(file, content)
    except OSError as error:
        if error.filename != file.path:
            raise
        return False


def _try_link(source: str, target: str) -> bool:
    try:
        fs.link(source, target)
    except OSError as error:
        if error.errno not in (errno.EEXIST, *_CANNOT_LINK):
            raise
        return False
    return True


def _link_all(source: str, paths: list[str]) -> None:
    while paths and _try_link(source, paths[-1]):
        paths.pop()
