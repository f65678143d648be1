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


class Page(NamedTuple):
    """A page to be written: its rows, or the number of an unchanged page of the old file."""

    first: int
    rows: int
    source: bytes | int


class Snapshot:
    def __init__(self, path: str) -> None:
        self.path = path
        self.damaged = False
        file = fs.File(path)
        self.fields, start = header.decode(MAGIC, file, path)
        self.row_size: int = self.fields["row size"]
        self.firsts = _integers(self.fields.pop("page keys"))
        self.counts = _integers(self.fields.pop("page rows"))
        sizes = (count * self.row_size + _CHECKSUM_SIZE for count in self.counts)
        self._offsets = list(accumulate(sizes, initial=start))
        self._file: fs.File | None = file
        self._pages: dict[int, bytes] = {}
        if self._offsets[-1] <= _READ_WHOLE:  # spares a descriptor for each ordinary account
            self._pages = {number: self.page(number) for number in range(len(self.firsts))}
            self._file = None

    def page(self, number: int) -> bytes:
        if number in self._pages:
            return self._pages[number]
        assert self._file
        start, end = self._offsets[number : number + 2]
        stored = self._file.read(start, end - start)
        rows = stored[:-_CHECKSUM_SIZE]
        if stored[-_CHECKSUM_SIZE:] != _checksum(rows, self.firsts[number]):
            self.damaged = True
            raise DamagedError(f"checksum mismatch in {self.path} at {start}")
        self._pages = {number: rows}
        return rows

    def verify(self) -> None:
        for number in range(len(self.firsts)):
            self.page(number)


def encode(fields: header.Fields, pages: list[Page], old: Snapshot | None) -> Iterator[bytes]:
    directory = {
        "page keys": struct.pack(f"<{len(pages)}I", *(page.first for page in pages)),
        "page rows": struct.pack(f"<{len(pages)}I", *(page.rows for page in pages)),
    }
    pieces = [header.encode(MAGIC, fields | directory)]
    for page in pages:
        if isinstance(rows := page.source, int):
            assert old
            rows = old.page(rows)
        pieces += rows, _checksum(rows, page.first)
        if len(pieces) > 128:
            yield b"".join(pieces)
            pieces = []
    yield b"".join(pieces)


def _integers(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(data) // 4}I", data)


def _checksum(rows: bytes, first: int) -> bytes:
    return checksum(rows, first).to_bytes(_CHECKSUM_SIZE, "little")
