"""Sets of UIDs, given as IMAP's `1:5,9` or as numbers and ranges."""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import TypeAlias

from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.rows import MAX_UID, MailboxRow
from store.errors import InvalidError

Uids: TypeAlias = str | int | Iterable[int | range] | None
_RANGE = re.compile(r"\s*([1-9][0-9]{0,9}|\*)\s*(?::\s*([1-9][0-9]{0,9}|\*)\s*)?")
_SCAN_FROM_WIDTH = 32  # The UIDs of a narrower range are looked up one by one.


class UidSet:
    """A set of UIDs, not yet tied to a mailbox. A malformed one raises InvalidError.

    None stands for every message. Unlike in IMAP, `N:*` never matches a UID below N.
    """

    def __init__(self, uids: Uids) -> None:
        self._has_last_message = False  # That is what a `*` on its own means.
        self._ranges: list[tuple[int, int]] = []
        if uids is None:
            uids = "1:*"
        elif isinstance(uids, int | range):
            uids = [uids]
        if isinstance(uids, str):
            for text in uids.split(","):
                self._parse_range(text, uids)
            return
        for item in uids:
            if isinstance(item, int):
                self._ranges.append((item, item))
            elif item.step == 1:
                self._ranges.append((item.start, item.stop - 1))
            else:
                self._ranges += ((uid, uid) for uid in item)

    def _parse_range(self, text: str, whole_set: str) -> None:
        match = _RANGE.fullmatch(text)
        if not match:
            raise InvalidError(f"{whole_set!r} is not a set of UIDs such as 1:5,9 or 1:*")
        ends = [end for end in match.groups() if end]
        numbers = [int(end) for end in ends if end != "*"]
        if not numbers:
            self._has_last_message = True
        elif "*" in ends:
            self._ranges.append((min(numbers), MAX_UID))
        else:
            self._ranges.append((min(numbers), max(numbers)))

    def ranges(self, mailbox: MailboxIndex) -> list[tuple[int, int]]:
        """Return the set as merged() does, within the UIDs that the mailbox has given out."""
        ranges = [(low, min(high, mailbox.uidnext - 1)) for low, high in self._ranges]
        last = mailbox.table.last() if self._has_last_message else None
        if last:
            ranges.append((last.uid, last.uid))
        return merged(ranges)

    def rows(self, mailbox: MailboxIndex) -> Iterator[MailboxRow]:
        """Yield the mailbox's rows that are in the set, in UID order."""
        for low, high in self.ranges(mailbox):
            yield from rows_between(mailbox, low, high)


def merged(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Return the same UIDs as ascending ranges that do not touch. Both ends are included."""
    result: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if result:
            last_low, last_high = result[-1]
            if low <= last_high + 1:
                result[-1] = (last_low, max(high, last_high))
                continue
        if low <= high:
            result.append((low, high))
    return result


def rows_between(mailbox: MailboxIndex, low: int, high: int) -> Iterator[MailboxRow]:
    """Return the mailbox's rows from UID `low` up to and including `high`, in UID order."""
    if high - low < _SCAN_FROM_WIDTH:
        return filter(None, map(mailbox.table.get, range(low, high + 1)))
    return takewhile(lambda row: row.uid <= high, mailbox.table.rows(low))
