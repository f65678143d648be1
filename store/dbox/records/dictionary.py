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

_CACHED = 16


class Location(NamedTuple):
    offset: int
    length: int  # of one copy's frames; the other follows it
    size: int
    digest: bytes


def encode(dictionary: ZstdCompressionDict) -> tuple[bytes, Location]:
    """Both copies, and their location as if they began the file."""
    data = dictionary.as_bytes()
    copy = b"".join(frames.encode([data], digest := xxh3_128_digest(data), 19))
    return copy * 2, Location(0, len(copy), len(data), digest)


def read_copy(source: Source, location: Location, number: int, where: str) -> bytes:
    offset, length, size, digest = location
    copy = frames.Frames(
        source, offset + number * length, size, digest, f"the dictionary of {where}"
    )
    return copy.read(0, size)


_cache: dict[bytes, ZstdCompressionDict] = {}
_lock = threading.Lock()


def load(source: Source, location: Location, where: str) -> ZstdCompressionDict:
    if found := _cache.get(location.digest):
        return found
    data = b""
    with suppress(DamagedError):
        data = read_copy(source, location, 0, where)
    found = ZstdCompressionDict(data or read_copy(source, location, 1, where))
    with _lock:
        _cache[location.digest] = found
        if len(_cache) > _CACHED:
            del _cache[next(iter(_cache))]
    return found
