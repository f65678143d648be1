"""What a FETCH can ask for: the syntax of each data item, and its value for a message."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from lmtp_deliver.imap import bodystructure, sections
from lmtp_deliver.imap.encoding import astring, parenthesized
from lmtp_deliver.imap.envelope import envelope
from lmtp_deliver.imap.errors import BadError
from lmtp_deliver.imap.grammar import MAX_NUMBER, MONTHS, Parser
from lmtp_deliver.imap.sections import Extent, Section
from lmtp_deliver.imap.session import Session
from store import DamagedError, Message

_NAME = re.compile(rb"[A-Za-z][A-Za-z0-9.]*")
_SECTION = re.compile(
    # The part numbers, which end at the "]", or with a dot if a specifier follows.
    rb"((?:[1-9]\d{0,8}\.)*[1-9]\d{0,8}(?:(?=\])|\.(?!\])))?"
    # The specifier. MIME is allowed only after a part number.
    rb"(HEADER\.FIELDS\.NOT|HEADER\.FIELDS|HEADER|TEXT|(?<=\.)MIME)?",
    re.IGNORECASE,
)
_MACROS = {
    b"FAST": (b"FLAGS", b"INTERNALDATE", b"RFC822.SIZE"),
    b"ALL": (b"FLAGS", b"INTERNALDATE", b"RFC822.SIZE", b"ENVELOPE"),
    b"FULL": (b"FLAGS", b"INTERNALDATE", b"RFC822.SIZE", b"ENVELOPE", b"BODY"),
}
_RFC822_SECTIONS = {
    b"RFC822": Section(),
    b"RFC822.HEADER": Section(specifier=b"HEADER"),
    b"RFC822.TEXT": Section(specifier=b"TEXT"),
}
_STREAM_ABOVE_BYTES = 64 << 10
_NO_LIMIT = 1 << 63


class StreamedLiteral(NamedTuple):
    """An item whose literal is read only when it is sent."""

    head: bytes
    """The item's name, and the line that announces the literal."""
    chunks: Callable[[], Iterator[bytes]]


class Item(NamedTuple):
    """One data item that a FETCH asks for."""

    key: bytes
    """Items with the same key give the same response, so only one of them is sent."""
    render: Callable[[Message], bytes | StreamedLiteral]
    """Returns the item's name and its value for a message."""
    sets_seen: bool = False


def parse(parser: Parser, session: Session) -> list[Item]:
    """Read the items of a FETCH, which come as a list, a macro or a single item."""
    if parser.next_is(b"("):
        return parser.parenthesized(lambda: _parse_item(parser, session))
    for macro, names in _MACROS.items():
        if parser.accept(macro):
            return [by_name(name, session) for name in names]
    return [_parse_item(parser, session)]


def by_name(name: bytes, session: Session) -> Item:
    """Return an item that has no section, such as UID or ENVELOPE."""
    render = session.view.flags_item if name == b"FLAGS" else _RENDERERS.get(name)
    if not render:
        raise BadError(f"{name.decode()} is not a FETCH item")
    return Item(name, render)


def _parse_item(parser: Parser, session: Session) -> Item:
    name = parser.match(_NAME, "a FETCH item")[0].upper()
    if name in _RFC822_SECTIONS:
        render = partial(_render_section, session, name, _RFC822_SECTIONS[name], 0, MAX_NUMBER)
        return Item(name, render, sets_seen=name != b"RFC822.HEADER")
    if name in (b"BODY", b"BODY.PEEK") and parser.accept(b"["):
        return _parse_body_section(parser, session, sets_seen=name == b"BODY")
    return by_name(name, session)


def _parse_body_section(parser: Parser, session: Session, *, sets_seen: bool) -> Item:
    """Read the rest of BODY[section]<skip.limit>, from after the opening bracket."""
    dotted_path, specifier = parser.match(_SECTION, "a section").groups(b"")
    specifier = specifier.upper()
    path = tuple(int(number) for number in dotted_path.split(b".") if number)
    label = b"BODY[" + dotted_path + specifier
    field_names = []
    if b"FIELDS" in specifier:
        field_names = parser.space().parenthesized(parser.astring)
        label += b" " + parenthesized(astring(name.upper()) for name in field_names)
    parser.expect(b"]")
    label += b"]"

    skip = 0
    limit = _NO_LIMIT
    if parser.accept(b"<"):
        skip = parser.number()
        limit = parser.expect(b".").number(minimum=1)
        parser.expect(b">")
        label += b"<%d>" % skip

    section = Section(path, specifier, tuple(field_names))
    render = partial(_render_section, session, label, section, skip, limit)
    return Item(b"%s %d" % (label, limit), render, sets_seen)


def _render_section(
    session: Session, label: bytes, section: Section, skip: int, limit: int, message: Message
) -> bytes | StreamedLiteral:
    """Return the label, and a literal of at most `limit` bytes that starts `skip` bytes in."""
    is_whole_message = not (section.path or section.specifier)
    if is_whole_message and message.size <= _STREAM_ABOVE_BYTES:
        data = message.read()
        if len(data) != message.crlf_size:
            data = sections.with_crlf(data)
    else:
        found = sections.find(message, section)
        if isinstance(found, Extent):
            size = min(limit, found.crlf_size - skip)
            return _stream_section(session, label, section, skip, size, message)
        if len(found) > _STREAM_ABOVE_BYTES:
            size = min(limit, len(found) - skip)
            return _stream_section(session, label, section, skip, size, message)
        data = found
    data = data[skip : skip + limit]
    return b"%s {%d}\r\n%s" % (label, len(data), data)


def _stream_section(
    session: Session, label: bytes, section: Section, skip: int, size: int, message: Message
) -> StreamedLiteral:
    size = max(size, 0)  # A partial fetch may start beyond the end.

    def chunks() -> Iterator[bytes]:
        # Find the section again, so that a response holds only one large section at a time.
        found = sections.find(message, section)
        if isinstance(found, bytes):
            return iter([found[skip : skip + size]])
        converted = sections.read_with_crlf(message, found, skip, size, session.bookmark)
        return _require_size(size, converted, message)

    return StreamedLiteral(b"%s {%d}\r\n" % (label, size), chunks)


def _require_size(size: int, chunks: Iterator[bytes], message: Message) -> Iterator[bytes]:
    """Yield the chunks, and then raise DamagedError unless they came to `size` bytes.

    After a literal of another size than was announced, the client would take mail for responses.
    """
    remaining = size
    for chunk in chunks:
        remaining -= len(chunk)
        yield chunk
    if remaining:
        raise DamagedError(f"{message!r} is shorter than its index says")


def _internal_date(message: Message) -> bytes:
    time = message.received
    day = b"%02d-%s-%04d" % (time.day, MONTHS[time.month - 1], time.year)
    return b'INTERNALDATE "%s %02d:%02d:%02d +0000"' % (day, time.hour, time.minute, time.second)


def _envelope(message: Message) -> bytes:
    return envelope(message.header_block())


def _body_structure(message: Message, *, extended: bool) -> bytes:
    with message.open() as file:
        header_of = partial(sections.header_of, file)
        return bodystructure.describe(message.structure(), header_of, extended)


# Raise this whenever ENVELOPE, BODY or BODYSTRUCTURE would come out differently for some message.
# Otherwise the old answers stay in the store's cache.
_CACHE_VERSION = 1


def _cached(name: str, compute: Callable[[Message], bytes]) -> Callable[[Message], bytes]:
    """Return a renderer that keeps the computed value in the store's cache."""
    cache_key = f"imap {name} {_CACHE_VERSION}"
    label = f"{name} ".encode()
    return lambda message: label + message.derived(cache_key, compute)


_RENDERERS: dict[bytes, Callable[[Message], bytes]] = {
    b"UID": lambda message: b"UID %d" % message.uid,
    b"MODSEQ": lambda message: b"MODSEQ (%d)" % message.modseq,
    b"RFC822.SIZE": lambda message: b"RFC822.SIZE %d" % message.crlf_size,
    b"INTERNALDATE": _internal_date,
    b"ENVELOPE": _cached("ENVELOPE", _envelope),
    b"BODY": _cached("BODY", partial(_body_structure, extended=False)),
    b"BODYSTRUCTURE": _cached("BODYSTRUCTURE", partial(_body_structure, extended=True)),
}
