"""A blob: a header with the content's size and hash, then the content in frames."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from store import frames, header
from store.errors import DamagedError

MAGIC = b"LDBL"


class Content(NamedTuple):
    """What is to be stored. `chunks` may be called any number of times."""

    hash: bytes
    size: int
    chunks: Callable[[], Iterable[bytes]]


def encode(content: Content, level: int) -> Iterator[bytes]:
    yield header.encode(MAGIC, {"size": content.size, "hash": content.hash})
    yield from frames.encode(content.chunks(), content.hash, level)


def decode(source: header.Source, content_hash: bytes, where: str) -> frames.Frames:
    fields, start = header.decode(MAGIC, source, where)
    if fields.get("hash") != content_hash:
        raise DamagedError(f"{where} holds another attachment")
    return frames.Frames(source, start, fields["size"], content_hash, where)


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
