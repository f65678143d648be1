"""A buffer for a message on its way in: in memory up to a limit, then in a nameless file."""

import errno

from store import fs
from store.header import checksum

MEMORY_LIMIT = 2 << 20
_BLOCK_SIZE = 256 << 10


class Spool:
    """Collects bytes, and reads them back by offset. Nothing in it outlives a crash."""

    def __init__(self, directory: str) -> None:
        self.size = 0
        self._directory = directory
        self._file: fs.File | None = None
        self._tail = bytearray()
        """The bytes after the last block that went to the file."""
        # The file is never synced, so a failed write-back would go unreported. Each block is
        # therefore checked when it is read back.
        self._checksums: list[int] = []
        self._cached = (-1, b"")
        """The number and the bytes of the block that was read last."""

    def write(self, data: bytes) -> None:
        """Append bytes."""
        self._tail += data
        self.size += len(data)
        limit = _BLOCK_SIZE if self._file else MEMORY_LIMIT
        if len(self._tail) > limit:
            self._spill()

    def _spill(self) -> None:
        """Move all whole blocks from memory to the file."""
        if self._file is None:
            fs.make_scratch_directory(self._directory)
            self._file = fs.File.temporary(self._directory)
            fs.unlink(self._file.path)
        while len(self._tail) >= _BLOCK_SIZE:
            block = self._tail[:_BLOCK_SIZE]
            self._file.write(len(self._checksums) * _BLOCK_SIZE, block)
            self._checksums.append(checksum(block))
            del self._tail[:_BLOCK_SIZE]

    def read(self, offset: int, size: int) -> bytes:
        """Return a range of what was written. Raise OSError if the file has been corrupted."""
        pieces: list[bytes | memoryview] = []
        stop = offset + size
        spilled = len(self._checksums) * _BLOCK_SIZE
        while offset < min(stop, spilled):
            number, skip = divmod(offset, _BLOCK_SIZE)
            pieces.append(self._read_block(number)[skip : skip + stop - offset])
            offset += len(pieces[-1])
        if offset < stop:
            pieces.append(memoryview(self._tail)[offset - spilled : stop - spilled])
        return b"".join(pieces)

    def _read_block(self, number: int) -> bytes:
        assert self._file
        cached_number, block = self._cached
        if cached_number != number:
            block = self._file.read(number * _BLOCK_SIZE, _BLOCK_SIZE)
            if checksum(block) != self._checksums[number]:
                raise OSError(errno.EIO, "the spool file changed on disk", self._directory)
            self._cached = (number, block)
        return block

    def close(self) -> None:
        """Free the memory and the file."""
        self._tail = bytearray()
        if self._file:
            self._file.close()
