"""A message on its way in: kept as received, and parsed, hashed and compressed once."""

from collections.abc import Iterator
from functools import cached_property, partial

from xxhash import xxh3_128

from store import frames
from store.attachments.blob import Content
from store.dbox.records.record import Body, Reference
from store.dbox.volumes.roots import Roots
from store.errors import InvalidError
from store.mime import base64run, lines
from store.mime.lines import Stretch
from store.mime.scanner import MAX_HEADER
from store.mime.signatures import DkimResult, header_of
from store.mime.splitter import Cut, SplitRule, Splitter, size_rule
from store.spool import MEMORY_LIMIT, Spool

_FEED_AT_LEAST = 64 << 10  # The splitter costs less for each byte when it gets large pieces.
_STEP = 256 << 10
_USUAL_HEADER = 16 << 10


class IncomingMessage:
    """Call write() any number of times, and then finish(). Nothing here is durable."""

    def __init__(self, roots: Roots, rule: SplitRule | None) -> None:
        self.spool = Spool(f"{roots.data}/spool")
        self.cuts: list[Cut] = []
        """The ranges that leave the record, and are stored as attachments."""
        self.is_checked = False
        """Whether the DKIM round-trip check has run."""
        self.fell_back = False
        """Whether it has failed that check, and is therefore stored whole."""
        self.dkim: tuple[DkimResult, ...] = ()
        self.reserved_guid: bytes | None = None
        """The GUID that the next copy is to get."""
        self._roots = roots
        self._rule = rule
        self._hash = xxh3_128()
        self._fed = 0
        self._is_finished = False
        self._compressed: Spool | None = None
        self._stretches: dict[Cut, Stretch] = {}
        self._bare_line_feeds: int | None = None

    @property
    def size(self) -> int:
        """The number of bytes so far."""
        return self.spool.size

    @property
    def digest(self) -> bytes:
        """The checksum of the bytes so far, against which every read is verified."""
        return self._hash.digest()

    def write(self, data: bytes) -> None:
        """Take the next piece of the message."""
        if self._is_finished and data:
            raise InvalidError("this message has ended")
        spills_now = self.spool.size <= MEMORY_LIMIT < self.spool.size + len(data)
        if spills_now:
            self._roots.verify()  # The spool file must not fill the disk below a mount point.
        self.spool.write(data)
        self._hash.update(data)
        if self.spool.size - self._fed >= _FEED_AT_LEAST:
            self._feed_splitter()

    def finish(self) -> None:
        """End the message, and find the last of its cuts. Calling it again does nothing."""
        options = self._roots.options
        smallest = min(options.min_size, options.text_min_size)
        may_split = self._rule or self.spool.size >= smallest  # Most mail needs no parsing at all.
        if may_split and not self._is_finished:
            self._feed_splitter()
            self.cuts += self._splitter.finish()
        self._is_finished = True

    @cached_property
    def _splitter(self) -> Splitter:
        options = self._roots.options
        rule = self._rule or size_rule(options.min_size, options.text_min_size)
        return Splitter(rule, options.min_size, self._roots.attachments.salt)

    def _feed_splitter(self) -> None:
        for piece in frames.chunks_of(self.spool, self._fed, self.spool.size, _STEP):
            self.cuts += self._splitter.feed(piece)
        self._fed = self.spool.size

    @cached_property
    def header(self) -> bytes:
        """The header block, or as much of it as the splitter would look at."""
        for size in (_USUAL_HEADER, MAX_HEADER):
            start = self.spool.read(0, size)
            if header := header_of(start):
                return header
        return start

    def fall_back_to_whole(self) -> None:
        """Drop the cuts, so that all of the message stays in its record."""
        self.fell_back = True
        self.cuts = []
        self._drop_compressed()

    def contents(self) -> list[Content]:
        """Return what is to be stored as an attachment for each cut."""
        salt = self._splitter.salt
        return [Content(cut.hash, cut.size, partial(self._content, cut), salt) for cut in self.cuts]

    def _content(self, cut: Cut) -> Iterator[bytes]:
        if cut in self._splitter.decoded:
            return iter(self._splitter.decoded[cut])
        stop = cut.offset + cut.length
        if cut.layout is None:
            return frames.chunks_of(self.spool, cut.offset, stop, _STEP)
        # Base64 can be decoded piece by piece only if each piece is a whole number of units.
        encoded_unit, _ = cut.layout.unit
        step = encoded_unit * max(_STEP // encoded_unit, 1)
        return map(base64run.decode, frames.chunks_of(self.spool, cut.offset, stop, step))

    def references(self, links: list[str]) -> tuple[Reference, ...]:
        """Return what a record says about its attachments, given one link for each cut."""
        if not links:
            return ()
        return tuple(self._reference(*pair) for pair in zip(self.cuts, links, strict=True))

    def _reference(self, cut: Cut, link: str) -> Reference:
        width, ending = cut.layout or (0, b"")
        _, line_count, bare = self._stretch(cut)
        return Reference(cut.offset, cut.length, width, ending, link, line_count, bare)

    def _stretch(self, cut: Cut) -> Stretch:
        """A cut's lines can be counted alone, since no cut parts a CR from its LF."""
        if cut.layout:
            return cut.layout.stretch(cut.length)
        if cut not in self._stretches:
            self._stretches[cut] = lines.measure(self._content(cut))
        return self._stretches[cut]

    def count_bare_line_feeds(self, prefix: bytes) -> int:
        """Count the line feeds with no CR before them, in a copy that begins with this prefix."""
        if self._bare_line_feeds is None:
            if self.cuts or self.spool.size > _STEP:
                self._bare_line_feeds = lines.measure(self._outline()).bare
            else:
                self._bare_line_feeds = lines.count_bare_line_feeds(self.spool.read(0, _STEP))
        count = self._bare_line_feeds + lines.count_bare_line_feeds(prefix)
        if prefix.endswith(b"\r") and self.spool.read(0, 1) == b"\n":
            count -= 1  # The prefix gives the message's first line feed its CR.
        return count

    def body(self) -> Body:
        """Return the compressed frames of all that stays in the record. They are made once."""
        if self._compressed is None:
            compressed = Spool(f"{self._roots.data}/spool")
            for frame in frames.encode(self._kept(), self.digest, self._roots.options.compression):
                compressed.write(frame)
            self._compressed = compressed
        return Body(self._compressed, 0, self._compressed.size)

    def _kept(self) -> Iterator[bytes]:
        if not self.cuts:
            return frames.chunks_of(self.spool, 0, self.spool.size)
        return (piece for piece in self._outline() if isinstance(piece, bytes))

    def _outline(self) -> Iterator[bytes | Stretch]:
        """The message, with only the size and line counts of each cut in its place."""
        offset = 0
        for cut in self.cuts:
            yield from frames.chunks_of(self.spool, offset, cut.offset)
            yield self._stretch(cut)
            offset = cut.offset + cut.length
        yield from frames.chunks_of(self.spool, offset, self.spool.size)

    def _drop_compressed(self) -> None:
        if self._compressed is not None:
            self._compressed.close()
            self._compressed = None

    def close(self) -> None:
        """Free the memory and the spool files."""
        self._drop_compressed()
        self.spool.close()
