"""A main index file: a header, then pages of fixed-size rows. It is never changed in place.

A row begins with its 32-bit key, and rows are in key order. Each page ends with a checksum.
Pages of a large file are read when they are needed, so opening it costs next to nothing.
"""

import struct
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from store import fs, header
from store.errors import DamagedError
from store.header import checksum

MAGIC = b"LDIX"
PAGE_ROWS = 256
_CHECKSUM_SIZE = 8
_READ_WHOLE = 64 << 10
"""A file up to this size is read at once and closed, which spares most accounts a descriptor."""
_PIECES_PER_WRITE = 128


class Page(NamedTuple):
    """A page to be written to a new snapshot."""

    first_key: int
    row_count: int
    source: bytes | int
    """The packed rows, or the number of an unchanged page of the old snapshot."""


class Snapshot:
    """An open snapshot. `first_keys` and `row_counts` have one item for each page."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.damaged = False
        """Whether a page has failed its checksum. Index.refresh() then turns to the backup."""
        file = fs.File(path)
        self.fields, start = header.decode(MAGIC, file, path)
        self.row_size: int = self.fields["row size"]
        self.first_keys = _unpack_integers(self.fields.pop("page keys"))
        self.row_counts = _unpack_integers(self.fields.pop("page rows"))
        sizes = (count * self.row_size + _CHECKSUM_SIZE for count in self.row_counts)
        self._offsets = list(accumulate(sizes, initial=start))
        self._file: fs.File | None = file
        self._pages: dict[int, bytes] = {}
        """All pages of a small file, or the page of a large file that was read last."""
        if self._offsets[-1] <= _READ_WHOLE:
            self._pages = {number: self.page(number) for number in range(len(self.first_keys))}
            self._file = None

    def page(self, number: int) -> bytes:
        """Return the packed rows of a page, or raise DamagedError."""
        if number in self._pages:
            return self._pages[number]
        assert self._file
        start = self._offsets[number]
        end = self._offsets[number + 1]
        stored = self._file.read(start, end - start)
        rows = stored[:-_CHECKSUM_SIZE]
        if stored[-_CHECKSUM_SIZE:] != _checksum(rows, self.first_keys[number]):
            self.damaged = True
            raise DamagedError(f"checksum mismatch in {self.path} at {start}")
        self._pages = {number: rows}
        return rows

    def verify(self) -> None:
        """Read every page, and raise DamagedError if any fails its checksum."""
        for number in range(len(self.first_keys)):
            self.page(number)


def encode(fields: header.Fields, pages: list[Page], old: Snapshot | None) -> Iterator[bytes]:
    """Yield the bytes of a new snapshot. Unchanged pages are copied from `old`."""
    page_directory = {
        "page keys": _pack_integers([page.first_key for page in pages]),
        "page rows": _pack_integers([page.row_count for page in pages]),
    }
    pieces = [header.encode(MAGIC, fields | page_directory)]
    for page in pages:
        if isinstance(page.source, int):
            assert old
            rows = old.page(page.source)
        else:
            rows = page.source
        pieces.append(rows)
        pieces.append(_checksum(rows, page.first_key))
        if len(pieces) > _PIECES_PER_WRITE:
            yield b"".join(pieces)
            pieces = []
    yield b"".join(pieces)


def _pack_integers(values: list[int]) -> bytes:
    return struct.pack(f"<{len(values)}I", *values)


def _unpack_integers(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(data) // 4}I", data)


def _checksum(rows: bytes, first_key: int) -> bytes:
    return checksum(rows, first_key).to_bytes(_CHECKSUM_SIZE, "little")
