"""One message, as its mailbox listed it."""

import io
from datetime import UTC, datetime, timedelta

from store.dbox.boxindex import BoxRow
from store.dbox.flags import Flags
from store.dbox.mapindex import Folder
from store.dbox.reader import Reader
from store.face.journals import Journals
from store.mime.part import field_values, read_header
from store.mime.signatures import DkimResult

_EPOCH = datetime.fromtimestamp(0, UTC)
_BUFFER = 64 << 10


class Message:
    """Its attributes are those of the moment when it was listed, and need no file."""

    __slots__ = ("_account", "_flags", "_folder", "_journals", "_row")

    def __init__(
        self, journals: Journals, account: str, folder: Folder, row: BoxRow, flags: Flags
    ) -> None:
        self._journals = journals
        self._account = account
        self._folder = folder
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
        return Reader(self._journals.get(self._account), self._folder, self.uid)

    def open(self) -> io.BufferedReader:
        """A seekable stream of the exact bytes. A read that meets damage raises DamagedError."""
        return io.BufferedReader(self._reader(), _BUFFER)

    def read(self) -> bytes:
        with self._reader() as reader:
            return reader.readall()

    def header(self, name: str) -> bytes | None:
        """The first field of that name, unfolded but not decoded."""
        with self.open() as stream:
            return next(iter(field_values(read_header(stream), name)), None)

    def dkim(self) -> list[DkimResult]:
        """What verification found on arrival. Empty unless `dkim_check` was "full"."""
        with self._reader() as reader:
            return list(map(DkimResult._make, reader.record.dkim))

    def __repr__(self) -> str:
        return f"<Message {self._account} {self._folder.name} uid {self.uid}>"
