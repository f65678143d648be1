"""A record: head, metadata, and the message less its attachments in frames.

The head's checksum covers head and metadata, and is bound to the offset and to the file's salt.
So a record that is quoted inside mail, or left in a stale block, is never taken for one of ours.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from store import header
from store.errors import DamagedError, InvalidError
from store.header import Source, checksum
from store.mime.base64run import Layout
from store.mime.lines import Stretch

MAGIC = b"LDR1"
HEAD = struct.Struct("<4sIQQ")  # magic, metadata length, body length, checksum
_CHECKED = HEAD.size - 8
_MAX_METADATA = 1 << 26
_SCAN_STEP = 1 << 20


class Reference(NamedTuple):
    """A range of the content that an attachment gives back."""

    offset: int
    length: int
    width: int  # of its base64 lines; 0 if it is stored as it is
    ending: bytes
    link: str
    lines: int = 0
    bare: int = 0

    @property
    def stretch(self) -> Stretch:
        return Stretch(self.length, self.lines, self.bare)

    @property
    def layout(self) -> Layout | None:
        return Layout(self.width, self.ending) if self.width else None


@dataclass(slots=True, kw_only=True)
class Record:
    """A field's position here is its key on disk, so new ones go before `unknown`.

    The message is `prefix` and then the content. Fields at their defaults are not stored.
    """

    guid: bytes = b""
    received: int = 0
    saved: int = 0
    mailbox: str = "INBOX"
    content_size: int = 0
    digest: bytes = b""  # XXH3-128 of the content
    prefix: bytes = b""
    references: tuple[Reference, ...] = ()
    own_instance: bytes = b""
    dictionary: tuple[Any, ...] = ()  # a dictionary.Location in the same file
    dkim: tuple[tuple[str, str, str], ...] = ()
    fell_back: bool = False
    tombstones: tuple[bytes, ...] = ()  # a record with these holds no message
    bare: int = 0  # line feeds of the message with no CR before them
    notes: tuple[Any, ...] = ()  # each a note.Note; a record with these holds no message either
    unknown: dict[int, Any] = field(default_factory=dict)

    @property
    def instance(self) -> bytes:
        """Names this stored message. A clone has the same GUID, and an instance of its own."""
        return self.own_instance or self.guid[:8]

    @property
    def is_message(self) -> bool:
        return not (self.tombstones or self.notes)

    @property
    def size(self) -> int:
        return len(self.prefix) + self.content_size

    @property
    def links(self) -> list[str]:
        return [reference.link for reference in self.references]


_KEYS = {key: (spec.name, spec.default) for key, spec in enumerate(fields(Record)[:-1])}
KEY = {name: key for key, (name, _) in _KEYS.items()}


class Body(NamedTuple):
    """Where a record's frames are."""

    source: Source
    start: int
    length: int


class _Nothing:
    def read(self, offset: int, size: int) -> bytes:
        return b""


NO_BODY = Body(_Nothing(), 0, 0)


class StoredRecord(NamedTuple):
    record: Record
    offset: int
    body: Body

    @property
    def end(self) -> int:
        return self.body.start + self.body.length


def metadata(record: Record) -> bytes:
    values = {
        key: value
        for key, (name, default) in _KEYS.items()
        if (value := getattr(record, name)) != default
    }
    if len(packed := header.pack(values | record.unknown)) > _MAX_METADATA:
        raise InvalidError("a message's prefix must be well under 64 MiB")
    return packed


def encode(packed: bytes, body: Body, offset: int, salt: int) -> Iterable[bytes]:
    """The record with this metadata, in few pieces."""
    front = HEAD.pack(MAGIC, len(packed), body.length, 0)[:_CHECKED]
    head = front + (checksum(front + packed, offset) ^ salt).to_bytes(8, "little") + packed
    for at in range(0, body.length or 1, _SCAN_STEP):
        wanted = min(_SCAN_STEP, body.length - at)
        if len(piece := body.source.read(body.start + at, wanted)) < wanted:
            raise DamagedError("a record is cut short")
        yield head + piece
        head = b""


def decode(source: Source, offset: int, salt: int, where: str) -> StoredRecord:
    packed, body_length, found_salt = _read_head(source, offset)
    if found_salt != salt:
        raise DamagedError(f"checksum mismatch in {where} at {offset}")
    values = header.unpack(packed)
    known = {_KEYS[key][0]: values.pop(key) for key in tuple(values) if key in _KEYS}
    if "references" in known:
        known["references"] = tuple(map(Reference._make, known["references"]))
    body = Body(source, offset + HEAD.size + len(packed), body_length)
    return StoredRecord(Record(**known, unknown=values), offset, body)


def split(stored: bytes, offset: int, salt: int) -> tuple[dict[int, Any], bytes]:
    """A short cut for a record that is in memory: its metadata by KEY, and its body."""
    _, length, _, expected = HEAD.unpack_from(stored)
    packed = stored[HEAD.size : HEAD.size + length]
    if checksum(stored[:_CHECKED] + packed, offset) ^ expected != salt:
        raise DamagedError("checksum mismatch")
    return header.unpack(packed), stored[HEAD.size + length :]


def _read_head(source: Source, offset: int) -> tuple[bytes, int, int | None]:
    """The metadata, the body's length, and the salt under which the checksum holds."""
    head = source.read(offset, HEAD.size)
    if len(head) < HEAD.size:
        return b"", 0, None
    magic, length, body_length, stored = HEAD.unpack(head)
    if magic != MAGIC or length > _MAX_METADATA:
        return b"", 0, None
    packed = source.read(offset + HEAD.size, length)
    return packed, body_length, checksum(head[:_CHECKED] + packed, offset) ^ stored


def implied_salt(source: Source, size: int) -> tuple[int, int] | None:
    """For a file whose header is lost: its salt, and where its first sound record begins.

    Any head implies some salt. The right one is implied twice, or by a file's only record
    and by what is left of the header: otherwise nothing would check that record's metadata.
    """
    seen: dict[int | None, int] = {}
    offset = _next_magic(source, 0, size)
    while offset < size:
        packed, body_length, salt = _read_head(source, offset)
        alone = not seen and offset < 256 and offset + HEAD.size + len(packed) + body_length == size
        if salt is not None and (salt in seen or (alone and _left_in(source, offset, salt))):
            return salt, seen.get(salt, offset)
        seen[salt] = offset
        offset = _next_magic(source, offset + 1, size)
    return None


def _left_in(source: Source, stop: int, salt: int) -> bool:
    remains, stored = source.read(0, stop), salt.to_bytes(8, "big")  # as MessagePack has it
    return stored[:4] in remains or stored[4:] in remains


def scan(source: Source, start: int, stop: int, salt: int) -> Iterator[StoredRecord]:
    """Every record that has a valid head and ends by `stop`, whatever lies between them."""
    while start < stop:
        try:
            found = decode(source, start, salt, "")
        except DamagedError:
            found = None
        if found and found.end <= stop:
            yield found
            start = found.end
        else:
            start = _next_magic(source, start + 1, stop)


def _next_magic(source: Source, start: int, stop: int) -> int:
    step = 256
    while start < stop:
        if (at := source.read(start, step + len(MAGIC) - 1).find(MAGIC)) >= 0:
            return start + at
        start, step = start + step, min(step * 4, _SCAN_STEP)
    return stop
