"""The format of a blob: a header with the content's size and hash, then the content in frames."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from store import frames, fs, header
from store.errors import DamagedError

MAGIC = b"LDBL"


class Content(NamedTuple):
    """An attachment to be stored. `hash` is the SHA-256 of `salt` and then the content.

    `chunks` returns the content from its start, and may be called any number of times.
    """

    hash: bytes
    size: int
    chunks: Callable[[], Iterable[bytes]]
    salt: bytes = b""

    def salted(self, salt: bytes) -> "Content":
        """Return this content with its hash under a salt. For a new salt, all of it is read."""
        if salt == self.salt:
            return self
        hasher = hashlib.sha256(salt)
        for chunk in self.chunks():
            hasher.update(chunk)
        return self._replace(hash=hasher.digest(), salt=salt)


class Added(NamedTuple):
    """The result of adding references."""

    links: list[list[str]]
    """For each holder, one link for each content."""
    written: int
    """The size of the blobs that had to be written."""


def content_of(opener: Callable[[], frames.Frames], hash: bytes, size: int, salt: bytes) -> Content:
    """Return a stored blob as a Content, which calls `opener` each time it is read."""
    return Content(hash, size, lambda: frames.chunks_of(opener(), 0, size), salt)


def head(content: Content, lengths: Sequence[int] = ()) -> bytes:
    """Return a blob's header.

    If it lists the stored `lengths` of the frames, a ranged read can go straight to its frame.
    """
    fields: header.Fields = {"size": content.size, "hash": content.hash}
    if len(lengths) > 1:
        fields["frames"] = lengths
    return header.encode(MAGIC, fields)


def encode(content: Content, level: int) -> Iterator[bytes]:
    """Yield the bytes of a blob, compressed at this level."""
    yield head(content)
    yield from frames.encode(content.chunks(), content.hash, level)


def decode(source: header.Source, content_hash: bytes, where: str) -> frames.Frames:
    """Open a blob for reading. Raise DamagedError unless its header has this hash."""
    fields, start = header.decode(MAGIC, source, where)
    if fields.get("hash") != content_hash:
        raise DamagedError(f"{where} holds another attachment")
    lengths = fields.get("frames", ())
    return frames.Frames(source, start, fields["size"], content_hash, where, lengths=lengths)


def holds(source: header.Source, content: Content) -> bool:
    """Return whether a source is an intact blob of exactly this content.

    The bytes are compared, since an equal hash says nothing of what the disk has kept.
    """
    try:
        stored = decode(source, content.hash, "blob")
        offset = 0
        for chunk in content.chunks():
            if stored.read(offset, len(chunk)) != chunk:
                return False
            offset += len(chunk)
    except DamagedError:
        return False
    return offset == stored.size


def is_sound(path: str, name: str, salt: bytes) -> bool:
    """Return whether a file can be read, and holds the content whose salted hash is `name`."""
    hasher = hashlib.sha256(salt)
    try:
        with fs.File(path) as file:
            content = decode(file, bytes.fromhex(name), path)
            for chunk in frames.chunks_of(content, 0, content.size):
                hasher.update(chunk)
    except (DamagedError, OSError):
        return False
    return hasher.hexdigest() == name
