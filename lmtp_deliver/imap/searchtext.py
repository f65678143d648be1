"""Find text in a message as its reader sees it, whatever its case, encoding or character set.

Only text parts are searched, a piece at a time, so no other attachment is opened.
"""

import binascii
import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator
from datetime import date
from io import BufferedReader
from itertools import accumulate

import pybase64

from lmtp_deliver.imap import addresses
from lmtp_deliver.imap.grammar import MONTHS
from lmtp_deliver.imap.headerfields import squeeze, uncommented
from lmtp_deliver.imap.sections import chunks_of, header_of
from lmtp_deliver.text.charsets import decode_field
from store import Message, Structure

_ADDRESS_FIELDS = ("from", "to", "cc", "bcc")
_CHARSET = re.compile(rb'[;\s]charset\s*=\s*"?([\w.:-]{1,40})', re.IGNORECASE)
_NOT_CHARSETS = ("idna", "punycode", "undefined", "unicode-escape", "raw-unicode-escape")
_DAY = re.compile(
    rb"\b(\d\d?)[\s-]*+(%s)[A-Za-z]*+[\s-]*+(\d{2,4})(?![\d:])" % b"|".join(MONTHS), re.I
)
_SIGMAS = "\N{GREEK SMALL LETTER FINAL SIGMA}\N{GREEK SMALL LETTER SIGMA}"
_NO_DAY = date(1970, 1, 1)
_FOLD = re.compile(rb"\r?\n[ \t]")
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/]+")


def codec_of(charset: str) -> str | None:
    try:
        name = codecs.lookup(charset).name
        b"text".decode(name, "replace")  # raises for codecs that are not for text
    except (LookupError, ValueError):
        return None
    return None if name in _NOT_CHARSETS else name


def folded(text: str) -> str:
    """Much as i;unicode-casemap (RFC 5051), which keeps the sharp s apart from ss."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFKD", text).lower().replace(*_SIGMAS)


def in_field(message: Message, name: str, text: str) -> bool:
    """As the field was written, or as the envelope shows it."""
    [values] = message.headers(name)
    normal = addresses.searchable if name.lower() in _ADDRESS_FIELDS else squeeze
    return any(text in folded(decode_field(value)) for value in {*values, *map(normal, values)})


def sent_on(message: Message) -> date:
    """The day that the Date field names, in its own zone. Undated mail is old, as in Dovecot."""
    if not (found := _DAY.search(uncommented(message.header("date") or b""))):
        return _NO_DAY
    if (year := int(found[3])) < 1000:  # RFC 5322 4.3
        year += 2000 if year < 50 else 1900
    try:
        return date(year, MONTHS.index(found[2].title()) + 1, int(found[1]))
    except ValueError:
        return _NO_DAY


def in_body(message: Message, text: str, *, headers: bool) -> bool:
    with message.open() as stream:
        for part in message.structure().walk():
            if headers and text in folded(decode_field(_FOLD.sub(b" ", header_of(stream, part)))):
                return True
            if _is_text(part) and _in_stream(text, _decoded(stream, part)):
                return True
    return not text


def _is_text(part: Structure) -> bool:
    """A private encoding is opaque (RFC 2045 6.4). Any other unknown one is a misspelt 7bit."""
    is_opaque = part.children or part.encoding.startswith("x-")
    return part.content_type.startswith(("text/", "message/")) and not is_opaque


def _in_stream(text: str, pieces: Iterable[str]) -> bool:
    windows = accumulate(map(folded, pieces), lambda seen, new: seen[-len(text) :] + new)
    return any(text in window for window in windows)


def _decoded(stream: BufferedReader, part: Structure) -> Iterator[str]:
    chunks = chunks_of(stream, part.body_offset, part.end)
    if undo := {"base64": _from_base64, "quoted-printable": _from_quoted}.get(part.encoding):
        chunks = undo(chunks)
    named = _CHARSET.search(part.fields)
    codec = (named and codec_of(named[1].decode())) or "utf-8"
    try:
        yield from codecs.iterdecode(chunks, "utf-8" if codec == "ascii" else codec, "replace")
    except UnicodeError:  # UTF-16 without its byte-order mark
        return


def _from_base64(chunks: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for chunk in chunks:
        held += _NOT_BASE64.sub(b"", chunk)
        yield pybase64.b64decode(held[: (whole := len(held) // 4 * 4)])
        held = held[whole:]
    yield pybase64.b64decode(held + b"=" * (4 - len(held))) if len(held) > 1 else b""


def _from_quoted(chunks: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for chunk in chunks:
        data = held + chunk
        cut = len(data) if (sign := data.rfind(b"=", -2)) < 0 else sign
        yield binascii.a2b_qp(data[:cut])
        held = data[cut:]
    yield binascii.a2b_qp(held)
