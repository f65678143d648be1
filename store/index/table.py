"""The rows of an index: those of its snapshot, overlaid with the changes held in memory."""

import re
import struct
import sys
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

from store.index.snapshot import PAGE_ROWS, Page, Snapshot

Row = TypeVar("Row", bound=tuple[Any, ...])
_KEY = struct.Struct("<I")
_KEY_COLUMN = 0
_MAX_KEY = (1 << 32) - 1


class Table(Generic[Row]):
    """Rows by key. `columns` is their format for `struct`, and `kind` their tuple type.

    A row's first field is its key. Its last field holds the bytes of any columns that a later
    release has added, so that this release keeps them.
    """

    def __init__(self, columns: str, kind: type[Row], snapshot: Snapshot | None) -> None:
        extension = snapshot.row_size - struct.calcsize(columns) if snapshot else 0
        self._row_struct = struct.Struct(f"{columns}{extension}s")
        self.row_size = self._row_struct.size
        self._make_row: Callable[[Iterable[Any]], Row] = partial(tuple.__new__, kind)
        self._snapshot = snapshot
        self._first_keys = snapshot.first_keys if snapshot else ()
        self._changed: dict[int, Row | None] = {}
        """The rows added, updated or removed since the snapshot. A removed row is None."""
        self._added: list[int] = []
        """The keys added since the snapshot, in ascending order, even if they were removed."""
        self.changes = 0
        """The number of changes since the snapshot."""

    def add(self, row: Row) -> None:
        """Add a row, whose key must be greater than every key before it."""
        self._added.append(row[0])
        self.update(row)

    def update(self, row: Row) -> None:
        """Replace the row that has the same key."""
        self.changes += 1
        self._changed[row[0]] = row

    def remove(self, key: int) -> None:
        """Remove the row with this key."""
        self.changes += 1
        self._changed[key] = None

    def get(self, key: int) -> Row | None:
        """Return the row with this key, or None."""
        if key in self._changed:
            return self._changed[key]
        number = bisect_right(self._first_keys, key) - 1
        if not self._snapshot or number < 0:
            return None
        page = self._snapshot.page(number)
        offsets = range(0, len(page), self.row_size)
        position = bisect_left(offsets, key, key=lambda offset: _KEY.unpack_from(page, offset)[0])
        offset = position * self.row_size
        if offset == len(page) or _KEY.unpack_from(page, offset)[0] != key:
            return None
        return self._make_row(self._row_struct.unpack_from(page, offset))

    def rows(self, start: int = 0) -> Iterator[Row]:
        """Yield the rows in key order, from the key `start` on. Do not change them meanwhile."""
        if not self._added or start < self._added[0]:
            first_page = max(bisect_right(self._first_keys, start) - 1, 0)
            for number in range(first_page, len(self._first_keys)):
                rows = self._current_rows(number)
                # The tuple (start,) sorts just before any row with that key.
                yield from rows[bisect_left(rows, (start,)) :]
        for position in range(bisect_left(self._added, start), len(self._added)):
            if row := self._changed[self._added[position]]:
                yield row

    def last(self) -> Row | None:
        """Return the row with the greatest key, or None if there are no rows."""
        for key in reversed(self._added):
            if row := self._changed[key]:
                return row
        for number in reversed(range(len(self._first_keys))):
            if rows := self._current_rows(number):
                return rows[-1]
        return None

    def packed(self, low: int = 0, high: int = _MAX_KEY) -> "PackedRows[Row]":
        """Return a copy of the rows whose keys are from `low` to `high`, both included.

        This is far faster than going through rows(), since no stored row is unpacked.
        """
        data = bytearray()
        if self._snapshot:
            first_page = max(bisect_right(self._first_keys, low) - 1, 0)
            pages = range(first_page, bisect_right(self._first_keys, high))
            data = bytearray().join(map(self._snapshot.page, pages))
        size = self.row_size
        keys = _extract_column(data, size, start=0, code="I")
        start = bisect_left(keys, low)
        stop = bisect_right(keys, high)
        kept = []
        added = []
        for key in sorted(key for key in self._changed if low <= key <= high):
            row = self._changed[key]
            position = bisect_left(keys, key)
            is_stored = position < len(keys) and keys[position] == key
            if row and is_stored:
                self._row_struct.pack_into(data, position * size, *row)
            elif row:
                added.append(self._row_struct.pack(*row))
            elif is_stored:
                kept.append(memoryview(data)[start * size : position * size])
                start = position + 1
        if kept or (start, stop) != (0, len(keys)):  # Otherwise a copy of megabytes is saved.
            kept.append(memoryview(data)[start * size : stop * size])
            data = bytearray().join(kept)
        data += b"".join(added)
        return PackedRows(data, self._row_struct, self._make_row)

    def _current_rows(self, number: int) -> list[Row]:
        """Return the rows of one of the snapshot's pages, with updates and removals applied."""
        assert self._snapshot
        page = self._snapshot.page(number)
        rows = []
        for stored in map(self._make_row, self._row_struct.iter_unpack(page)):
            if current := self._changed.get(stored[0], stored):
                rows.append(current)
        return rows

    def pages(self) -> list[Page]:
        """Return the pages of a new snapshot. Only those that have changed are packed again."""
        changed_pages = {bisect_right(self._first_keys, key) - 1 for key in self._changed}
        pages: list[Page] = []
        # The rows of neighbouring changed pages are packed together, which fills pages up again.
        unpacked: list[Row] = []
        for number, first_key in enumerate(self._first_keys):
            assert self._snapshot
            if number in changed_pages:
                unpacked += self._current_rows(number)
            else:
                pages += self._pack_pages(unpacked)
                unpacked = []
                pages.append(Page(first_key, self._snapshot.row_counts[number], source=number))
        for key in self._added:
            if row := self._changed[key]:
                unpacked.append(row)
        pages += self._pack_pages(unpacked)
        return pages

    def _pack_pages(self, rows: list[Row]) -> Iterator[Page]:
        for start in range(0, len(rows), PAGE_ROWS):
            page_rows = rows[start : start + PAGE_ROWS]
            first_key = page_rows[0][_KEY_COLUMN]
            packed = b"".join([self._row_struct.pack(*row) for row in page_rows])
            yield Page(first_key, len(page_rows), packed)


class PackedRows(Generic[Row]):
    """Rows in key order, as a snapshot would hold them."""

    def __init__(
        self, data: bytearray, row_struct: struct.Struct, make_row: Callable[[Iterable[Any]], Row]
    ) -> None:
        self._data = data
        self._row_struct = row_struct
        self._make_row = make_row
        self._columns: dict[int, array[int]] = {}

    def __len__(self) -> int:
        return len(self._data) // self._row_struct.size

    def row(self, position: int) -> Row:
        """Return one row."""
        offset = position * self._row_struct.size
        return self._make_row(self._row_struct.unpack_from(self._data, offset))

    def column(self, number: int) -> "array[int]":
        """Return a column of integers. Of a column of bytes, the first 8 are taken for one."""
        if number not in self._columns:
            # The format "<IB16s" has the codes "I", "B" and "16s".
            codes = re.findall(r"\d*\D", self._row_struct.format.removeprefix("<"))
            start = struct.calcsize("<" + "".join(codes[:number]))
            code = "Q" if codes[number].endswith("s") else codes[number]
            self._columns[number] = _extract_column(self._data, self._row_struct.size, start, code)
        return self._columns[number]


def _extract_column(rows: bytes | bytearray, row_size: int, start: int, code: str) -> "array[int]":
    """Return the integer of type `code` that each of these packed rows has at offset `start`."""
    width = struct.calcsize(f"<{code}")
    packed = bytearray(len(rows) // row_size * width)
    for byte in range(width):  # Each slice copies one byte of every row.
        packed[byte::width] = rows[start + byte :: row_size]
    column = array(code, packed)
    if sys.byteorder == "big":
        column.byteswap()
    return column
