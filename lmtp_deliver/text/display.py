"""Show text, counts and sizes to people, safely."""

import re

_UNSAFE = re.compile(
    r"["
    r"\x00-\x1f\x7f-\x9f"  # control characters
    r"\u2028\u2029"  # line and paragraph separators
    r"\u202a-\u202e\u2066-\u2069"  # controls of the writing direction
    r"\ud800-\udfff"  # lone surrogates
    r"]"
)


def printable(text: str, keep: str = "") -> str:
    """Return the text with control characters escaped as in Python, except those in `keep`.

    Mail can then neither steer a terminal nor forge a line of output.
    """

    def escape(match: re.Match[str]) -> str:
        character = match[0]
        if character in keep:
            return character
        return ascii(character).strip("'")

    return _UNSAFE.sub(escape, text)


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 message" or "1,200 messages"."""
    plural = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural}"


def format_size(size: float) -> str:
    """Return a number of bytes in a binary unit, such as "512 B" or "1.5 MiB"."""
    if abs(size) < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB"):
        size /= 1024
        if abs(size) < 1024:
            return f"{size:.1f} {unit}"
    return f"{size / 1024:.1f} TiB"
