"""The text of a message as its reader sees it: decoded, folded, and a piece at a time.

Searching and indexing both read through here, so they cannot disagree. Only text parts are read,
and no other attachment is opened.
"""

import email
import re
from collections.abc import Iterable, Iterator
from io import BufferedReader

from lmtp_deliver.text import bodies, markup
from lmtp_deliver.text.charsets import decode_bytes, decode_field
from lmtp_deliver.text.folding import fold
from store import Message, Structure

_MAX_HEADER_BYTES = 1 << 20
# One pattern with an optional CR would be tried at every byte, which is ten times as slow.
_CRLF_FOLD = re.compile(rb"\r\n[ \t]")
_LF_FOLD = re.compile(rb"\n[ \t]")
_FIELD_START = re.compile(rb"(?<=\n)(?![ \t])")
_WHITE_SPACE = re.compile(r"\s+")
HTML_TYPES = ("text/html", "application/xhtml+xml")


def header_text(header: bytes) -> str:
    """Return a whole header, unfolded, decoded and folded."""
    unfolded = _LF_FOLD.sub(b" ", _CRLF_FOLD.sub(b" ", header))
    if unfolded.isascii():
        return fold(decode_field(unfolded))
    # Each field may be in another character set.
    return fold("\n".join(map(decode_field, unfolded.split(b"\n"))))


def encoded_fields(header: bytes) -> Iterator[str]:
    """Yield the fields with encoded words as HEADER reads them, which differs at a fold."""
    for field in _FIELD_START.split(header) if b"=?" in header else ():
        if b"=?" in field:
            yield fold(decode_field(field.replace(b"\r\n", b"").replace(b"\n", b"")))


def header_of(file: BufferedReader, part: Structure) -> bytes:
    """Return a part's header as it is stored, up to the size limit for headers."""
    file.seek(part.offset)
    return file.read(min(part.body_offset - part.offset, _MAX_HEADER_BYTES))


def is_text(part: Structure) -> bool:
    """Return whether IMAP searches a part's body.

    A private encoding is opaque (RFC 2045 6.4). Any other unknown one is taken for a misspelt 7bit.
    """
    if part.children or part.encoding.startswith("x-"):
        return False
    return part.content_type.startswith(("text/", "message/"))


def may_be_text(part: Structure) -> bool:
    """Return whether `show` might print a part's body, as it does for a multipart without parts."""
    return not part.children and part.content_type.startswith(("text/", "message/", "multipart/"))


def decoded(file: BufferedReader, part: Structure) -> Iterator[str]:
    """Yield a part's body as text."""
    chunks = bodies.chunks_of(file, part.body_offset, part.end)
    content = bodies.transfer_decoded(chunks, part.encoding)
    return bodies.as_text(content, bodies.codec_of_part(part.fields))


def searched_forms(file: BufferedReader, part: Structure) -> Iterator[Iterator[str]]:
    """Yield the folded text of a part, and for HTML then also that text without its markup."""
    yield map(fold, decoded(file, part))
    if part.content_type in HTML_TYPES:
        # A tag or an entity can stand in the middle of a word.
        yield map(fold, markup.text_of(decoded(file, part), gap=""))


def has_text(message: Message, text: str, *, with_headers: bool) -> bool:
    """Return whether a text part has the text, or `with_headers`, the header of any part."""
    with message.open() as file:
        for part in message.structure().walk():
            if with_headers and text in header_text(header_of(file, part)):
                return True
            if is_text(part) and _in_pieces(text, map(fold, decoded(file, part))):
                return True
    return not text  # The empty string matches even a message that has no text part.


def shows_text(message: Message, text: str) -> bool:
    """As has_text() without headers, but whatever white space or markup lies between the words."""
    with message.open() as file:
        for part in filter(may_be_text, message.structure().walk()):
            for pieces in searched_forms(file, part):
                if _in_pieces(text, _with_single_spaces(pieces) if " " in text else pieces):
                    return True
    return not text


def _in_pieces(text: str, pieces: Iterable[str]) -> bool:
    window = ""
    for piece in pieces:
        # Keep the end of what came before, since a match may span two pieces.
        window = window[-len(text) :] + piece
        if text in window:
            return True
    return False


def _with_single_spaces(pieces: Iterable[str]) -> Iterator[str]:
    ends_in_a_space = False
    for piece in pieces:
        piece = _WHITE_SPACE.sub(" ", piece)
        if ends_in_a_space:
            piece = piece.removeprefix(" ")
        if piece:
            ends_in_a_space = piece.endswith(" ")
            yield piece


def file_names(message: Message) -> Iterator[str]:
    """Yield the file name of each part that has one, decoded but not folded."""
    for part in message.structure().walk():
        try:
            name = email.message_from_string(decode_bytes(part.fields)).get_filename()
        except (ValueError, LookupError, TypeError):
            continue
        if name:
            yield decode_field(name.encode(errors="replace"))
