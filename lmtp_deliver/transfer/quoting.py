"""The quoting of mboxrd, on a stream: a line that matches `>*From ` gains or loses one `>`."""

import re
from collections.abc import Iterable, Iterator

_UNDECIDED = re.compile(rb"\n>*?(>?(?:F|Fr|Fro|From)?)")


def quote(chunks: Iterable[bytes]) -> Iterator[bytes]:
    return _replace(chunks, re.compile(rb"\n(?=>*From )"), b"\n>")


def unquote(chunks: Iterable[bytes]) -> Iterator[bytes]:
    return _replace(chunks, re.compile(rb"\n>(?=>*From )"), b"\n")


def _replace(chunks: Iterable[bytes], old: re.Pattern[bytes], new: bytes) -> Iterator[bytes]:
    # All the marks of a line are alike, so only the last need wait for the next chunk.
    before, held = b"\n", b""
    for chunk in chunks:
        data = before + held + chunk
        undecided = _UNDECIDED.fullmatch(data, max(data.rfind(b"\n"), 0))
        before, held = (b"\n", undecided[1]) if undecided else (b" ", b"")
        data = data[: len(data) - len(held)]
        yield (old.sub(new, data) if b"From " in data else data)[1:]
    yield held
