"""A transaction log. Anyone may read it; only the holder of the account lock may change it.

The header is stored twice, since it holds the salt that every frame's checksum needs. A log is
only ever appended to. One with a torn tail, or whose sync has failed, goes on in a new file.

Each transaction is one frame, which also says how far the log was synced when it was written.
A bad frame below such an offset is corruption. Any other bad frame is a tail torn by a crash.
"""

import secrets
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from posixpath import dirname
from typing import Any, NamedTuple

from store import fs, header
from store.errors import DamagedError
from store.header import checksum

MAGIC = b"LDLG"
MARK = b"\xd7\x1e"
FRAME = struct.Struct("<2sIIQ")
"""A frame's head: MARK, the payload's length, the offset known to be synced, and a checksum."""
_CHECKSUM_SIZE = 8
_CHECKED_SIZE = FRAME.size - _CHECKSUM_SIZE


class _Frame(NamedTuple):
    start: int
    end: int
    synced: int
    payload: bytes


def create(path: str, fields: header.Fields, transactions: Iterable[object] = ()) -> None:
    """Start a log, durably, in place of any that is there."""
    salt = secrets.randbits(64)
    data = bytearray(header.encode(MAGIC, {**fields, "salt": salt}) * 2)
    for transaction in transactions:
        # The file is synced before anyone can see it, so all before each frame counts as synced.
        data += _encode_frame(header.pack(transaction), len(data), synced=len(data), salt=salt)
    _publish(path, bytes(data))


def _publish(path: str, data: bytes) -> None:
    with fs.staged(dirname(path), [data]) as file:
        # The file stays sealed until its name is durable. If we die in between, nobody appends
        # to a log that a power cut could still take away.
        file.seal()
        fs.rename(file.path, path)
        fs.sync_directory(dirname(path))
        file.unseal()


def _encode_frame(payload: bytes, offset: int, synced: int, salt: int) -> bytes:
    head = FRAME.pack(MARK, len(payload), synced, 0)[:_CHECKED_SIZE]
    salted_checksum = checksum(head + payload, offset) ^ salt
    return head + salted_checksum.to_bytes(_CHECKSUM_SIZE, "little") + payload


class Log:
    """An open log. `end` is the offset after the last frame that was read or appended.

    The file's size, mode and link count are those seen on opening, or by the last is_current().
    """

    def __init__(self, path: str, *, writable: bool = False) -> None:
        self.path = path
        self._file = fs.File.for_append(path) if writable else fs.File(path)
        self._status = self._file.stat()
        self.fields, self.end, self.has_both_headers = header.decode_duplicated(
            MAGIC, self._file, path
        )
        if self._status.st_size < self.end:
            raise DamagedError(f"{path} is cut short")
        self._salt: int = self.fields["salt"]
        self._synced = self.end
        """The offset up to which the log is known to be durable."""
        self.damage: str | None = None
        """A description of the last corrupt frame that read() has skipped, if any."""

    def is_current(self) -> bool:
        """Stat the path again, and return False if the log was removed, replaced or truncated."""
        status = fs.stat(self.path)
        if not (status and fs.same_file(status, self._status) and status.st_size >= self.end):
            return False
        self._status = status
        return True

    @property
    def torn(self) -> bool:
        """Return whether bytes follow `end`. After read(), such bytes are a torn tail."""
        return self._status.st_size > self.end

    @property
    def sealed(self) -> bool:
        """Return whether the file is sealed, as it is after a failed sync."""
        return fs.is_sealed(self._status)

    @property
    def appendable(self) -> bool:
        """Return whether append() may be used on this file. Call read() first."""
        return self._file.writable and not (self.sealed or self.torn or self.is_hard_linked)

    @property
    def is_hard_linked(self) -> bool:
        """Return whether the file has a second name, as after `cp -al`.

        An append would then change the log of the other store too.
        """
        return self._status.st_nlink > 1

    def read(self, *, all_synced: bool = False) -> list[Any]:
        """Return the new transactions, up to the first bad frame that a crash may explain.

        A bad frame that is known to have been synced is noted in `damage` and skipped. With
        `all_synced`, the caller vouches that every frame before an intact one was synced.
        """
        if not self.torn:  # Nothing follows what has been read.
            return []
        unread = self._file.read(self.end, self._status.st_size - self.end)
        frames = list(self._intact_frames(unread))
        for frame in frames:
            self._synced = max(self._synced, frame.synced)
        transactions = []
        for frame in frames:
            if frame.start != self.end:  # A bad frame lies before this one.
                if self.end >= self._synced and not all_synced:
                    break
                self.damage = f"checksum mismatch in {self.path} at {self.end}"
            transactions.append(header.unpack(frame.payload))
            self.end = frame.end
        return transactions

    def _intact_frames(self, data: bytes) -> Iterator[_Frame]:
        """Yield the intact frames in the bytes from `end` on. After a bad one, search for MARK."""
        base = self.end
        start = 0
        while start + FRAME.size <= len(data):
            mark, length, synced, expected = FRAME.unpack_from(data, start)
            end = start + FRAME.size + length
            if mark == MARK and length and end <= len(data):
                payload = data[start + FRAME.size : end]
                checked = data[start : start + _CHECKED_SIZE] + payload
                if checksum(checked, base + start) ^ self._salt == expected:
                    yield _Frame(base + start, base + end, synced, payload)
                    start = end
                    continue
            start = data.find(MARK, start + 1)
            if start < 0:
                return

    def append(self, transaction: object) -> None:
        """Append a transaction, which is not durable until sync().

        After OSError the transaction is surely not in the log.
        """
        frame = _encode_frame(header.pack(transaction), self.end, self._synced, self._salt)
        try:
            self.end = self._file.write(self.end, frame)
        except OSError:
            self.cut(self.end)
            raise

    def cut(self, end: int) -> None:
        """Truncate the log to take back our own failed append, if the disk allows it."""
        self.end = end
        with suppress(OSError):
            self._file.truncate(end)

    def start_sync(self) -> None:
        """Start the write-back of what is not synced yet, without waiting for it."""
        self._file.start_sync(self._synced)

    def sync(self) -> None:
        """Make all that has been read or appended durable."""
        if self._synced < self.end:
            self._file.sync()
            self._synced = self.end

    def good_bytes(self) -> bytes:
        """Return the file up to `end`: the header, and all that was read or appended."""
        return self._file.read(0, self.end)

    def tail(self) -> bytes:
        """Return the bytes after `end`. After read(), they are the torn tail."""
        return self._file.read(self.end, max(self._status.st_size - self.end, 0))

    def renew(self) -> None:
        """Replace the file with a durable copy of its intact part. The caller must open that anew.

        The copy has what can be read now. After a failed sync, that may be less than before.
        """
        reread = Log(self.path)
        reread.read()
        if reread.damage:
            raise DamagedError(reread.damage)
        _publish(self.path, reread.good_bytes())
