"""The sections of a message without their transfer encodings, for BINARY (RFC 3516).

A large base64 part is stored decoded, and is sent straight from its attachment. In a section that
holds whole parts, each encoded one is decoded, and its header then says "binary", as in Dovecot.
"""

import io
import re
from collections.abc import Iterator
from functools import partial

from lmtp_deliver.imap import sections
from lmtp_deliver.imap.errors import NoError
from lmtp_deliver.imap.sections import Section
from lmtp_deliver.text import bodies
from store import Message, Structure

_CHUNK_BYTES = 256 << 10
_ENCODED = ("base64", "quoted-printable")
_KNOWN_ENCODINGS = (*_ENCODED, "7bit", "8bit", "binary")
ENCODING_FIELD = re.compile(rb"(?im)^content-transfer-encoding[ \t]*:.*+(?:\n[ \t].*+)*+\n?")


def size_of(message: Message, section: Section) -> int:
    """Return the number of bytes in a section."""
    if stream := _open_attachment(message, section):
        with stream:
            return stream.seek(0, io.SEEK_END)
    return sum(map(len, _chunks(message, section)))


def read(message: Message, section: Section, skip: int, size: int) -> Iterator[bytes]:
    """Yield at most `size` bytes of a section, after the first `skip`."""
    if stream := _open_attachment(message, section):
        with stream:
            stream.seek(skip)
            while chunk := stream.read(min(size, _CHUNK_BYTES)):
                size -= len(chunk)
                yield chunk
        return
    for chunk in _chunks(message, section):
        if size <= 0:
            return
        wanted = chunk[skip : skip + size]
        skip = max(skip - len(chunk), 0)
        size -= len(wanted)
        yield wanted


def _open_attachment(message: Message, section: Section) -> io.BufferedReader | None:
    """Return the decoded content, if the section is one part that is stored as an attachment."""
    part = _part_of(message, section)
    return message.open_decoded(part) if part and section.path else None


def _part_of(message: Message, section: Section) -> Structure | None:
    """Return the part whose body a section is or includes. Return None for a header alone."""
    if section.specifier not in (b"", b"TEXT"):
        return None
    return sections.part_of(message, section)


def _chunks(message: Message, section: Section) -> Iterator[bytes]:
    part = _part_of(message, section)
    if not part:
        yield from sections.read_whole(message, section)
        return
    is_whole_message = not (section.path or section.specifier)
    position = part.offset if is_whole_message else part.body_offset
    with message.open() as file:
        as_it_is = partial(_with_crlf, file)
        for leaf in (each for each in part.walk() if not each.children):
            if leaf.encoding not in _KNOWN_ENCODINGS:
                raise NoError("[UNKNOWN-CTE] A part has an unknown transfer encoding")
            if leaf.encoding in ("7bit", "8bit"):
                continue
            if leaf.offset >= position and leaf.encoding in _ENCODED:
                yield from as_it_is(position, leaf.offset)
                header = b"".join(as_it_is(leaf.offset, leaf.body_offset))
                yield ENCODING_FIELD.sub(b"Content-Transfer-Encoding: binary\r\n", header)
            else:
                yield from as_it_is(position, leaf.body_offset)
            yield from _content(file, leaf)
            position = leaf.end
        yield from as_it_is(position, part.end)


def _with_crlf(file: io.BufferedReader, start: int, stop: int) -> Iterator[bytes]:
    return map(sections.with_crlf, bodies.chunks_of(file, start, stop))


def _content(file: io.BufferedReader, leaf: Structure) -> Iterator[bytes]:
    """Decode a part. Only in quoted-printable does a bare LF stand for a line's ending."""
    read = _with_crlf if leaf.encoding == "quoted-printable" else bodies.chunks_of
    return iter(bodies.transfer_decoded(read(file, leaf.body_offset, leaf.end), leaf.encoding))
