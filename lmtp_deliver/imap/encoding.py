"""The strings, lists and sets of responses (RFC 3501 4). No I/O."""

import re
from collections.abc import Iterable

from lmtp_deliver.text import utf7

_is_quotable = re.compile(rb"[\x01-\x09\x0b\x0c\x0e-\x7f]{0,1000}").fullmatch
_is_atom = re.compile(rb'(?!(?i:NIL)$)[^\0- \x7f-\xff(){%*"\\\]]+').fullmatch


def string(value: bytes) -> bytes:
    if _is_quotable(value):
        return b'"%s"' % value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    return b"{%d}\r\n%s" % (len(value), value.replace(b"\0", b"\x80"))


def nstring(value: bytes | None) -> bytes:
    return b"NIL" if value is None else string(value)


def astring(value: bytes) -> bytes:
    return value if _is_atom(value) else string(value)


def mailbox_name(name: str) -> bytes:
    return astring(utf7.encode(name).encode())


def listed(items: Iterable[bytes]) -> bytes:
    return b"(%s)" % b" ".join(items)


def number_set(numbers: Iterable[int]) -> bytes:
    """In the order given, with each ascending run as a range."""
    runs: list[range] = []
    for number in numbers:
        start = runs.pop().start if runs and runs[-1].stop == number else number
        runs.append(range(start, number + 1))
    return range_set(runs)


def range_set(runs: Iterable[range]) -> bytes:
    return b",".join(b"%d:%d" % (x[0], x[-1]) if len(x) > 1 else b"%d" % x[0] for x in runs)
