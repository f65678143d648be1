"""One message, as its mailbox listed it."""

import io
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.account.rows import Folder, MailboxRow
from store.dbox.read import cached_fields, prefetch
from store.dbox.read.reader import Reader
from store.index.cache import Cache
from store.mime import structure
from store.mime.part import header_in, read_header, value_of
from store.mime.signatures import DkimResult
from store.mime.structure import Structure

_EPOCH = datetime.fromtimestamp(0, UTC)
_BUFFER = 64 << 10


class MailboxContext(NamedTuple):
    """What all the messages of a mailbox have in common."""

    accounts: OpenAccounts
    account: str
    folder: Folder
    cache: Cache


class _Prefetch:
    def __init__(self, context: MailboxContext, rows: list[MailboxRow]) -> None:
        self._context = context
        self._rows = rows
        self._contents: dict[bytes, bytes] | None = None

    def content(self, guid: bytes) -> bytes | None:
        if self._contents is None:
            self._contents = prefetch.read(
                self._context.accounts.get(self._context.account), self._rows
            )
        return self._contents.get(guid)


class Message:
    """Its attributes are those of the moment when it was listed, and need no file."""

    __slots__ = ("_context", "_flags", "_prefetch", "_row")

    def __init__(self, context: MailboxContext, row: MailboxRow, flags: Flags) -> None:
        self._context = context
        self._row = row
        self._flags = flags
        self._prefetch: _Prefetch | None = None

    @staticmethod
    def read_together(messages: Sequence["Message"]) -> None:
        """Once one of these is opened, read all the small ones. They then stay in memory."""
        if len(messages) > 1:
            prefetched = _Prefetch(messages[0]._context, [each._row for each in messages])
            for each in messages:
                each._prefetch = prefetched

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
        accounts, account, folder, _ = self._context
        return Reader(accounts.get(account), folder, self.uid)

    def _in_memory(self) -> bytes | None:
        return self._prefetch.content(self._row.guid) if self._prefetch else None

    def open(self) -> io.BufferedReader:
        """A seekable stream of the exact bytes. A read that meets damage raises DamagedError."""
        if content := self._in_memory():
            return io.BufferedReader(io.BytesIO(content))
        return io.BufferedReader(self._reader(), _BUFFER)

    def read(self) -> bytes:
        if self._prefetch and (content := self._prefetch.content(self._row.guid)):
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
        found = cached_fields.fields(self._context.cache, self._row, names, self.header_block)
        return b"".join(field for _, field in sorted(set(chain(*found))))

    def headers(self, *names: str) -> list[tuple[bytes, ...]]:
        """For each name, every such field, unfolded but not decoded. Cached."""
        found = cached_fields.fields(self._context.cache, self._row, names, self.header_block)
        return [tuple(value_of(field) for _, field in fields) for fields in found]

    def header(self, name: str) -> bytes | None:
        """The first such field."""
        return next(iter(self.headers(name)[0]), None)

    def structure(self) -> Structure:
        """The tree of its MIME parts. Cached, and found without opening an attachment."""
        cache = self._context.cache
        return structure.restore(cached_fields.derived(cache, self._row, "", self._parse))

    def _parse(self) -> Structure:
        if content := self._in_memory():
            return structure.parse(lambda: [content])
        with self._reader() as reader:
            return reader.structure()

    def derived(self, name: str, make: Callable[["Message"], bytes]) -> bytes:
        """What `make` gives for this message. Cached by name, so a new recipe needs a new one."""
        found: bytes = cached_fields.derived(
            self._context.cache, self._row, f":{name}", lambda: make(self)
        )
        return found

    def dkim(self) -> list[DkimResult]:
        """What verification found on arrival. Empty unless `dkim_check` was "full"."""
        with self._reader() as reader:
            return list(map(DkimResult._make, reader.record.dkim))

    def __repr__(self) -> str:
        return f"<Message {self._context.account} {self._context.folder.name} uid {self.uid}>"
