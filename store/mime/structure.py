"""A message's tree of MIME parts, by byte offsets."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from store.mime.part import Part
from store.mime.scanner import End, Event, Scanner, Start

_CONTENT_FIELD = re.compile(rb"^content-.*+\n?(?:[ \t].*+\n?)*+", re.IGNORECASE | re.MULTILINE)


class Structure(NamedTuple):
    """One MIME entity: its header from `offset`, and its body from `body_offset` up to `end`."""

    offset: int
    body_offset: int
    end: int
    content_type: str
    encoding: str
    disposition: str | None
    fields: bytes
    """Its Content-* header fields, as received."""
    children: tuple["Structure", ...]

    def walk(self) -> Iterator["Structure"]:
        yield self
        for child in self.children:
            yield from child.walk()


def restore(stored: Any) -> Structure:
    """From the plain tuples that a cache gives back."""
    return Structure._make((*stored[:-1], tuple(map(restore, stored[-1]))))


def parse(chunks: Iterable[bytes]) -> Structure:
    found: list[Structure] = []
    stack: list[tuple[Part, list[Structure]]] = []
    size = 0

    def handle(events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Start):
                stack.append((event.part, []))
            elif isinstance(event, End):
                part, children = stack.pop()
                (stack[-1][1] if stack else found).append(_node(part, event.offset, children))

    scanner = Scanner()
    for chunk in chunks:
        size += len(chunk)
        handle(scanner.feed(chunk))
    handle(scanner.finish())
    # With a header past the scanner's limit there is no part at all.
    return found[0] if found else Structure(0, size, size, "text/plain", "7bit", None, b"", ())


def _node(part: Part, end: int, children: list[Structure]) -> Structure:
    place = (part.offset, part.body_offset, max(end, part.body_offset))
    fields = b"".join(_CONTENT_FIELD.findall(part.header))
    kind = (part.content_type, part.encoding, part.disposition)
    return Structure._make((*place, *kind, fields, tuple(children)))
