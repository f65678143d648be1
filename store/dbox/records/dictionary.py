"""A zstd dictionary, kept at the start of the one m.* file whose records use it.

So it is moved, checked and dropped with that file. It is stored twice, since every record needs it.
"""

import threading
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_128_digest
from zstandard import ZstdCompressionDict

from store import frames
from store.errors import DamagedError
from store.header import Source

COPIES = 2
_LEVEL = 19
_MAX_CACHED = 16


class Location(NamedTuple):
    """Where a dictionary is in its file. The order of the fields is the format on disk."""

    offset: int
    length: int
    """The length of one copy's frames. The other copy follows at once."""
    size: int
    """The size of the dictionary itself."""
    digest: bytes


def encode(dictionary: ZstdCompressionDict) -> tuple[bytes, Location]:
    """Return both copies, and their location as if they began the file."""
    data = dictionary.as_bytes()
    digest = xxh3_128_digest(data)
    copy = b"".join(frames.encode([data], digest, _LEVEL))
    return copy * COPIES, Location(0, len(copy), len(data), digest)


def read_copy(source: Source, location: Location, number: int, where: str) -> bytes:
    """Return the dictionary from copy 0 or 1. Raises DamagedError if that copy is damaged."""
    start = location.offset + number * location.length
    name = f"the dictionary of {where}"
    copy = frames.Frames(source, start, location.size, location.digest, name)
    return copy.read(0, location.size)


_cache: dict[bytes, ZstdCompressionDict] = {}
_lock = threading.Lock()


def load(source: Source, location: Location, where: str) -> ZstdCompressionDict:
    """Return the dictionary from memory, or else from whichever copy is sound."""
    if found := _cache.get(location.digest):
        return found
    data = b""
    with suppress(DamagedError):
        data = read_copy(source, location, 0, where)
    found = ZstdCompressionDict(data or read_copy(source, location, 1, where))
    with _lock:
        _cache[location.digest] = found
        if len(_cache) > _MAX_CACHED:
            oldest = next(iter(_cache))
            del _cache[oldest]
    return found
