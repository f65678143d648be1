"""The header that opens every file: magic, version, and a checksummed MessagePack map.

Adding a field needs no new version. A new version means that older code must not go on. So far
only the markers of roots have a second one, which keeps older code out of the whole store.
"""

import struct
import threading
from typing import Any, NamedTuple, Protocol, TypeAlias

import msgpack
from xxhash import xxh3_64_intdigest

from store.errors import DamagedError, NewerFormatError

checksum = xxh3_64_intdigest
VERSION = 2
_NEWEST = {b"LDRT": VERSION}  # by magic, where it is not 1
HEADER = struct.Struct("<4sHIQ")  # magic, version, map length, checksum of those and the map
_CHECKED = HEADER.size - 8
_MAX_LENGTH = 1 << 28
_LARGE = 256 << 10
Fields: TypeAlias = dict[Any, Any]


class Source(Protocol):
    """Bytes that are read by offset. A short result means that they end."""

    def read(self, offset: int, size: int) -> bytes: ...


class InMemory(NamedTuple):
    """A Source whose bytes have been read already."""

    data: bytes

    def read(self, offset: int, size: int) -> bytes:
        return self.data[offset : offset + size]


class _Packers(threading.local):
    """Making a packer costs more than packing a transaction, and threads may not share one."""

    def __init__(self) -> None:
        self.own = msgpack.Packer()


_packers = _Packers()


def pack(value: object) -> bytes:
    packed: bytes = _packers.own.pack(value)
    if len(packed) > _LARGE:
        _packers.own = msgpack.Packer()  # the old one would keep a buffer of that size
    return packed


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, use_list=False, strict_map_key=False)


def encode(magic: bytes, fields: Fields, version: int = 1) -> bytes:
    body = pack(fields)
    front = HEADER.pack(magic, version, len(body), 0)[:_CHECKED]
    return HEADER.pack(magic, version, len(body), checksum(front + body)) + body


def decode(magic: bytes, source: Source, where: str, offset: int = 0) -> tuple[Fields, int]:
    """Return the fields and the offset after them."""
    front = source.read(offset, HEADER.size)
    if len(front) < HEADER.size or not front.startswith(magic):
        raise DamagedError(f"no valid header in {where}")
    _, version, length, expected = HEADER.unpack(front)
    body = source.read(offset + HEADER.size, length) if length <= _MAX_LENGTH else b""
    if checksum(front[:_CHECKED] + body) != expected:
        raise DamagedError(f"checksum mismatch in the header of {where}")
    newest = _NEWEST.get(magic, 1)
    if version > newest:
        raise NewerFormatError(
            f"{where} has format version {version}, and this release reads up to {newest}; "
            "upgrade lmtp-deliver"
        )
    return unpack(body), offset + HEADER.size + length


def decode_twin(magic: bytes, source: Source, where: str) -> tuple[Fields, int, bool]:
    """For a header that is stored twice in a row. Also return whether both copies are sound."""
    try:
        fields, end = decode(magic, source, where)
    except DamagedError:
        second = max(source.read(0, 1 << 16).find(magic, 1), 0)
        fields, end = decode(magic, source, where, second)
        if end != 2 * second:  # all after it has moved too, and would pass for a torn tail
            raise
        return fields, end, False
    return fields, 2 * end, source.read(0, end) == source.read(end, end)
