"""The header that opens every file: magic, version, and a checksummed MessagePack map.

Adding a field needs no new version. A new version means that older code must refuse the file.
So far only the markers of roots have a version 2, which keeps older code out of the whole store.
"""

import struct
import threading
from typing import Any, NamedTuple, Protocol, TypeAlias

import msgpack
from xxhash import xxh3_64_intdigest

from store.errors import DamagedError, NewerFormatError

checksum = xxh3_64_intdigest
VERSION = 2
_NEWEST_VERSIONS = {b"LDRT": VERSION}
"""The newest version that this release reads, for each magic where that is not 1."""
HEADER = struct.Struct("<4sHIQ")
"""The magic, the version, the length of the map, and a checksum of those three and the map."""
_CHECKED_SIZE = HEADER.size - 8  # All but the checksum itself.
_SECOND_COPY_SEARCH_SIZE = 1 << 16
_MAX_LENGTH = 1 << 28
_MAX_KEPT_BUFFER = 256 << 10
Fields: TypeAlias = dict[Any, Any]


class Source(Protocol):
    """Bytes that are read by offset, such as a file, a spool or an S3 object."""

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes from an offset, or fewer if the source ends before that."""


class InMemory(NamedTuple):
    """A Source whose bytes have been read already."""

    data: bytes

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes from an offset, or fewer if the data ends before that."""
        return self.data[offset : offset + size]


class _Packers(threading.local):
    """One packer for each thread. Making one costs more than packing a transaction."""

    def __init__(self) -> None:
        self.packer = msgpack.Packer()


_packers = _Packers()


def pack(value: object) -> bytes:
    """Return a value as MessagePack."""
    packed: bytes = _packers.packer.pack(value)
    if len(packed) > _MAX_KEPT_BUFFER:
        _packers.packer = msgpack.Packer()  # The old packer would keep its large buffer.
    return packed


def unpack(data: bytes) -> Any:
    """Return the value of some MessagePack. Arrays come back as tuples."""
    return msgpack.unpackb(data, use_list=False, strict_map_key=False)


def encode(magic: bytes, fields: Fields, version: int = 1) -> bytes:
    """Return the bytes of a header with these fields."""
    body = pack(fields)
    head = HEADER.pack(magic, version, len(body), 0)[:_CHECKED_SIZE]
    return HEADER.pack(magic, version, len(body), checksum(head + body)) + body


def decode(magic: bytes, source: Source, where: str, offset: int = 0) -> tuple[Fields, int]:
    """Read the header at an offset, and return its fields and the offset after it.

    `where` names the source in the DamagedError or NewerFormatError that may be raised.
    """
    head = source.read(offset, HEADER.size)
    if len(head) < HEADER.size or not head.startswith(magic):
        raise DamagedError(f"no valid header in {where}")
    _, version, length, expected = HEADER.unpack(head)
    body = source.read(offset + HEADER.size, length) if length <= _MAX_LENGTH else b""
    if checksum(head[:_CHECKED_SIZE] + body) != expected:
        raise DamagedError(f"checksum mismatch in the header of {where}")
    newest = _NEWEST_VERSIONS.get(magic, 1)
    if version > newest:
        raise NewerFormatError(
            f"{where} has format version {version}, and this release reads up to {newest}; "
            "upgrade lmtp-deliver"
        )
    return unpack(body), offset + HEADER.size + length


def decode_duplicated(magic: bytes, source: Source, where: str) -> tuple[Fields, int, bool]:
    """Read a header that is stored twice in a row, from whichever copy is intact.

    Return its fields, the offset after the second copy, and whether both copies are intact.
    """
    try:
        fields, length = decode(magic, source, where)
    except DamagedError:
        # The first copy's length cannot be trusted, so the second is found by its magic.
        second_start = max(source.read(0, _SECOND_COPY_SEARCH_SIZE).find(magic, 1), 0)
        fields, end = decode(magic, source, where, second_start)
        if end != 2 * second_start:
            # Bytes were lost or inserted. Whatever follows the header has then moved too, and
            # would be mistaken for a torn tail.
            raise
        return fields, end, False
    copies_agree = source.read(0, length) == source.read(length, length)
    return fields, 2 * length, copies_agree
