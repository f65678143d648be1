"""Find a message's MIME parts by byte offset while it streams by (RFC 2046).

Malformed mail is never an error. The events do not depend on how the input is divided into chunks,
apart from the sizes of the Body pieces. At MAX_DEPTH, MAX_PARTS or MAX_HEADER scanning stops, and
the open parts last to the end of the message.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from store.mime.part import IDENTITY_ENCODINGS, Part, parse_part

MAX_DEPTH = 100
MAX_PARTS = 10_000
MAX_HEADER = 1 << 20
_MAX_DELIMITER_LINE = 1000
_BLANK_LINE = re.compile(rb"\n\r?\n")
_MESSAGE_TYPES = ("message/rfc822", "message/global")


class Start(NamedTuple):
    """A part begins. If it is a leaf, which has no parts inside it, Body events follow."""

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
    """A boundary line, by its positions in the buffer."""

    start: int
    """The line break before the dashes, which belongs to the delimiter (RFC 2046 5.1.1)."""
    end: int
    level: int
    """The place of its multipart in the stack of open parts."""
    closes: bool
    """Whether this is the close delimiter, --BOUNDARY--."""


class Scanner:
    """Turns the chunks of one message into Start, Body and End events."""

    def __init__(self) -> None:
        # The buffer keeps one byte before the position: every line then follows a line feed.
        self._buffer = b"\n"
        self._position = 1
        self._buffer_offset = -1
        """The offset in the message of the buffer's first byte."""
        self._open_parts: list[Part] = []
        """The parts that have started and not ended, outermost first."""
        self._boundaries: dict[bytes, list[int]] = {}
        """For each boundary in force, the places in `_open_parts` of the multiparts that use it."""
        self._in_header = True
        self._in_leaf = False
        self._part_count = 0
        self._stopped = False

    def feed(self, data: bytes) -> Iterator[Event]:
        """Take the next chunk, and yield its events. Consume them all before the next call."""
        self._buffer_offset += self._position - 1
        self._buffer = self._buffer[self._position - 1 :] + data
        self._position = 1
        return self._scan(final=False)

    def finish(self) -> Iterator[Event]:
        """Yield the remaining events, with an End for each part that is still open."""
        yield from self._scan(final=True)
        yield from self._close_parts(0, self._buffer_offset + len(self._buffer))

    def _scan(self, final: bool) -> Iterator[Event]:
        """Yield events until more input is needed. Each turn goes as far as one delimiter."""
        while True:
            delimiter, stop = self._find_delimiter(final)
            while self._in_header:
                start = self._read_header(stop, complete=final or bool(delimiter))
                if not start:
                    break
                yield start
                if start.part.boundary:  # The new boundary may occur before the one found above.
                    delimiter, stop = self._find_delimiter(final)
            if self._in_header:
                return
            if self._stopped:
                self._position = len(self._buffer)
                return
            if self._in_leaf and stop > self._position:
                yield Body(self._buffer[self._position : stop])
            self._position = max(self._position, stop)
            if not delimiter:
                return
            yield from self._pass_delimiter(delimiter)

    def _read_header(self, stop: int, complete: bool) -> Start | None:
        """Open the part whose header is next. Return None if it is incomplete, or at a limit.

        `complete` says that the part ends at `stop`, so its header does too, blank line or not.
        """
        search_end = stop
        if complete:
            # The line break at `stop` may be both a delimiter's and the header's blank line.
            line_feed = self._buffer.find(b"\n", stop)
            if line_feed >= 0:
                search_end = line_feed + 1
        blank_line = _BLANK_LINE.search(self._buffer, self._position - 1, search_end)
        end = blank_line.end() if blank_line else max(stop, self._position)
        depth = len(self._open_parts)
        if end - self._position > MAX_HEADER or self._part_count == MAX_PARTS or depth == MAX_DEPTH:
            self._in_header = False
            self._stopped = True
            return None
        if not (blank_line or complete):
            return None

        in_digest = depth > 0 and self._open_parts[-1].content_type == "multipart/digest"
        default_type = "message/rfc822" if in_digest else "text/plain"  # RFC 2046 5.1.5
        header = self._buffer[self._position : end]
        part = parse_part(self._buffer_offset + self._position, header, default_type)
        if part.boundary:
            self._boundaries.setdefault(part.boundary, []).append(depth)
        self._open_parts.append(part)
        self._position = end
        self._part_count += 1
        # The body of an embedded message begins with another header, unless it is encoded.
        is_message = part.content_type in _MESSAGE_TYPES
        self._in_header = is_message and part.encoding in IDENTITY_ENCODINGS
        self._in_leaf = not (self._in_header or part.boundary)
        return Start(part, self._in_leaf)

    def _find_delimiter(self, final: bool) -> tuple[_Delimiter | None, int]:
        """Return the next delimiter, if any, and the position before which there is surely none."""
        buffer = self._buffer
        if not self._boundaries or self._stopped:
            return None, len(buffer)
        search_from = self._position
        while True:
            # One byte is found ten times faster than three, and base64 has no dash.
            dash = buffer.find(b"-", search_from)
            if dash < 0:
                break
            line_feed = buffer.find(b"\n--", dash - 1)
            if line_feed < 0:
                break
            start = line_feed - 1 if buffer[line_feed - 1 : line_feed] == b"\r" else line_feed
            after_dashes = line_feed + 3
            line_limit = line_feed + _MAX_DELIMITER_LINE
            next_line_feed = buffer.find(b"\n", after_dashes, line_limit)
            if next_line_feed >= 0:
                end = next_line_feed + 1
            elif len(buffer) >= line_limit:  # The line is too long to be a delimiter.
                search_from = after_dashes
                continue
            elif final:
                end = len(buffer)
            else:  # The rest of the line has yet to arrive.
                return None, start
            if match := self._match_boundary(buffer[after_dashes:end].rstrip(b" \t\r\n")):
                level, closes = match
                return _Delimiter(start, end, level, closes), start
            search_from = end
        if final:
            return None, len(buffer)
        # The last bytes may be the beginning of a delimiter that the next chunk completes.
        return None, len(buffer) - len(b"\r\n-")

    def _match_boundary(self, line: bytes) -> tuple[int, bool] | None:
        """Return the level of the innermost multipart with this boundary, and whether it closes."""
        if line in self._boundaries:
            return self._boundaries[line][-1], False
        if line.endswith(b"--") and line[:-2] in self._boundaries:
            return self._boundaries[line[:-2]][-1], True
        return None

    def _pass_delimiter(self, delimiter: _Delimiter) -> Iterator[Event]:
        """End every part inside the delimiter's multipart, and move past the delimiter."""
        yield from self._close_parts(delimiter.level + 1, self._buffer_offset + self._position)
        self._position = delimiter.end
        self._in_header = not delimiter.closes
        self._in_leaf = False
        if delimiter.closes:
            self._forget_boundary(delimiter.level)  # The boundary means nothing in the epilogue.

    def _close_parts(self, depth: int, offset: int) -> Iterator[Event]:
        """End the innermost parts at this offset, until only `depth` parts are open."""
        while len(self._open_parts) > depth:
            self._forget_boundary(len(self._open_parts) - 1)
            self._open_parts.pop()
            yield End(offset)

    def _forget_boundary(self, level: int) -> None:
        boundary = self._open_parts[level].boundary or b""
        levels = self._boundaries.get(boundary, [])
        if level in levels:
            levels.remove(level)
            if not levels:
                del self._boundaries[boundary]
