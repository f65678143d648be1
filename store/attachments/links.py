"""The local backend: a hard link `ab/<hash>-<guid>` for each reference to a blob.

One more link, the *shared name* `ab/hashes/<hash>`, lets later deliveries find the blob. Those
names are only hints, and are not synced.

Each reference reads through its own link, so a wrong link count can cost space but never mail.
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

_LINK = re.compile(
    r"(?P<directory>(?:[0-9a-f]{2}/)*)(?P<hash>[0-9a-f]{64})-(?P<created>[0-9a-f]{8})[0-9a-f]{24}"
)
_HASH = re.compile("[0-9a-f]{64}")
# After these errors from link(), we write a fresh copy instead of failing the delivery.
_CANNOT_LINK = (
    errno.EEXIST,
    errno.ENOENT,
    errno.EMLINK,
    errno.EXDEV,
    errno.EPERM,
    errno.EOPNOTSUPP,
)


class Link(NamedTuple):
    """The parts of a reference's path."""

    directory: str
    hash: str
    created: int
    """When the link was made. This is in the name, since a new link has its inode's old times."""


def parse_link(link: str) -> Link:
    """Return the parts of a link, or raise DamagedError if it is malformed."""
    match = _LINK.fullmatch(link)
    if not match:
        raise DamagedError(f"{link!r} is not an attachment link")
    return Link(match["directory"], match["hash"], int(match["created"], 16))


class LinkStore:
    """The blobs and references below one attachment root.

    `owner` is the real path of the store's data root, and `levels` the depth of the fan-out.
    """

    def __init__(
        self, root: str, owner: str, salt: bytes, levels: int, compression: int, min_free: int
    ) -> None:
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
                paths = [f"{self.root}/{holder_links[number]}" for holder_links in links]
                written += self._link_or_write(content, paths)
            # Every holder has its links in the same directories as the first.
            for directory in sorted({dirname(f"{self.root}/{link}") for link in links[0]}):
                fs.sync_directory(directory)
        except BaseException:
            self.abandon(link for holder_links in links for link in holder_links)
            raise
        return Added(links, written)

    def _new_link(self, content: Content) -> str:
        name = content.hash.hex()
        guid = f"{int(time.time()) & 0xFFFFFFFF:08x}{secrets.token_hex(12)}"
        return f"{self.fanout.directory(name)}{name}-{guid}"

    def _link_or_write(self, content: Content, paths: list[str]) -> int:
        """Create each path as a link to a blob of the content. Return the bytes written.

        Here and in the functions below, a path is removed from `paths` once it exists.
        """
        directory = dirname(paths[0])
        shared = f"{directory}/hashes/{content.hash.hex()}"
        written = 0
        self._link_to_existing(shared, content, paths)
        while paths:  # A further turn is needed only if link() is refused, as at the link limit.
            with fs.staged(directory, blob.encode(content, self._compression)) as fresh:
                if not _try_link(fresh.path, shared):
                    # Another delivery may have just stored the same content.
                    self._link_to_existing(shared, content, paths)
                    if not paths:
                        break
                    # The old copy is damaged or has too many links, so ours takes its name.
                    with suppress(OSError):
                        fs.link_over(fresh.path, shared)
                written += fresh.stat().st_size
                first_path = paths.pop()
                fs.rename(fresh.path, first_path)
            _link_all(first_path, paths)
        return written

    def _link_to_existing(self, shared: str, content: Content, paths: list[str]) -> None:
        """Link the paths to the blob at the shared name, if that holds exactly this content."""
        try:
            file = fs.File(shared)
        except (FileNotFoundError, PermissionError):
            return
        with file:
            if not _readable_twin(file, content):
                return
            first_path = paths[-1]
            if not _try_link(shared, first_path):
                return
            if fs.same_file(file.stat(), fs.stat(first_path)):
                paths.pop()
                _link_all(first_path, paths)
            else:
                # Since we opened it, the shared name has gone to a file that we have not compared.
                fs.unlink(first_path)

    def open(self, link: str) -> frames.Frames:
        """Open a reference's content for reading. The file stays open while the result lives."""
        content_hash = bytes.fromhex(parse_link(link).hash)
        try:
            file = fs.File(f"{self.root}/{link}")
        except FileNotFoundError:
            self.fanout.verify(content_hash.hex())  # An unmounted volume is not damage.
            raise DamagedError(f"attachment {link} is missing") from None
        return blob.decode(file, content_hash, f"attachment {link}")

    def content(self, link: str) -> Content:
        """Return a reference's content, in the form that add() takes."""
        content_hash = bytes.fromhex(parse_link(link).hash)
        size = self.open(link).size
        return blob.content_of(partial(self.open, link), content_hash, size, self.salt)

    def release(self, links: Iterable[str]) -> None:
        """Remove references, and with the last one the blob. Releasing twice is harmless.

        Nothing is synced. If a power cut brings a link back, the sweep finds it.
        """
        for link in links:
            self.fanout.require_own(parse_link(link).hash)
            shared = self.shared_name(link)
            fs.unlink(f"{self.root}/{link}")
            self.drop_if_unused(shared)

    def drop_if_unused(self, shared: str) -> None:
        """Remove a shared name if it is the blob's only link."""
        status = fs.stat(shared)
        if status and status.st_nlink == 1:
            self.fanout.require_own(basename(shared))
            fs.unlink(shared)

    def abandon(self, links: Iterable[str]) -> None:
        """Release references after a failed save. Failures are ignored, so as to hide no error."""
        for link in links:
            with suppress(OSError, UnavailableError, DamagedError):
                self.release([link])

    def links(self) -> Iterator[str]:
        """Yield every reference on disk, in sorted order. Raise if a volume is not mounted."""
        self.fanout.verify_all()
        for directory in self.fanout.directories():
            for name in fs.names_in(f"{self.root}/{directory}"):
                # Two fan-out directories may be symbolic links to the same place.
                if _LINK.fullmatch(name) and self.fanout.directory(name) == directory:
                    yield directory + name

    def loose_files(self) -> Iterator[str]:
        """Yield the paths of temporary files and of shared names."""
        for directory in self.fanout.directories():
            path = f"{self.root}/{directory}"
            for name in fs.names_in(path):
                if name.startswith(fs.TEMP_PREFIX):
                    yield path + name
            for name in fs.names_in(f"{path}hashes"):
                # A hashes/ that is a symbolic link also holds a marker, which must stay.
                if _HASH.fullmatch(name) or name.startswith(fs.TEMP_PREFIX):
                    yield f"{path}hashes/{name}"

    def shared_name(self, link: str) -> str:
        """Return the path in hashes/ of the blob that a link refers to."""
        directory, name, _ = parse_link(link)
        return f"{self.root}/{directory}hashes/{name}"


def _readable_twin(file: fs.File, content: Content) -> bool:
    """Return whether a blob holds the content. One that cannot be read does not."""
    try:
        return blob.holds(file, content)
    except OSError as error:
        if error.filename != file.path:  # The new content is what cannot be read.
            raise
        return False


def _try_link(source: str, target: str) -> bool:
    """Create a hard link, and return False if that is refused for a reason in _CANNOT_LINK."""
    try:
        fs.link(source, target)
    except OSError as error:
        if error.errno not in _CANNOT_LINK:
            raise
        return False
    return True


def _link_all(source: str, paths: list[str]) -> None:
    """Link the paths to `source` until link() is refused. The rest stay in `paths`."""
    while paths and _try_link(source, paths[-1]):
        paths.pop()
