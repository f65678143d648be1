"""The messages under search. Each is known by its *position* in the table, from 0."""

from array import array
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

from lmtp_deliver.lazy import lazy_property
from lmtp_deliver.search import index, segments
from lmtp_deliver.search.positions import Everything, Positions
from lmtp_deliver.search.summaries import Summaries
from lmtp_deliver.search.words import Scope
from store import Account, Columns


class Table:
    """Some messages of one mailbox as they were at one moment, for one command."""

    def __init__(self, account: Account, columns: Columns, *, uses_index: bool) -> None:
        self.account = account
        self.columns = columns
        self.lacked_a_summary = False
        """Whether summary() has had to give None."""
        self._uses_index = uses_index

    @lazy_property
    def _summaries(self) -> Summaries:
        return Summaries(self.account)

    def is_all_in_order(self, positions: Iterable[int]) -> bool:
        """Return whether these are 0, 1, 2 and so on to the last, as when all messages match."""
        if isinstance(positions, Everything) or positions is self.all_positions:
            return True
        return positions == self.all_positions

    @lazy_property
    def all_positions(self) -> list[int]:
        """Every position, in order. The list is shared, so it must not be changed."""
        return list(range(len(self.columns)))

    def content_ids_at(self, positions: Iterable[int]) -> "array[int]":
        """Return the content id at each position."""
        content_ids = self.columns.content_ids()
        if self.is_all_in_order(positions):
            return content_ids
        return array(content_ids.typecode, [content_ids[position] for position in positions])

    def summary(self, name: str, positions: Iterable[int], *, as_utf8: bool = False) -> list[Any]:
        """Return a column of fields.summary() for some positions, with None for each it lacks.

        `as_utf8` gives texts as bytes, which sort in the same order and faster.
        """
        values = self._summaries.column(name, self.content_ids_at(positions), as_utf8=as_utf8)
        self.lacked_a_summary = self.lacked_a_summary or None in values
        return values

    def unsummarised(self, positions: Collection[int]) -> list[int]:
        """Return those of the positions that have no summary."""
        lacking = self._summaries.lacking(self.content_ids_at(positions))
        content_ids = self.columns.content_ids()
        return (
            [position for position in positions if content_ids[position] in lacking]
            if lacking
            else []
        )

    def summarise(self, positions: Iterable[int]) -> Iterator[None]:
        """Make the summaries of some messages that have none, and yield after each."""
        content_ids = self.columns.content_ids()
        one_of_each = iter(
            {content_ids[position]: position for position in sorted(positions)}.items()
        )
        while some := list(islice(one_of_each, segments.MAX_MESSAGES)):
            messages = deque(
                (content_id, self.columns.message(position)) for content_id, position in some
            )
            yield from self._summaries.add(messages)

    def may_have(self, text: str, scopes: Collection[Scope], among: Positions) -> Positions:
        """Return those of the positions that the index does not rule out for a folded text."""
        if not (self._uses_index and among):
            return among
        return index.candidates(self.account, text, scopes, self.columns.content_ids(), among)
