"""The strings, lists and sets of responses (RFC 3501 4). No I/O."""

import re
from collections.abc import Iterable

from lmtp_deliver.text import utf7

_is_quotable = re.compile(rb"[\x01-\x09\x0b\x0c\x0e-\x7f]{0,1000}").fullmatch
_is_atom = re.compile(rb'(?!(?i:NIL)$)[^\0- \x7f-\xff(){%*"\\\]]+').fullmatch


def string(value: bytes) -> bytes:
    """Return the value as a quoted string, or as a literal if it is long or cannot be quoted.

    No IMAP string can hold a NUL, so each becomes 0x80.
    """
    if _is_quotable(value):
        return b'"%s"' % value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    return b"{%d}\r\n%s" % (len(value), value.replace(b"\0", b"\x80"))


def nstring(value: bytes | None) -> bytes:
    """Return the value as a string, or NIL for None."""
    return b"NIL" if value is None else string(value)


def astring(value: bytes) -> bytes:
    """Return the value as an atom if it is one, and else as a string."""
    return value if _is_atom(value) else string(value)


def mailbox_name(name: str) -> bytes:
    """Return the name as an astring in modified UTF-7."""
    return astring(utf7.encode(name).encode())


def parenthesized(items: Iterable[bytes]) -> bytes:
    """Return a parenthesized list of items that are already encoded."""
    return b"(%s)" % b" ".join(items)


def number_set(numbers: Iterable[int]) -> bytes:
    """Return the numbers as a set such as 1:5,9. They stay in the order given."""
    runs: list[range] = []
    for number in numbers:
        if runs and runs[-1].stop == number:
            runs[-1] = range(runs[-1].start, number + 1)
        else:
            runs.append(range(number, number + 1))
    return range_set(runs)


def range_set(runs: Iterable[range]) -> bytes:
    """Return the ranges, of which none may be empty, as a set such as 1:5,9."""
    return b",".join(
        b"%d:%d" % (run[0], run[-1]) if len(run) > 1 else b"%d" % run[0] for run in runs
    )
