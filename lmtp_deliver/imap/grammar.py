"""Read the arguments of a command (RFC 3501 9). No I/O. Whatever is malformed raises BadError.

A command is its lines and literals as they were sent, without the last line ending.
"""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Self, TypeAlias, TypeVar

from lmtp_deliver.imap.errors import BadError, NoError
from lmtp_deliver.text import utf7

T = TypeVar("T")
NumberSet: TypeAlias = list[tuple[int, int]]
STAR = 0  # in a NumberSet
MAX_NUMBER, MAX_MODSEQ = (1 << 32) - 1, (1 << 63) - 1
MONTHS = (b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec").split()
SYSTEM_FLAGS = ("\\Answered", "\\Flagged", "\\Deleted", "\\Seen", "\\Draft")
LITERAL_AT_END = re.compile(rb"\{(\d{1,20})(\+?)\}\Z")

_MARKS = {b" ": "a space", b"(": "an opening parenthesis", b")": "a closing parenthesis"}
_TAG = re.compile(rb'[^\0- \x7f-\xff(){%*"\\+]{1,200}(?= |\Z)')
_ATOM = re.compile(rb'[^\0- \x7f-\xff(){%*"\\\]]+')
_FLAG = re.compile(rb"\\?" + _ATOM.pattern)
# Clients do send 8-bit text unquoted or quoted, in passwords and searches.
_BARE = re.compile(rb'[^\0- \x7f(){%*"\\]+')
_BARE_PATTERN = re.compile(rb'[^\0- \x7f(){"\\]+')
_QUOTED = re.compile(rb'"((?:[^\0\r\n"\\]|\\["\\])*+)"')
_LITERAL = re.compile(rb"\{(\d{1,20})\+?\}\r\n")
_NUMBER = re.compile(rb"\d{1,20}(?!\d)")
_SET = re.compile(rb"(?:\d+|\*)[\d*:,]*")
_RANGE = re.compile(rb"([1-9]\d{0,9}|\*)(?::([1-9]\d{0,9}|\*))?")
_DATE = re.compile(rb" ?(\d\d?)-([A-Za-z]{3})-(\d{4})")
_DATE_TIME = re.compile(_DATE.pattern + rb" (\d\d):(\d\d):(\d\d) ([-+])(\d\d)([0-5]\d)")


class Parser:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def at_end(self) -> bool:
        return self._at == len(self._data)

    @property
    def rest(self) -> bytes:
        return self._data[self._at :]

    def end(self) -> None:
        if not self.at_end:
            raise self._lacks("the end of the command")

    def _lacks(self, what: str) -> BadError:
        """It does not quote the command, which may hold a password."""
        return BadError(f"Expected {what} at byte {self._at + 1}")

    def sees(self, text: bytes) -> bool:
        return self._data[self._at : self._at + len(text)].upper() == text

    def accept(self, text: bytes) -> bool:
        """Skip the text, given in upper case, if it is next."""
        if found := self.sees(text):
            self._at += len(text)
        return found

    def expect(self, text: bytes) -> Self:
        if not self.accept(text):
            raise self._lacks(_MARKS.get(text[-1:]) or text.decode())
        return self

    def space(self) -> Self:
        return self.expect(b" ")

    def maybe(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if found := pattern.match(self._data, self._at):
            self._at = found.end()
        return found

    def match(self, pattern: re.Pattern[bytes], what: str) -> re.Match[bytes]:
        if not (found := self.maybe(pattern)):
            raise self._lacks(what)
        return found

    def tag(self) -> bytes:
        return self.match(_TAG, "a tag")[0]

    def atom(self) -> str:
        return self.match(_ATOM, "an atom")[0].decode()

    def word(self, *choices: str) -> str:
        """An atom in upper case, and one of the choices if there are any."""
        start, word = self._at, self.atom().upper()
        if choices and word not in choices:
            self._at = start
            raise self._lacks(f"one of {' '.join(choices)}")
        return word

    def number(self, least: int = 0, most: int = MAX_NUMBER) -> int:
        if not least <= (number := int(self.match(_NUMBER, "a number")[0])) <= most:
            raise BadError(f"{number} is not from {least} to {most}")
        return number

    def modseq(self) -> int:
        return self.number(0, MAX_MODSEQ)

    def string(self) -> bytes:
        if quoted := self.maybe(_QUOTED):
            return re.sub(rb"\\(.)", rb"\1", quoted[1])
        size = int(self.match(_LITERAL, "a string")[1])
        if len(value := self._data[self._at : self._at + size]) < size:
            raise self._lacks("all of a literal")
        self._at += size
        return value

    def nstring(self) -> bytes | None:
        return None if self.accept(b"NIL") else self.string()

    def astring(self) -> bytes:
        return bare[0] if (bare := self.maybe(_BARE)) else self.string()

    def pattern(self) -> bytes:
        return bare[0] if (bare := self.maybe(_BARE_PATTERN)) else self.string()

    def mailbox(self) -> str:
        return decoded_name(self.astring())

    def several(self, item: Callable[[], T]) -> list[T]:
        """One or more, with spaces between them."""
        items = [item()]
        while self.accept(b" "):
            items.append(item())
        return items

    def listed(self, item: Callable[[], T], *, may_be_empty: bool = False) -> list[T]:
        self.expect(b"(")
        items = [] if may_be_empty and self.sees(b")") else self.several(item)
        self.expect(b")")
        return items

    def flag(self) -> str:
        flag = self.match(_FLAG, "a flag")[0].decode()
        if flag.startswith("\\") and flag.title() not in SYSTEM_FLAGS:
            raise BadError(f"{flag} is not a flag that can be set")
        return flag

    def flags(self) -> list[str]:
        return self.listed(self.flag, may_be_empty=True)

    def sees_set(self) -> bool:
        return bool(_SET.match(self._data, self._at))

    def number_set(self) -> NumberSet:
        pairs = []
        for text in self.match(_SET, "a set such as 1:5,9")[0].split(b","):
            if not (found := _RANGE.fullmatch(text)):
                raise BadError("A set has numbers from 1, as in 1:5,9 or 1:*")
            first, last = (STAR if x == b"*" else int(x) for x in found.groups(found[1]))
            if max(first, last) > MAX_NUMBER:
                raise BadError(f"A set has numbers up to {MAX_NUMBER}")
            pairs.append((first, last))
        return pairs

    def date(self) -> date:
        return _moment(_DATE.fullmatch(self.astring())).date()

    def date_time(self) -> datetime:
        return _moment(_DATE_TIME.fullmatch(self.string()))


def decoded_name(sent: bytes) -> str:
    if utf7.encode(name := utf7.decode(sent.decode("latin-1"))).encode() != sent:
        raise NoError("[CANNOT] The mailbox name is not valid modified UTF-7")
    return name


def _moment(found: re.Match[bytes] | None) -> datetime:
    try:
        day, month, year, *rest = found.groups() if found else ()
        hour, minute, second, sign, hours, minutes = rest or (b"0", b"0", b"0", b"+", b"0", b"0")
        zone = timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
        clock = int(hour), int(minute), int(second) - (second == b"60")
        moment = datetime(int(year), MONTHS.index(month.title()) + 1, int(day), *clock, tzinfo=zone)
        return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise BadError(
            "Expected a date such as 1-Feb-2026, or 01-Feb-2026 09:30:00 +0100"
        ) from None


class Request(Parser):
    """One command. Its handler reads the arguments, and may set the code of its OK."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.label = b"*"  # its tag, once that has been read
        self.name = ""
        self.by_uid = False
        self.code = b""
        self.holds_numbers = False  # no expunge may be reported (RFC 3501 7.4.1)

    @property
    def size(self) -> int:
        return len(self._data)

    def extend(self, data: bytes) -> None:
        self._data += data

    def begin(self) -> None:
        self.label = self.tag()
        self.name = self.space().word()
        self.holds_numbers = self.name in ("FETCH", "STORE", "SEARCH")
        if self.name == "UID":
            self.by_uid = True
            self.name = self.space().word("FETCH", "SEARCH", "STORE", "COPY", "MOVE", "EXPUNGE")
