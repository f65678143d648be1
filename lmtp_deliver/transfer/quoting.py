"""The quoting of mboxrd, on a stream: a line that matches `>*From ` gains or loses one `>`."""

import re
from collections.abc import Iterable, Iterator

# An unfinished line that may yet turn out to match `>*From `. The group is the part that must
# wait for the next chunk. All the ">" of a line are alike, so only the last of them need wait.
_UNDECIDED_LINE = re.compile(rb"\n>*?(>?(?:F|Fr|Fro|From)?)")


def quote(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Add a ">" to each line that matches `>*From `. Some of the resulting chunks may be empty."""
    return _replace(chunks, re.compile(rb"\n(?=>*From )"), b"\n>")


def unquote(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Take a ">" off each line that matches `>+From `. Some resulting chunks may be empty."""
    return _replace(chunks, re.compile(rb"\n>(?=>*From )"), b"\n")


def _replace(chunks: Iterable[bytes], old: re.Pattern[bytes], new: bytes) -> Iterator[bytes]:
    # The patterns find the start of a line by the newline before it. So one byte of context goes
    # in front of each chunk, and is taken off again: a newline if the chunk may begin a line that
    # matches, and otherwise a space.
    context = b"\n"
    held_back = b""
    for chunk in chunks:
        data = context + held_back + chunk
        last_line_start = max(data.rfind(b"\n"), 0)
        if undecided := _UNDECIDED_LINE.fullmatch(data, last_line_start):
            context = b"\n"
            held_back = undecided[1]
        else:
            context = b" "
            held_back = b""
        data = data[: len(data) - len(held_back)]
        if b"From " in data:
            data = old.sub(new, data)
        yield data[1:]
    yield held_back
