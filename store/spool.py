"""Bytes kept until commit: in memory up to a bound, then in an unsynced, nameless file."""

import errno

from store import fs
from store.header import checksum

MEMORY_LIMIT = 2 << 20
_BLOCK = 256 << 10


class Spool:
    def __init__(self, directory: str) -> None:
        self.size = 0
        self._directory = directory
        self._file: fs.File | None = None
        self._tail = bytearray()
        # A failed write-back of a file that is never synced is silent, so blocks are checked.
        self._checksums: list[int] = []
        self._cached = (-1, b"")

    def write(self, data: bytes) -> None:
        self._tail += data
        self.size += len(data)
        if len(self._tail) > (_BLOCK if self._file else MEMORY_LIMIT):
            self._spill()

    def _spill(self) -> None:
        if self._file is None:
            fs.make_scratch_directory(self._directory)
            self._file = fs.File.temporary(self._directory)
            fs.unlink(self._file.path)
        while len(self._tail) >= _BLOCK:
            block = self._tail[:_BLOCK]
            self._file.write(len(self._checksums) * _BLOCK, block)
            self._checksums.append(checksum(block))
            del self._tail[:_BLOCK]

    def read(self, offset: int, size: int) -> bytes:
        pieces: list[bytes | memoryview] = []
        stop, spilled = offset + size, len(self._checksums) * _BLOCK
        while offset < min(stop, spilled):
            number, skip = divmod(offset, _BLOCK)
            pieces.append(self._block(number)[skip : skip + stop - offset])
            offset += len(pieces[-1])
        if offset < stop:
            pieces.append(memoryview(self._tail)[offset - spilled : stop - spilled])
        return b"".join(pieces)

    def _block(self, number: int) -> bytes:
        assert self._file
        if self._cached[0] != number:
            block = self._file.read(number * _BLOCK, _BLOCK)
            if checksum(block) != self._checksums[number]:
                raise OSError(errno.EIO, "the spool file changed on disk", self._directory)
            self._cached = (number, block)
        return self._cached[1]

    def close(self) -> None:
        self._tail = bytearray()
        if self._file:
            self._file.close()
