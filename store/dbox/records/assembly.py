"""Put a message together from its record and its attachments, one range at a time."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_128
from zstandard import ZstdCompressionDict

from store.dbox.records import dictionary
from store.dbox.records.record import Body, Record, Reference
from store.errors import DamagedError
from store.frames import Frames, chunks_of
from store.header import Source
from store.mime.lines import Stretch

OpenAttachment: TypeAlias = Callable[[str], Frames]
PIECE = 256 << 10


class _Segment(NamedTuple):
    start: int
    stop: int
    origin: int | Reference  # an offset in the record's frames, or an attachment


def _dictionary(record: Record, file: Source, where: str) -> ZstdCompressionDict | None:
    location = record.dictionary
    return dictionary.load(file, dictionary.Location(*location), where) if location else None


class Assembly:
    """An attachment is opened only when a read reaches it, and one at a time."""

    def __init__(self, record: Record, body: Body, attachment: OpenAttachment, where: str) -> None:
        self.record = record
        self._open = attachment
        self._where = where
        self._attachment: tuple[str, Frames] | None = None
        self._segments: list[_Segment] = []
        at = inline = 0
        for reference in record.references:
            self._segments.append(_Segment(at, reference.offset, inline))
            inline += reference.offset - at
            at = reference.offset + reference.length
            self._segments.append(_Segment(reference.offset, at, reference))
        self._segments.append(_Segment(at, record.content_size, inline))
        self._starts = [segment.start for segment in self._segments]
        inline += record.content_size - at
        primer = partial(_dictionary, record, body.source, where)
        self.inline = Frames(body.source, body.start, inline, record.digest, where, primer)
        self._digest = xxh3_128()
        self._digested = 0

    def piece(self, offset: int, size: int = PIECE) -> bytes:
        """Up to `size` bytes of the message, from one source. Empty only at its end.

        If all before them has been read, the last bytes come only once the digest is right.
        """
        prefix = self.record.prefix
        if offset < len(prefix):
            return prefix[offset : offset + size]
        if (offset := offset - len(prefix)) >= self.record.content_size:
            return b""
        start, stop, origin = self._segments[bisect_right(self._starts, offset) - 1]
        size = min(size, PIECE, stop - offset)
        if isinstance(origin, int):
            data = self.inline.read(origin + offset - start, size)
        else:
            data = self._from_attachment(origin, offset - start, size)
        if len(data) != size:
            raise DamagedError(f"an attachment of {self._where} has the wrong size")
        self._check(offset, data)
        return data

    def resume(self, earlier: "Assembly") -> None:
        """Go on verifying the digest where a reading of the same message left off."""
        self._digest, self._digested = earlier._digest, earlier._digested

    def content(self) -> Iterator[bytes]:
        """The message without its prefix."""
        offset = len(self.record.prefix)
        while piece := self.piece(offset):
            yield piece
            offset += len(piece)

    def outline(self) -> Iterator[bytes | Stretch]:
        """The whole message, but with no attachment opened."""
        yield self.record.prefix
        for start, stop, origin in self._segments:
            if isinstance(origin, int):
                yield from chunks_of(self.inline, origin, origin + stop - start, PIECE)
            else:
                yield origin.stretch

    def _from_attachment(self, reference: Reference, offset: int, size: int) -> bytes:
        if not self._attachment or self._attachment[0] != reference.link:
            self._attachment = (reference.link, self._open(reference.link))
        stored, layout = self._attachment[1], reference.layout
        if layout is None:
            return stored.read(offset, size)
        stride, unit_size = layout.unit
        first, skip = divmod(offset, stride)
        units = (skip + size + stride - 1) // stride
        text = layout.encode(stored.read(first * unit_size, units * unit_size))
        if len(text) < skip + size:
            text += layout.ending
        return text[skip : skip + size]

    def _check(self, offset: int, data: bytes) -> None:
        if offset <= self._digested < offset + len(data):
            self._digest.update(memoryview(data)[self._digested - offset :])
            self._digested = offset + len(data)
        complete = self._digested == self.record.content_size
        if complete and self._digest.digest() != self.record.digest:
            raise DamagedError(f"the message in {self._where} does not match its digest")
