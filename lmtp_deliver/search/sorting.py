"""Put messages in the order that SORT asks for (RFC 5256 3, RFC 5957)."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from lmtp_deliver.search.engine import Search
from lmtp_deliver.search.table import Table

_SUMMARY_COLUMNS = {
    "DATE": "sent time",
    "SUBJECT": "base subject",
    "FROM": "from mailbox",
    "TO": "to mailbox",
    "CC": "cc mailbox",
    "DISPLAYFROM": "from display",
    "DISPLAYTO": "to display",
}
SORT_KEYS = ("ARRIVAL", "SIZE", *_SUMMARY_COLUMNS)


class Criterion(NamedTuple):
    """One of SORT_KEYS, and its direction."""

    key: str
    is_reversed: bool


def sort(search: Search, criteria: Sequence[Criterion]) -> Iterator[None]:
    """Put a search's matches in order, and yield after each message that has to be read for that.

    Those that no criterion tells apart stay as they were.
    """
    # A key that comes again can decide nothing more.
    first_of_each: dict[str, Criterion] = {}
    for criterion in criteria:
        first_of_each.setdefault(criterion.key, criterion)
    table = search.table
    table.lacked_a_summary = False
    columns = {key: _values(table, key, search.positions) for key in first_of_each}
    if table.lacked_a_summary:
        yield from search.summarise_matches()
        columns = {key: _values(table, key, search.positions) for key in first_of_each}

    order = table.all_positions[: len(search.positions)]
    # Python's sort is stable, in reverse too, so the most important criterion is applied last.
    for key, is_reversed in reversed(first_of_each.values()):
        order.sort(key=columns[key].__getitem__, reverse=is_reversed)
    if table.is_all_in_order(search.positions):
        search.positions = order
    else:
        search.positions = [search.positions[number] for number in order]


def _values(table: Table, key: str, positions: list[int]) -> list[Any]:
    if key in _SUMMARY_COLUMNS:
        return table.summary(_SUMMARY_COLUMNS[key], positions, as_utf8=True)
    column = table.columns.received() if key == "ARRIVAL" else table.columns.crlf_sizes()
    return [column[position] for position in positions]
