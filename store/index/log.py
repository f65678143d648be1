"""A transaction log. Anyone may read it; only the holder of the account lock may change it.

The header is stored twice, since it holds the salt that every frame's checksum needs. A log is
only ever appended to. One with a bad tail, or whose sync has failed, goes on in a new file.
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
FRAME = struct.Struct("<2sIIQ")  # mark, payload length, offset known to be synced, checksum
_CHECKED = FRAME.size - 8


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
        data += _encode(header.pack(transaction), len(data), len(data), salt)
    _publish(path, bytes(data))


def _publish(path: str, data: bytes) -> None:
    with fs.staged(dirname(path), [data]) as file:
        file.seal()  # should we die before the name is durable, nobody builds on it
        fs.rename(file.path, path)
        fs.sync_directory(dirname(path))
        file.unseal()


def _encode(payload: bytes, offset: int, synced: int, salt: int) -> bytes:
    front = FRAME.pack(MARK, len(payload), synced, 0)[:_CHECKED]
    return front + (checksum(front + payload, offset) ^ salt).to_bytes(8, "little") + payload


class Log:
    def __init__(self, path: str, *, writable: bool = False) -> None:
        self.path = path
        self._file = fs.File.for_append(path) if writable else fs.File(path)
        self._status = self._file.stat()
        self.fields, self.end, self.has_both_headers = header.decode_twin(MAGIC, self._file, path)
        if self._status.st_size < self.end:
            raise DamagedError(f"{path} is cut short")
        self._salt: int = self.fields["salt"]
        self._synced = self.end
        self.damage: str | None = None

    def is_current(self) -> bool:
        """Look at the file again. False means that the path now leads to another log."""
        status = fs.stat(self.path)
        if not (status and fs.same_file(status, self._status) and status.st_size >= self.end):
            return False
        self._status = status
        return True

    @property
    def torn(self) -> bool:
        """After read(): bytes follow the last good frame."""
        return self._status.st_size > self.end

    @property
    def sealed(self) -> bool:
        return fs.is_sealed(self._status)

    @property
    def appendable(self) -> bool:
        return self._file.writable and not (self.sealed or self.torn or self.is_hard_linked)

    @property
    def is_hard_linked(self) -> bool:
        """After `cp -al`, an append would change the log of the other store too."""
        return self._status.st_nlink > 1

    def read(self, *, all_synced: bool = False) -> list[Any]:
        """The transactions that are new, up to a bad frame that a crash may explain.

        A bad frame that is known to have been synced is noted in `damage` and passed over.
        """
        if not self.torn:
            return []
        found = list(self._frames(self._file.read(self.end, self._status.st_size - self.end)))
        for frame in found:
            self._synced = max(self._synced, frame.synced)
        transactions = []
        for frame in found:
            if frame.start != self.end:
                if self.end >= self._synced and not all_synced:
                    break
                self.damage = f"checksum mismatch in {self.path} at {self.end}"
            transactions.append(header.unpack(frame.payload))
            self.end = frame.end
        return transactions

    def _frames(self, data: bytes) -> Iterator[_Frame]:
        base, at = self.end, 0
        while 0 <= at <= len(data) - FRAME.size:
            mark, length, synced, expected = FRAME.unpack_from(data, at)
            end = at + FRAME.size + length
            payload = data[at + FRAME.size : end] if mark == MARK and end <= len(data) else b""
            checked = data[at : at + _CHECKED] + payload
            if payload and checksum(checked, base + at) ^ self._salt == expected:
                yield _Frame(base + at, base + end, synced, payload)
                at = end
            else:
                at = data.find(MARK, at + 1)

    def append(self, transaction: object) -> None:
        """Not durable until sync(). After OSError the transaction is surely not in the log."""
        frame = _encode(header.pack(transaction), self.end, self._synced, self._salt)
        try:
            self.end = self._file.write(self.end, frame)
        except OSError:
            self.cut(self.end)
            raise

    def cut(self, end: int) -> None:
        """Take back our own append after it has failed, if the disk lets us."""
        self.end = end
        with suppress(OSError):
            self._file.truncate(end)

    def start_sync(self) -> None:
        self._file.start_sync(self._synced)

    def sync(self) -> None:
        """Make all that has been read or appended durable."""
        if self._synced < self.end:
            self._file.sync()
            self._synced = self.end

    def good_bytes(self) -> bytes:
        return self._file.read(0, self.end)

    def tail(self) -> bytes:
        return self._file.read(self.end, max(self._status.st_size - self.end, 0))

    def renew(self) -> None:
        """Go on in a new file. It has what can be read now, which may be less than before."""
        now = Log(self.path)
        now.read()
        if now.damage:
            raise DamagedError(now.damage)
        _publish(self.path, now.good_bytes())
