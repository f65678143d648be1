"""Append records to an m.* file. Nothing is durable until it is synced and logged.

A writer never waits for a file's lock: it takes another file instead. It keeps the lock until
close(), so that nobody takes its records for a torn tail before the transaction has named them.
"""

import time
from collections.abc import Container
from contextlib import suppress
from itertools import islice
from posixpath import dirname

from zstandard import ZstdCompressionDict

from store import fs
from store.dbox.account.map_index import MapIndex
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.operations import AddFile
from store.dbox.account.rows import COMPACT, MAIL, MailFile, Place
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files import mailfile
from store.dbox.records import record
from store.dbox.records.record import Body
from store.dbox.volumes.home import PRIMARY, FileName

_RECENT_FILES = 32  # Older files are not searched for room, so that the search stays short.


class MdboxWriter:
    """A Writer that appends to one m.* file, which it has locked."""

    def __init__(
        self,
        account: OpenAccount,
        length: int,
        tier: int = PRIMARY,
        kind: int = MAIL,
        avoid: Container[FileName] = (),
        dictionary: ZstdCompressionDict | None = None,
    ) -> None:
        """Take a file with room for about `length` bytes, or create one.

        A compact file is always new, since its dictionary is part of its header.
        """
        self._account = account
        with account.peeking() as index:
            names = self._files_with_room(index, length, tier, kind)
        is_taken = kind != COMPACT and any(self._take(name) for name in names if name not in avoid)
        if not is_taken:
            self._create(tier, kind, dictionary)
        self._start = self._end = self._known.end

    def _files_with_room(
        self, index: MapIndex, length: int, tier: int, kind: int
    ) -> list[FileName]:
        roots = self._account.roots
        interval = roots.options.rotate_interval
        oldest = time.time() - interval if interval else 0
        names = []
        for file in islice(reversed(index.files.values()), _RECENT_FILES):
            if file.tier == tier and file.kind == kind and file.created >= oldest:
                is_empty = file.end == file.start
                if is_empty or file.end + length <= roots.rotate_size:
                    names.append(file.name)
        return names

    def _take(self, name: FileName) -> bool:
        """Try to lock a file for appending. Return whether that has worked."""
        try:
            file = fs.File.for_append(self._account.home.path(name))
        except FileNotFoundError:
            return False
        known = None
        try:
            if file.writable and file.try_lock():
                known = self._prepare_for_appending(file, name)
        finally:
            if not known:
                file.close()
        if known:
            self._file = file
            self._known = known
        return known is not None

    def _prepare_for_appending(self, file: fs.File, name: FileName) -> MailFile | None:
        """Cut off a torn tail. Return what the map says of the file, or None if it is unfit."""
        with self._account.peeking() as index:
            known = index.files.get(name.number)  # It is gone if purge had the lock before us.
        status = file.stat()
        if not known or fs.is_sealed(status) or not fs.same_file(status, fs.stat(file.path)):
            return None
        if status.st_nlink > 1:
            return None  # It is also a file of a copy of the store, as after `cp -al`.
        if not mailfile.has_salt(file, known.salt):
            return None  # Another file has been put in its place.
        if known.end == known.start:
            # Its creator may have been killed before syncing the map. reading() does that now, or a
            # power cut could leave our record in a file that the map does not list.
            with self._account.reading():
                pass
        if status.st_size == known.end:
            return known
        is_cut_short = status.st_size < known.end
        if is_cut_short or any(record.scan(file, known.end, status.st_size, known.salt)):
            file.seal()  # A whole record in the tail may be mail that a damaged map has lost.
            return None
        file.truncate(known.end)
        return known

    def _create(self, tier: int, kind: int, dictionary: ZstdCompressionDict | None) -> None:
        """Make a new file durable, and then list it in a transaction of its own."""
        home = self._account.home
        with self._account.locked() as indexes:
            front = mailfile.new_front(self._account.identity.id, dictionary)
            self.dictionary = front.dictionary
            """Where the new file has its dictionary, as a record states that."""
            name = FileName(tier, 0, indexes.map.next_file)
            if tier != PRIMARY:
                home.make_directory_for(name)
            while fs.exists(home.path(name)):  # A crash has left it, and purge will look into it.
                name = name._replace(number=name.number + 1)
            file = fs.File.create(home.path(name))
            added = AddFile(name.number, tier, kind, front.salt, int(time.time()), len(front.data))
            transaction = Transaction(added)
            try:
                file.try_lock()
                file.write(0, front.data)
                file.sync()
                fs.sync_directory(dirname(file.path))
                indexes.run(transaction)
            except BaseException:
                if not transaction.may_be_logged:
                    fs.discard(file.path)
                file.close()
                raise
        self._file = file
        self._known = MailFile(*added, end=added.start)

    def write(self, metadata: bytes, body: Body) -> Place:
        """Append one record."""
        offset = self._end
        pieces = record.encode(metadata, body, offset, self._known.salt)
        self._end = self._file.write_all(offset, pieces)
        return Place.in_file(self._known.name, offset, self._end - offset)

    def start_sync(self) -> None:
        """Have the disk begin to write the new records."""
        self._file.start_sync(self._start)

    def sync_data(self) -> None:
        """Make the new records durable."""
        self._file.sync()

    def publish(self, indexes: WriteHandle, written: Place, uid: int) -> Place:
        """Return the place as it is, since a record in an m.* file needs no name."""
        return written

    def sync_names(self) -> None:
        """Do nothing, since the file's name was durable before the map listed it."""

    def undo(self) -> None:
        """Cut the new records off. If that fails, the next writer or purge deals with them."""
        with suppress(OSError):
            self._file.truncate(self._start)

    def close(self) -> None:
        """Unlock the file."""
        self._file.close()
