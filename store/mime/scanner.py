"""Find a message's MIME parts by byte offset while it streams by (RFC 2046).

Malformed mail is never an error, and the events do not depend on how the input is cut, apart
from the sizes of the Body pieces. Past a limit, scanning stops and the rest is not looked at.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from store.mime.part import IDENTITY_ENCODINGS, Part, parse_part

MAX_DEPTH = 100
MAX_PARTS = 10_000
MAX_HEADER = 1 << 20
_MAX_DELIMITER = 1000
_BLANK_LINE = re.compile(rb"\n\r?\n")
_MESSAGES = ("message/rfc822", "message/global")


class Start(NamedTuple):
    part: Part
    leaf: bool


class Body(NamedTuple):
    """The next bytes of the leaf that is open."""

    data: bytes


class End(NamedTuple):
    """The innermost open part ends before this offset."""

    offset: int


Event: TypeAlias = Start | Body | End


class _Delimiter(NamedTuple):
    start: int  # at the line break before it, which belongs to it
    end: int
    level: int  # of its multipart in the stack of open parts
    closes: bool


class Scanner:
    def __init__(self) -> None:
        # The buffer keeps one byte before the position: every line then follows a line feed.
        self._buffer = b"\n"
        self._at = 1
        self._base = -1  # the message offset of the buffer's first byte
        self._open: list[Part] = []
        self._boundaries: dict[bytes, list[int]] = {}
        self._in_header = True
        self._in_leaf = False
        self._parts = 0
        self._stopped = False

    def feed(self, data: bytes) -> Iterator[Event]:
        self._base += self._at - 1
        self._buffer = self._buffer[self._at - 1 :] + data
        self._at = 1
        return self._scan(final=False)

    def finish(self) -> Iterator[Event]:
        yield from self._scan(final=True)
        yield from self._close(0, self._base + len(self._buffer))

    def _scan(self, final: bool) -> Iterator[Event]:
        while True:
            delimiter, stop = self._find_delimiter(final)
            while self._in_header:
                if not (start := self._read_header(stop, complete=final or bool(delimiter))):
                    break
                yield start
                if start.part.boundary:
                    delimiter, stop = self._find_delimiter(final)
            if self._in_header:
                return
            if self._stopped:
                self._at = len(self._buffer)
                return
            if self._in_leaf and stop > self._at:
                yield Body(self._buffer[self._at : stop])
            self._at = max(self._at, stop)
            if not delimiter:
                return
            yield from self._cross(delimiter)

    def _read_header(self, stop: int, complete: bool) -> Start | None:
        """Open the part whose header is next, if all of that is here."""
        # The line break at `stop` may be both a delimiter's and the header's blank line.
        limit = self._buffer.find(b"\n", stop) + 1 if complete else stop
        blank = _BLANK_LINE.search(self._buffer, self._at - 1, limit or stop)
        end = blank.end() if blank else max(stop, self._at)
        if end - self._at > MAX_HEADER or self._parts == MAX_PARTS or len(self._open) == MAX_DEPTH:
            self._in_header, self._stopped = False, True
            return None
        if not (blank or complete):
            return None
        digest = self._open and self._open[-1].content_type == "multipart/digest"
        default_type = "message/rfc822" if digest else "text/plain"
        part = parse_part(self._base + self._at, self._buffer[self._at : end], default_type)
        if part.boundary:
            self._boundaries.setdefault(part.boundary, []).append(len(self._open))
        self._open.append(part)
        self._at = end
        self._parts += 1
        self._in_header = part.content_type in _MESSAGES and part.encoding in IDENTITY_ENCODINGS
        self._in_leaf = not (self._in_header or part.boundary)
        return Start(part, self._in_leaf)

    def _find_delimiter(self, final: bool) -> tuple[_Delimiter | None, int]:
        """The next delimiter, and the position before which there is surely none."""
        buffer = self._buffer
        if not self._boundaries or self._stopped:
            return None, len(buffer)
        dash = self._at
        # One byte is found ten times faster than three, and base64 has no dash.
        while (dash := buffer.find(b"-", dash)) >= 0:
            if (feed := buffer.find(b"\n--", dash - 1)) < 0:
                break
            start = feed - 1 if buffer[feed - 1 : feed] == b"\r" else feed
            end = buffer.find(b"\n", feed + 3, feed + _MAX_DELIMITER) + 1
            if not end and len(buffer) < feed + _MAX_DELIMITER:
                if not final:
                    return None, start
                end = len(buffer)
            if end and (found := self._match(buffer[feed + 3 : end].rstrip(b" \t\r\n"))):
                return _Delimiter(start, end, *found), start
            dash = end or feed + 3
        return None, len(buffer) if final else len(buffer) - len(b"\r\n-")

    def _match(self, line: bytes) -> tuple[int, bool] | None:
        if line in self._boundaries:
            return self._boundaries[line][-1], False
        if line.endswith(b"--") and line[:-2] in self._boundaries:
            return self._boundaries[line[:-2]][-1], True
        return None

    def _cross(self, delimiter: _Delimiter) -> Iterator[Event]:
        yield from self._close(delimiter.level + 1, self._base + self._at)
        self._at = delimiter.end
        self._in_header, self._in_leaf = not delimiter.closes, False
        if delimiter.closes:
            self._forget_boundary(delimiter.level)  # the epilogue is just bytes

    def _close(self, depth: int, offset: int) -> Iterator[Event]:
        while len(self._open) > depth:
            self._forget_boundary(len(self._open) - 1)
            self._open.pop()
            yield End(offset)

    def _forget_boundary(self, level: int) -> None:
        boundary = self._open[level].boundary or b""
        levels = self._boundaries.get(boundary, [])
        if level in levels:
            levels.remove(level)
            if not levels:
                del self._boundaries[boundary]
