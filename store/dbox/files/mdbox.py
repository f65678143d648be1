"""Append records to an m.* file. Nothing is durable until it is synced and logged.

The file is only ever try-locked, and stays locked until close(), which must follow the
transaction.
"""

import time
from collections.abc import Container
from contextlib import suppress
from itertools import islice
from posixpath import dirname

from zstandard import ZstdCompressionDict

from store import fs
from store.dbox.account.map_index import COMPACT, MAIL, MailFile, MapIndex, MapOp, Place
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.files import mailfile
from store.dbox.records import record
from store.dbox.records.record import Body
from store.dbox.volumes.home import PRIMARY, FileName

_RECENT_FILES = 32


class MdboxWriter:
    """A Writer."""

    def __init__(
        self,
        account: OpenAccount,
        length: int,
        tier: int = PRIMARY,
        kind: int = MAIL,
        avoid: Container[FileName] = (),
        dictionary: ZstdCompressionDict | None = None,
    ) -> None:
        """Take a file with room for about `length` bytes. A compact file is always new."""
        self._account = account
        with account.peeking() as index:
            names = [name for name in self._roomy(index, length, tier, kind) if name not in avoid]
        if kind == COMPACT or not any(map(self._take, names)):
            self._create(tier, kind, dictionary)
        self._start = self._end = self._known.end

    def _roomy(self, index: MapIndex, length: int, tier: int, kind: int) -> list[FileName]:
        options = self._account.roots.options
        oldest = time.time() - options.rotate_interval if options.rotate_interval else 0
        return [
            file.name
            for file in islice(reversed(index.files.values()), _RECENT_FILES)
            if (file.tier, file.kind) == (tier, kind)
            and file.created >= oldest
            and (file.end + length <= self._account.roots.rotate_size or file.end == file.start)
        ]

    def _take(self, name: FileName) -> bool:
        try:
            file = fs.File.for_append(self._account.home.path(name))
        except FileNotFoundError:
            return False
        try:
            if file.writable and file.try_lock() and (known := self._ready(file, name)):
                self._file, self._known = file, known
                return True
        except BaseException:
            file.close()
            raise
        file.close()
        return False

    def _ready(self, file: fs.File, name: FileName) -> MailFile | None:
        """With the lock held: what the map says of the file, if it can be appended to."""
        with self._account.peeking() as index:
            known = index.files.get(name.number)  # gone if purge had the lock before us
        status = file.stat()
        if not known or fs.is_sealed(status) or not fs.same_file(status, fs.stat(file.path)):
            return None
        if status.st_nlink > 1 or not mailfile.has_salt(file, known.salt):
            return None  # the bytes are another store's or another account's, too or instead
        if status.st_size != known.end:
            short = status.st_size < known.end
            if short or next(record.scan(file, known.end, status.st_size, known.salt), None):
                file.seal()  # it may be mail that a damaged map has lost
                return None
            file.truncate(known.end)
        return known

    def _create(self, tier: int, kind: int, dictionary: ZstdCompressionDict | None) -> None:
        home = self._account.home
        with self._account.locked() as index:
            front, salt, self.dictionary = mailfile.new_front(self._account.identity.id, dictionary)
            name = FileName(tier, 0, index.next_file)
            if tier != PRIMARY:
                home.make_directory_for(name)
            while fs.exists(home.path(name)):  # left by a crash; purge looks into it
                name = name._replace(number=name.number + 1)
            file = fs.File.create(home.path(name))
            facts = (name.number, tier, kind, salt, int(time.time()), len(front))
            transaction = Transaction([(MapOp.FILE, *facts)])
            try:
                file.try_lock()
                file.write(0, front)
                file.sync()
                fs.sync_directory(dirname(file.path))
                self._account.run(transaction)
            except BaseException:
                if not transaction.may_be_logged:
                    fs.discard(file.path)
                file.close()
                raise
        self._file, self._known = file, MailFile(*facts, len(front))

    def write(self, metadata: bytes, body: Body) -> Place:
        offset = self._end
        pieces = record.encode(metadata, body, offset, self._known.salt)
        self._end = self._file.write_all(offset, pieces)
        return Place(*self._known.name, offset, self._end - offset)

    def start_sync(self) -> None:
        self._file.start_sync(self._start)

    def sync_data(self) -> None:
        self._file.sync()

    def publish(self, written: Place, uid: int, index: MapIndex) -> Place:
        return written

    def sync_names(self) -> None:
        """The file's name was durable before the map had it."""

    def undo(self) -> None:
        with suppress(OSError):
            self._file.truncate(self._start)

    def close(self) -> None:
        self._file.close()
