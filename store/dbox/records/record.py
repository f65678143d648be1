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
_CHECKSUM_SIZE = 8
_CHECKED_SIZE = HEAD.size - _CHECKSUM_SIZE  # The checksum covers the head up to itself.
_MAX_METADATA = 1 << 26
_MAX_READ = 1 << 20
_FIRST_SCAN_READ = 256
_FIRST_RECORD_WITHIN = 256  # A file's header is shorter than this.
INSTANCE_SIZE = 8


class Reference(NamedTuple):
    """A range of the content that an attachment gives back."""

    offset: int
    length: int
    width: int
    """The length of its base64 lines, or 0 if the attachment holds the range as it is."""
    ending: bytes
    """The line ending between those lines."""
    link: str
    """This message's own reference to the attachment."""
    lines: int = 0
    """The line feeds in the range."""
    bare: int = 0
    """Those of them that have no CR before them."""

    @property
    def stretch(self) -> Stretch:
        """What the MIME parser needs to know of the range, in place of its bytes."""
        return Stretch(self.length, self.lines, self.bare)

    @property
    def layout(self) -> Layout | None:
        """How to encode the attachment as base64 again, or None if it was not decoded."""
        return Layout(self.width, self.ending) if self.width else None


@dataclass(slots=True, kw_only=True)
class Record:
    """A record's metadata. The message is `prefix`, and then the content.

    A field's position here is its key on disk, so new ones go just before `unknown`. Fields at
    their defaults are not stored.
    """

    guid: bytes = b""
    received: int = 0
    saved: int = 0
    mailbox: str = "INBOX"
    """The mailbox that it was first saved to, for a rebuild without indexes."""
    content_size: int = 0
    digest: bytes = b""
    """The XXH3-128 of the content."""
    prefix: bytes = b""
    """The delivery headers of this copy."""
    references: tuple[Reference, ...] = ()
    own_instance: bytes = b""
    """Empty if the instance is the start of the GUID."""
    dictionary: tuple[Any, ...] = ()
    """A dictionary.Location in the same file, if the frames need one."""
    dkim: tuple[tuple[str, str, str], ...] = ()
    fell_back: bool = False
    """The message failed the round-trip check, and was stored whole."""
    tombstones: tuple[bytes, ...] = ()
    """Instances that are expunged. A record with these holds no message."""
    bare: int = 0
    """The line feeds of the message that have no CR before them."""
    notes: tuple[Any, ...] = ()
    """Each is a note.Note. A record with these holds no message either."""
    unknown: dict[int, Any] = field(default_factory=dict)
    """Keys that a later release has added. They are carried along unread."""

    @property
    def instance(self) -> bytes:
        """The id of this stored message. A clone has the same GUID, and an instance of its own."""
        return self.own_instance or self.guid[:INSTANCE_SIZE]

    @property
    def is_message(self) -> bool:
        """Whether the record holds a message, and not tombstones or notes."""
        return not (self.tombstones or self.notes)

    @property
    def size(self) -> int:
        """The size of the whole message, with its prefix."""
        return len(self.prefix) + self.content_size

    @property
    def links(self) -> list[str]:
        """The link of each of its attachments, in order."""
        return [reference.link for reference in self.references]


_STORED_FIELDS = [spec for spec in fields(Record) if spec.name != "unknown"]
_KEYS_AND_DEFAULTS = [(key, spec.name, spec.default) for key, spec in enumerate(_STORED_FIELDS)]
_FIELD_NAMES = {key: spec.name for key, spec in enumerate(_STORED_FIELDS)}
KEY = {name: key for key, name in _FIELD_NAMES.items()}
"""The key on disk of each field of Record."""


class Body(NamedTuple):
    """Where a record's frames are."""

    source: Source
    start: int
    length: int


class _EmptySource:
    def read(self, offset: int, size: int) -> bytes:
        """Return no bytes, whatever is asked for."""
        return b""


NO_BODY = Body(_EmptySource(), 0, 0)


class StoredRecord(NamedTuple):
    """A record as it was found in a file, with the offset of its head."""

    record: Record
    offset: int
    body: Body

    @property
    def end(self) -> int:
        """The offset just after the record."""
        return self.body.start + self.body.length


def metadata(record: Record) -> bytes:
    """Return the record's metadata as it is stored. Raises InvalidError if it is too large."""
    values = {}
    for key, name, default in _KEYS_AND_DEFAULTS:
        value = getattr(record, name)
        if value != default:
            values[key] = value
    packed = header.pack(values | record.unknown)
    if len(packed) > _MAX_METADATA:
        raise InvalidError("a message's prefix must be well under 64 MiB")
    return packed


def encode(packed: bytes, body: Body, offset: int, salt: int) -> Iterable[bytes]:
    """Yield the record with this packed metadata, valid only at this offset and with this salt.

    Head and metadata are joined to the first piece of the body, so a small record is one write.
    """
    checked = HEAD.pack(MAGIC, len(packed), body.length, 0)[:_CHECKED_SIZE]
    salted = checksum(checked + packed, offset) ^ salt
    before_body = checked + salted.to_bytes(_CHECKSUM_SIZE, "little") + packed
    for start in range(0, body.length or 1, _MAX_READ):  # An empty body needs one round too.
        wanted = min(_MAX_READ, body.length - start)
        piece = body.source.read(body.start + start, wanted)
        if len(piece) < wanted:
            raise DamagedError("a record is cut short")
        yield before_body + piece
        before_body = b""


def decode(source: Source, offset: int, salt: int, where: str) -> StoredRecord:
    """Return the record at this offset, with its body unread.

    Raises DamagedError, which names `where`, unless head and metadata are sound.
    """
    packed, body_length, found_salt = _read_head(source, offset)
    if found_salt != salt:
        raise DamagedError(f"checksum mismatch in {where} at {offset}")
    values = header.unpack(packed)
    known = {}
    unknown = {}
    for key, value in values.items():
        if key in _FIELD_NAMES:
            known[_FIELD_NAMES[key]] = value
        else:
            unknown[key] = value
    if "references" in known:
        known["references"] = tuple(map(Reference._make, known["references"]))
    body = Body(source, offset + HEAD.size + len(packed), body_length)
    return StoredRecord(Record(**known, unknown=unknown), offset, body)


def split(stored: bytes, offset: int, salt: int) -> tuple[dict[int, Any], bytes]:
    """Return the metadata, by KEY, and the body of a record that is in memory.

    This is a short cut that builds no Record.
    """
    _, length, _, expected = HEAD.unpack_from(stored)
    packed = stored[HEAD.size : HEAD.size + length]
    if checksum(stored[:_CHECKED_SIZE] + packed, offset) ^ expected != salt:
        raise DamagedError("checksum mismatch")
    return header.unpack(packed), stored[HEAD.size + length :]


def _read_head(source: Source, offset: int) -> tuple[bytes, int, int | None]:
    """Return the metadata, the body's length, and the salt under which the checksum would hold.

    The salt is None if no head is at this offset.
    """
    head = source.read(offset, HEAD.size)
    if len(head) < HEAD.size:
        return b"", 0, None
    magic, length, body_length, stored = HEAD.unpack(head)
    if magic != MAGIC or length > _MAX_METADATA:
        return b"", 0, None
    packed = source.read(offset + HEAD.size, length)
    return packed, body_length, checksum(head[:_CHECKED_SIZE] + packed, offset) ^ stored


def implied_salt(source: Source, size: int) -> tuple[int, int] | None:
    """Return the salt of a file whose header is lost, and where its first sound record begins.

    Any head implies some salt. The right one is implied twice, or else by a file's only record and
    by what is left of the header: otherwise nothing would check that record's metadata. Return None
    if no salt is borne out in either way.
    """
    offset_by_salt: dict[int | None, int] = {}
    offset = _next_magic(source, 0, size)
    while offset < size:
        packed, body_length, salt = _read_head(source, offset)
        if salt is not None:
            if salt in offset_by_salt:
                return salt, offset_by_salt[salt]
            end = offset + HEAD.size + len(packed) + body_length
            is_only_record = not offset_by_salt and offset < _FIRST_RECORD_WITHIN and end == size
            if is_only_record and _is_salt_in_header(source, offset, salt):
                return salt, offset
        offset_by_salt[salt] = offset
        offset = _next_magic(source, offset + 1, size)
    return None


def _is_salt_in_header(source: Source, header_size: int, salt: int) -> bool:
    """Whether either half of the salt is still in the damaged header."""
    remains = source.read(0, header_size)
    stored = salt.to_bytes(8, "big")  # MessagePack's integers are big-endian.
    return stored[:4] in remains or stored[4:] in remains


def scan(source: Source, start: int, stop: int, salt: int) -> Iterator[StoredRecord]:
    """Yield every record that has a valid head and ends by `stop`, whatever lies between them."""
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
    """Return the offset of the next MAGIC, or at least `stop` if none begins before that."""
    step = _FIRST_SCAN_READ
    while start < stop:
        block = source.read(start, step + len(MAGIC) - 1)  # MAGIC may straddle two steps.
        position = block.find(MAGIC)
        if position >= 0:
            return start + position
        start += step
        step = min(step * 4, _MAX_READ)
    return stop
