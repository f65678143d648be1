"""Measure and cut text by the cells that it takes on a terminal.

The text must have no control characters: see display.printable(). Where terminals disagree, as over
emoji, the greater width is taken, since a line that is too short does no harm.
"""

import unicodedata

_EMOJI_PRESENTATION = "\N{VARIATION SELECTOR-16}"
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"  # zero-width spaces, joiners and marks


def _character_width(character: str) -> int:
    if character == _EMOJI_PRESENTATION:
        return 1  # Some terminals widen the character before it from one cell to two.
    category = unicodedata.category(character)
    is_combining = category in ("Mn", "Me")
    is_hangul_vowel_or_final = "\u1160" <= character <= "\u11ff"  # These join the letter before.
    if is_combining or is_hangul_vowel_or_final or character in _INVISIBLE:
        return 0
    if category == "Cn":
        return 2  # The character is newer than Python's tables, and may well be an emoji.
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def width_of(text: str) -> int:
    """Return the number of cells that the text takes."""
    if text.isascii():
        return len(text)
    return sum(map(_character_width, text))


def prefix_that_fits(text: str, width: int) -> str:
    """Return the longest beginning of the text that takes at most `width` cells."""
    used = 0
    for index, character in enumerate(text):
        used += 1 if character.isascii() else _character_width(character)
        if used > width:
            return text[:index]
    return text


def shorten(text: str, width: int, ellipsis: str) -> str:
    """Return the text if it fits in `width` cells, and otherwise its beginning and the ellipsis."""
    if prefix_that_fits(text, width) == text:
        return text
    room = width - width_of(ellipsis)
    if room < 0:
        return ""
    return prefix_that_fits(text, room) + ellipsis


def pad(text: str, width: int) -> str:
    """Add spaces to the text until it takes `width` cells."""
    return text + " " * (width - width_of(text))


def wrap(text: str, width: int) -> list[str]:
    """Split the text into lines of at most `width` cells, with no regard for words."""
    lines = []
    while text:
        line = prefix_that_fits(text, width) or text[0]  # Even one character may not fit.
        lines.append(line)
        text = text.removeprefix(line)
    return lines
