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
from store.mime.signatures import header_of
from store.mime.splitter import Cut, SplitRule, Splitter, size_rule
from store.spool import MEMORY_LIMIT, Spool

_FEED_AT_LEAST, _STEP = 64 << 10, 256 << 10


class IncomingMessage:
    def __init__(self, roots: Roots, rule: SplitRule | None) -> None:
        self._roots = roots
        self._rule = rule
        self.spool = Spool(f"{roots.data}/spool")
        self.cuts: list[Cut] = []
        self._hash = xxh3_128()
        self._fed = 0
        self._is_finished = False
        self._body: tuple[Body, Spool] | None = None
        self._stretches: dict[Cut, Stretch] = {}
        self._bare: int | None = None

    @cached_property
    def _splitter(self) -> Splitter:
        options = self._roots.options
        rule = self._rule or size_rule(options.min_size, options.text_min_size)
        return Splitter(rule, options.min_size, self._roots.attachments.salt)

    def write(self, data: bytes) -> None:
        if self._is_finished and data:
            raise InvalidError("this message has ended")
        if self.spool.size <= MEMORY_LIMIT < self.spool.size + len(data):
            self._roots.verify()  # or the spool file might fill the disk under a mount point
        self.spool.write(data)
        self._hash.update(data)
        if self.spool.size - self._fed >= _FEED_AT_LEAST:
            self._feed()

    def _feed(self) -> None:
        for piece in frames.chunks_of(self.spool, self._fed, self.spool.size, _STEP):
            self.cuts += self._splitter.feed(piece)
        self._fed = self.spool.size

    def finish(self) -> None:
        options = self._roots.options
        smallest = min(options.min_size, options.text_min_size)
        may_split = self._rule or self.spool.size >= smallest  # most mail needs no parsing at all
        if may_split and not self._is_finished:
            self._feed()
            self.cuts += self._splitter.finish()
        self._is_finished = True

    @property
    def digest(self) -> bytes:
        return self._hash.digest()

    @cached_property
    def header(self) -> bytes:
        """The header block, or as much of it as the splitter would look at."""
        for size in (16 << 10, MAX_HEADER):
            if found := header_of(start := self.spool.read(0, size)):
                return found
        return start

    def keep_whole(self) -> None:
        self.cuts = []
        self._drop_body()

    def contents(self) -> list[Content]:
        salt = self._splitter.salt
        return [Content(cut.hash, cut.size, partial(self._content, cut), salt) for cut in self.cuts]

    def _content(self, cut: Cut) -> Iterator[bytes]:
        if cut in self._splitter.decoded:
            return iter(self._splitter.decoded[cut])
        stop = cut.offset + cut.length
        if cut.layout is None:
            return frames.chunks_of(self.spool, cut.offset, stop, _STEP)
        stride = cut.layout.unit[0]
        step = stride * max(_STEP // stride, 1)
        return map(base64run.decode, frames.chunks_of(self.spool, cut.offset, stop, step))

    def references(self, links: list[str]) -> tuple[Reference, ...]:
        return tuple(
            Reference(
                cut.offset, cut.length, *(cut.layout or (0, b"")), link, *self._stretch(cut)[1:]
            )
            for cut, link in zip(self.cuts, links, strict=True)
        )

    def _stretch(self, cut: Cut) -> Stretch:
        """No cut begins or ends between a CR and its LF."""
        if cut.layout:
            return cut.layout.stretch(cut.length)
        if cut not in self._stretches:
            self._stretches[cut] = lines.measure(self._content(cut))
        return self._stretches[cut]

    def bare(self, prefix: bytes) -> int:
        """The line feeds with no CR before them, in a copy with this prefix."""
        if self._bare is None:
            if self.cuts or self.spool.size > _STEP:
                self._bare = lines.measure(self._outline()).bare
            else:  # most mail
                self._bare = lines.bare_in(self.spool.read(0, _STEP))
        joined = prefix.endswith(b"\r") and self.spool.read(0, 1) == b"\n"
        return self._bare + lines.bare_in(prefix) - joined

    def body(self) -> Body:
        """The frames of all that stays in the record."""
        if not self._body:
            packed = Spool(f"{self._roots.data}/spool")
            for frame in frames.encode(self._kept(), self.digest, self._roots.options.compression):
                packed.write(frame)
            self._body = (Body(packed, 0, packed.size), packed)
        return self._body[0]

    def _kept(self) -> Iterator[bytes]:
        if not self.cuts:
            return frames.chunks_of(self.spool, 0, self.spool.size)
        return (piece for piece in self._outline() if isinstance(piece, bytes))

    def _outline(self) -> Iterator[bytes | Stretch]:
        at = 0
        for cut in self.cuts:
            yield from frames.chunks_of(self.spool, at, cut.offset)
            yield self._stretch(cut)
            at = cut.offset + cut.length
        yield from frames.chunks_of(self.spool, at, self.spool.size)

    def _drop_body(self) -> None:
        if self._body:
            self._body[1].close()
            self._body = None

    def close(self) -> None:
        self._drop_body()
        self.spool.close()
