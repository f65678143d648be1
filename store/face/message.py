"""One message, as its mailbox listed it."""

import io
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from store.dbox import cached
from store.dbox.boxindex import BoxRow
from store.dbox.flags import Flags
from store.dbox.mapindex import Folder
from store.dbox.reader import Reader
from store.face.journals import Journals
from store.index.cache import Cache
from store.mime.signatures import DkimResult
from store.mime.structure import Structure

_EPOCH = datetime.fromtimestamp(0, UTC)
_BUFFER = 64 << 10


class Shelf(NamedTuple):
    """What all the messages of a mailbox have in common."""

    journals: Journals
    account: str
    folder: Folder
    cache: Cache


class Message:
    """Its attributes are those of the moment when it was listed, and need no file."""

    __slots__ = ("_flags", "_row", "_shelf")

    def __init__(self, shelf: Shelf, row: BoxRow, flags: Flags) -> None:
        self._shelf = shelf
        self._row = row
        self._flags = flags

    @property
    def uid(self) -> int:
        return self._row.uid

    @property
    def guid(self) -> str:
        """The same in every copy of the message."""
        return self._row.guid.hex()

    @property
    def size(self) -> int:
        """The length of what read() gives."""
        return self._row.size

    @property
    def flags(self) -> frozenset[str]:
        return self._flags.names()

    @property
    def modseq(self) -> int:
        return self._row.modseq

    @property
    def received(self) -> datetime:
        return _EPOCH + timedelta(seconds=self._row.received)

    def _reader(self) -> Reader:
        journals, account, folder, _ = self._shelf
        return Reader(journals.get(account), folder, self.uid)

    def open(self) -> io.BufferedReader:
        """A seekable stream of the exact bytes. A read that meets damage raises DamagedError."""
        return io.BufferedReader(self._reader(), _BUFFER)

    def read(self) -> bytes:
        with self._reader() as reader:
            return reader.readall()

    def headers(self, *names: str) -> list[tuple[bytes, ...]]:
        """For each name, every such field, unfolded but not decoded. Cached."""
        return cached.headers(self._shelf.cache, self._row, names, self.open)

    def header(self, name: str) -> bytes | None:
        """The first such field."""
        return next(iter(self.headers(name)[0]), None)

    def structure(self) -> Structure:
        """The tree of its MIME parts. Cached."""
        return cached.mime_structure(self._shelf.cache, self._row, self.open)

    def dkim(self) -> list[DkimResult]:
        """What verification found on arrival. Empty unless `dkim_check` was "full"."""
        with self._reader() as reader:
            return list(map(DkimResult._make, reader.record.dkim))

    def __repr__(self) -> str:
        return f"<Message {self._shelf.account} {self._shelf.folder.name} uid {self.uid}>"
