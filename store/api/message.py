"""One message, as its mailbox listed it."""

import io
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.mailbox_index import BoxRow
from store.dbox.account.map_index import Folder
from store.dbox.account.open_accounts import Journals
from store.dbox.read import cached_fields, prefetch
from store.dbox.read.reader import Reader
from store.index.cache import Cache
from store.mime import structure
from store.mime.part import header_in, read_header, value_of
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


class _Company:
    def __init__(self, shelf: Shelf, rows: list[BoxRow]) -> None:
        self._shelf = shelf
        self._rows = rows
        self._contents: dict[bytes, bytes] | None = None

    def content(self, guid: bytes) -> bytes | None:
        if self._contents is None:
            self._contents = prefetch.read(
                self._shelf.journals.get(self._shelf.account), self._rows
            )
        return self._contents.get(guid)


class Message:
    """Its attributes are those of the moment when it was listed, and need no file."""

    __slots__ = ("_company", "_flags", "_row", "_shelf")

    def __init__(self, shelf: Shelf, row: BoxRow, flags: Flags) -> None:
        self._shelf = shelf
        self._row = row
        self._flags = flags
        self._company: _Company | None = None

    @staticmethod
    def read_together(messages: Sequence["Message"]) -> None:
        """Once one of these is opened, read all the small ones. They then stay in memory."""
        if len(messages) > 1:
            company = _Company(messages[0]._shelf, [each._row for each in messages])
            for each in messages:
                each._company = company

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
    def crlf_size(self) -> int:
        """Its size once each bare LF has become CRLF."""
        return self._row.size + self._row.bare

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

    def _in_memory(self) -> bytes | None:
        return self._company.content(self._row.guid) if self._company else None

    def open(self) -> io.BufferedReader:
        """A seekable stream of the exact bytes. A read that meets damage raises DamagedError."""
        if content := self._in_memory():
            return io.BufferedReader(io.BytesIO(content))
        return io.BufferedReader(self._reader(), _BUFFER)

    def read(self) -> bytes:
        if self._company and (content := self._company.content(self._row.guid)):
            return content
        with self._reader() as reader:
            return reader.readall()

    def header_block(self) -> bytes:
        """All header fields as they were received, up to 1 MiB."""
        if content := self._in_memory():
            return header_in(content)
        with self.open() as stream:
            return read_header(stream)

    def fields(self, *names: str) -> bytes:
        """The header fields with these names, as they were received and in their order. Cached."""
        found = cached_fields.fields(self._shelf.cache, self._row, names, self.header_block)
        return b"".join(field for _, field in sorted(set(chain(*found))))

    def headers(self, *names: str) -> list[tuple[bytes, ...]]:
        """For each name, every such field, unfolded but not decoded. Cached."""
        found = cached_fields.fields(self._shelf.cache, self._row, names, self.header_block)
        return [tuple(value_of(field) for _, field in fields) for fields in found]

    def header(self, name: str) -> bytes | None:
        """The first such field."""
        return next(iter(self.headers(name)[0]), None)

    def structure(self) -> Structure:
        """The tree of its MIME parts. Cached, and found without opening an attachment."""
        cache = self._shelf.cache
        return structure.restore(cached_fields.derived(cache, self._row, "", self._parse))

    def _parse(self) -> Structure:
        if content := self._in_memory():
            return structure.parse(lambda: [content])
        with self._reader() as reader:
            return reader.structure()

    def derived(self, name: str, make: Callable[["Message"], bytes]) -> bytes:
        """What `make` gives for this message. Cached by name, so a new recipe needs a new one."""
        found: bytes = cached_fields.derived(
            self._shelf.cache, self._row, f":{name}", lambda: make(self)
        )
        return found

    def dkim(self) -> list[DkimResult]:
        """What verification found on arrival. Empty unless `dkim_check` was "full"."""
        with self._reader() as reader:
            return list(map(DkimResult._make, reader.record.dkim))

    def __repr__(self) -> str:
        return f"<Message {self._shelf.account} {self._shelf.folder.name} uid {self.uid}>"
