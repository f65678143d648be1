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


class UidSet:
    """None is every message. Unlike in IMAP, `N:*` never matches a UID below N."""

    def __init__(self, uids: Uids) -> None:
        self._last = False
        self._ranges: list[tuple[int, int]] = []
        if uids is None or isinstance(uids, str):
            for item in ("1:*" if uids is None else uids).split(","):
                self._parse(item, str(uids))
        else:
            for each in [uids] if isinstance(uids, int | range) else uids:
                if isinstance(each, int):
                    self._ranges.append((each, each))
                elif each.step == 1:
                    self._ranges.append((each.start, each.stop - 1))
                else:
                    self._ranges += ((uid, uid) for uid in each)

    def _parse(self, item: str, whole: str) -> None:
        if not (found := _RANGE.fullmatch(item)):
            raise InvalidError(f"{whole!r} is not a set of UIDs such as 1:5,9 or 1:*")
        ends = [end for end in found.groups() if end]
        if numbers := [int(end) for end in ends if end != "*"]:
            self._ranges.append((min(numbers), MAX_UID if "*" in ends else max(numbers)))
        else:
            self._last = True

    def ranges(self, box: MailboxIndex) -> list[tuple[int, int]]:
        """Ascending and apart, with both ends included, within the UIDs given out so far."""
        last = box.table.last() if self._last else None
        within = ((low, min(high, box.uidnext - 1)) for low, high in self._ranges)
        return merged([*within, *([(last.uid, last.uid)] if last else [])])

    def rows(self, box: MailboxIndex) -> Iterator[MailboxRow]:
        for low, high in self.ranges(box):
            yield from rows_between(box, low, high)


def merged(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    result: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if result and low <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(high, result[-1][1]))
        elif low <= high:
            result.append((low, high))
    return result


def rows_between(box: MailboxIndex, low: int, high: int) -> Iterator[MailboxRow]:
    if high - low < 32:
        return filter(None, map(box.table.get, range(low, high + 1)))
    return takewhile(lambda row: row.uid <= high, box.table.rows(low))
