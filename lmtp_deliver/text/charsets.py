"""Text that comes from people and from mail: reading it, and showing it safely."""

import codecs
import email.errors
import email.header
import re
from pathlib import Path

from lmtp_deliver.errors import SettingsError

_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# The time that decode_header() takes grows as the square of their number.
_ENCODED_WORDS = re.compile(r"(?:=\?[!->@-~]+\?[bBqQ]\?[ ->@-~]*\?=(?:\s+(?==\?))?){1,200}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(start: bytes) -> str:
    """How an editor saved a file that begins with ASCII, judged by its first bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    shape = re.sub(rb"[^\0]", b"x", start[:4])
    return {b"x\0x\0": "utf-16-le", b"\0x\0x": "utf-16-be"}.get(shape, "utf-8-sig")


def read_text(path: Path) -> str:
    """A file as people save it: with any line ending, and perhaps a byte-order mark."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding := encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SettingsError(f"{path}, line {line}: not valid text; save it as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text)


def printable(text: str, keep: str = "") -> str:
    """Control characters are spelled out, so that mail cannot steer a terminal or forge a line."""
    return _UNSAFE.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if abs(size) < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
