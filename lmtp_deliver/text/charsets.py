"""Decode the text of mail, whatever character set it names."""

import email.errors
import email.header
import re

# The time that decode_header() takes grows as the square of their number.
_ENCODED_WORDS = re.compile(r"(?:=\?[!->@-~]+\?[bBqQ]\?[ ->@-~]*\?=(?:\s+(?==\?))?){1,200}")


def decode_bytes(data: bytes, charset: str | None = None) -> str:
    """Mail often names no character set, or the wrong one."""
    for guess in filter(None, (charset, "utf-8")):
        try:
            return data.decode(guess.partition("*")[0]).encode().decode()  # no lone surrogates
        except (LookupError, ValueError):
            continue
    return data.decode("cp1252", "replace")


def decode_field(value: bytes | None) -> str:
    """A header field for people to read (RFC 2047, RFC 6532)."""
    return _ENCODED_WORDS.sub(_decode_words, decode_bytes(value or b""))


def _decode_words(found: re.Match[str]) -> str:
    try:
        pieces = email.header.decode_header(found[0])
    except email.errors.HeaderParseError:
        return found[0]
    return "".join(x if isinstance(x, str) else decode_bytes(x, charset) for x, charset in pieces)
