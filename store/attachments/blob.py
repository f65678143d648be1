"""A blob: a header with the content's size and hash, then the content in frames."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from store import frames, fs, header
from store.errors import DamagedError

MAGIC = b"LDBL"


class Content(NamedTuple):
    """What is to be stored. `chunks` may be called any number of times."""

    hash: bytes
    size: int
    chunks: Callable[[], Iterable[bytes]]
    salt: bytes = b""

    def salted(self, salt: bytes) -> "Content":
        if salt == self.salt:
            return self
        state = hashlib.sha256(salt)
        for chunk in self.chunks():
            state.update(chunk)
        return self._replace(hash=state.digest(), salt=salt)


class Added(NamedTuple):
    links: list[list[str]]  # for each holder, one link per content
    written: int


def content_of(opener: Callable[[], frames.Frames], hash: bytes, size: int, salt: bytes) -> Content:
    return Content(hash, size, lambda: frames.chunks_of(opener(), 0, size), salt)


def head(content: Content, lengths: Sequence[int] = ()) -> bytes:
    """With the lengths of its frames, a ranged read need not step from one to the next."""
    known = {"frames": lengths} if len(lengths) > 1 else {}
    return header.encode(MAGIC, {"size": content.size, "hash": content.hash, **known})


def encode(content: Content, level: int) -> Iterator[bytes]:
    yield head(content)
    yield from frames.encode(content.chunks(), content.hash, level)


def decode(source: header.Source, content_hash: bytes, where: str) -> frames.Frames:
    fields, start = header.decode(MAGIC, source, where)
    if fields.get("hash") != content_hash:
        raise DamagedError(f"{where} holds another attachment")
    lengths = fields.get("frames", ())
    return frames.Frames(source, start, fields["size"], content_hash, where, lengths=lengths)


def holds(source: header.Source, content: Content) -> bool:
    """Compare byte for byte: an equal hash says nothing of what the disk has kept."""
    try:
        stored, offset = decode(source, content.hash, "blob"), 0
        for chunk in content.chunks():
            if stored.read(offset, len(chunk)) != chunk:
                return False
            offset += len(chunk)
    except DamagedError:
        return False
    return offset == stored.size


def is_sound(path: str, name: str, salt: bytes) -> bool:
    """Whether a file can be read, and holds the content whose salted hash is `name`."""
    salted = hashlib.sha256(salt)
    try:
        with fs.File(path) as file:
            content = decode(file, bytes.fromhex(name), path)
            for chunk in frames.chunks_of(content, 0, content.size):
                salted.update(chunk)
    except (DamagedError, OSError):
        return False
    return salted.hexdigest() == name
