"""The keys of a search. Each can test one message, and may decide for many at once."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

from lmtp_deliver.search import content, fields
from lmtp_deliver.search.positions import Positions
from lmtp_deliver.search.table import Table
from lmtp_deliver.search.words import Scope
from lmtp_deliver.text.folding import fold, one_space
from store import Columns, Message


class Cost(IntEnum):
    """What a key has to read. The cheaper keys are tried first."""

    ROW = auto()
    HEADER = auto()
    BODY = auto()


class Decision(NamedTuple):
    """What a key can say about some positions without reading a message. The others fail."""

    passing: Positions
    undecided: Positions


class Key:
    """A condition on a message."""

    cost = Cost.ROW

    def matches(self, message: Message) -> bool:
        """Return whether a message passes. The store's errors are let through."""
        raise NotImplementedError

    def decide(self, table: Table, among: Positions) -> Decision:
        """Do as matches() for these positions, as far as that is quick. `among` is not changed."""
        return Decision(set(), among)


class AllOf(Key):
    """Every one of some keys. With none, every message passes."""

    def __init__(self, keys: Iterable[Key]) -> None:
        self.keys = sorted(keys, key=lambda key: key.cost)
        self.cost = max((key.cost for key in self.keys), default=Cost.ROW)

    def matches(self, message: Message) -> bool:
        """Return whether the message passes every key."""
        return all(key.matches(message) for key in self.keys)

    def decide(self, table: Table, among: Positions) -> Decision:
        """Ask each key about the positions that the earlier ones have left."""
        undecided: set[int] = set()
        for key in self.keys:
            decision = key.decide(table, among)
            undecided.update(decision.undecided)
            among = (
                decision.passing | decision.undecided if decision.undecided else decision.passing
            )
        if not undecided:
            return Decision(among, undecided)
        undecided = {position for position in undecided if position in among}
        return Decision(among - undecided, undecided)


class AnyOf(Key):
    """At least one of some keys."""

    def __init__(self, keys: Iterable[Key]) -> None:
        self.keys = sorted(keys, key=lambda key: key.cost)
        self.cost = self.keys[-1].cost

    def matches(self, message: Message) -> bool:
        """Return whether the message passes any key."""
        return any(key.matches(message) for key in self.keys)

    def decide(self, table: Table, among: Positions) -> Decision:
        """Ask each key about the positions that have passed none of the earlier ones."""
        passing: set[int] = set()
        undecided: set[int] = set()
        for key in self.keys:
            decision = key.decide(table, among - passing if passing else among)
            passing.update(decision.passing)
            undecided.update(decision.undecided)
        return Decision(passing, undecided - passing)


class Not(Key):
    """The opposite of a key."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self.cost = key.cost

    def matches(self, message: Message) -> bool:
        """Return whether the message fails the key."""
        return not self._key.matches(message)

    def decide(self, table: Table, among: Positions) -> Decision:
        """Pass whatever the key has ruled out."""
        passing, undecided = self._key.decide(table, among)
        return Decision(among - passing - undecided, undecided)


class InUids(Key):
    """The UID is in one of some ranges, which must ascend."""

    def __init__(self, ranges: Sequence[range]) -> None:
        self.ranges = ranges

    def matches(self, message: Message) -> bool:
        """Return whether the message's UID is in a range."""
        number = bisect_left(self.ranges, message.uid, key=lambda run: run.stop - 1)
        return number < len(self.ranges) and message.uid in self.ranges[number]

    def decide(self, table: Table, among: Positions) -> Decision:
        """Find each range by its ends."""
        uids = table.columns.uids()
        inside: set[int] = set()
        for run in self.ranges:
            inside.update(range(bisect_left(uids, run.start), bisect_left(uids, run.stop)))
        return Decision(inside.intersection(among), set())


class Property(NamedTuple):
    """Something that a mailbox's index has for each message."""

    of_message: Callable[[Message], Any]
    column: Callable[[Columns], Sequence[Any]]


FLAGS = Property(lambda message: message.flags, Columns.flags)
MODSEQ = Property(lambda message: message.modseq, Columns.modseqs)
SIZE = Property(lambda message: message.size, Columns.sizes)
CRLF_SIZE = Property(lambda message: message.crlf_size, Columns.crlf_sizes)
RECEIVED = Property(lambda message: int(message.received.timestamp()), Columns.received)


class Where(Key):
    """A test of a Property."""

    def __init__(self, tested: Property, test: Callable[[Any], bool]) -> None:
        self._tested = tested
        self._test = test

    def matches(self, message: Message) -> bool:
        """Return whether the message's value passes."""
        return self._test(self._tested.of_message(message))

    def decide(self, table: Table, among: Positions) -> Decision:
        """Test each different value once."""
        values = self._tested.column(table.columns)
        passing = set(filter(self._test, {values[position] for position in among}))
        return Decision({position for position in among if values[position] in passing}, set())


def has_flag(name: str) -> Key:
    """Return the key for a system flag or a keyword, in any letter case."""
    return Where(FLAGS, lambda flags: name.lower() in map(str.lower, flags))


class Summarised(Key):
    """A test of a column of fields.summary(), which must come from the field `field_name` alone."""

    cost = Cost.HEADER

    def __init__(self, field_name: str, column: str, test: Callable[[Any], bool]) -> None:
        self._field_name = field_name
        self._column = column
        self._test = test

    def matches(self, message: Message) -> bool:
        """Return whether the message's value passes."""
        header = message.fields(self._field_name)
        return self._test(fields.summary(header, RECEIVED.of_message(message))[self._column])

    def decide(self, table: Table, among: Positions) -> Decision:
        """Test the column. A message whose value is not there is left undecided."""
        passing = set()
        undecided = set()
        test = self._test
        for position, value in zip(among, table.summary(self._column, among), strict=True):
            if value is None or value is fields.TOO_LONG:
                undecided.add(position)
            elif test(value):
                passing.add(position)
        return Decision(passing, undecided)


def sent_day(test: Callable[[int], bool]) -> Key:
    """Return a key for the ordinal of the day in the Date field."""
    return Summarised("date", "sent day", test)


def sent_time(test: Callable[[int], bool]) -> Key:
    """Return a key for the time in the Date field, or else the time received."""
    return Summarised("date", "sent time", test)


def in_field(name: str, text: str) -> Key:
    """Return the key for a text in any field of a name. With no text, the field need only exist."""
    name = name.lower()
    folded = fold(text)
    if name in fields.SEARCHED_FIELDS:
        return Summarised(name, name, lambda searchable: bool(searchable) and folded in searchable)
    return _InOtherField(name, folded)


class _Indexed(Key):
    """A key for a folded text, which the index can rule out."""

    cost = Cost.BODY
    _text: str
    _scopes: tuple[Scope, ...]

    def decide(self, table: Table, among: Positions) -> Decision:
        return Decision(set(), table.may_have(self._text, self._scopes, among))


class _InOtherField(_Indexed):
    cost = Cost.HEADER

    def __init__(self, name: str, folded: str) -> None:
        self._name = name
        self._text = folded
        self._scopes = ("header",)

    def matches(self, message: Message) -> bool:
        [values] = message.headers(self._name)
        return bool(values) and self._text in fields.searchable(self._name, values)


class InText(_Indexed):
    """A text in a text part, or `with_headers` also in any header, as IMAP's BODY and TEXT."""

    def __init__(self, text: str, *, with_headers: bool) -> None:
        self._text = fold(text)
        self._scopes = ("header", "body") if with_headers else ("body",)

    def matches(self, message: Message) -> bool:
        """Read the message until the text is found."""
        return content.has_text(message, self._text, with_headers="header" in self._scopes)


class InShownText(_Indexed):
    """As InText without headers, but white space and HTML markup make no difference."""

    def __init__(self, text: str) -> None:
        self._text = one_space(fold(text))
        self._scopes = ("body",)

    def matches(self, message: Message) -> bool:
        """Read the message until the text is found."""
        return content.shows_text(message, self._text)


class InFileName(Key):
    """A text in the file name of any MIME part."""

    cost = Cost.HEADER

    def __init__(self, text: str) -> None:
        self._text = one_space(fold(text))

    def matches(self, message: Message) -> bool:
        """Go through the message's structure."""
        return any(self._text in one_space(fold(name)) for name in content.file_names(message))
