"""Save one record into a mailbox. Its attachment links are durable, and the caller has a lease."""

from contextlib import closing
from typing import NamedTuple

from store.dbox import record as records
from store.dbox.boxindex import MAX_UID, BoxOp
from store.dbox.flags import Flags
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import Folder, MapOp, Place
from store.dbox.mdbox import Appender
from store.dbox.record import Body, Record
from store.dbox.sdbox import Singles
from store.errors import ConflictError, UnavailableError


class Placed(NamedTuple):
    uid: int
    uidvalidity: int
    length: int


class Save:
    """If run() raises, `transaction.may_be_logged` says whether the links must stay."""

    def __init__(self, journal: Journal, record: Record, body: Body, flags: Flags) -> None:
        self.transaction = Transaction()
        self._journal = journal
        self._record = record
        self._metadata = records.metadata(record)
        self._body = body
        self._flags = flags

    def run(self) -> Placed:
        self._journal.create()
        sdbox = self._journal.roots.options.format == "sdbox"
        return self._to_own_file() if sdbox else self._to_shared_file()

    def _to_shared_file(self) -> Placed:
        length = records.HEAD.size + len(self._metadata) + self._body.length
        with closing(Appender(self._journal, length)) as file:
            try:
                place = file.write(self._metadata, self._body)  # a crash leaves a torn tail
                file.sync()  # a crash leaves a whole record, and the next writer seals the file
                with self._journal.locked():
                    folder = self._journal.folder(self._record.mailbox)
                    return self._log(folder, next_uid(self._journal, folder), place)
            except BaseException:
                if not self.transaction.may_be_logged:
                    file.undo()
                raise

    def _to_own_file(self) -> Placed:
        with self._journal.peeking():
            number = self._journal.folder(self._record.mailbox).number
        with closing(Singles(self._journal.home, number)) as files:
            written = files.write(self._metadata, self._body)  # a crash leaves a temporary file
            with self._journal.locked() as index:
                folder = self._journal.folder(self._record.mailbox)
                if folder.number != number:
                    raise UnavailableError(f"{folder.name} was replaced during the save; try again")
                try:
                    place = files.publish(written, next_uid(self._journal, folder), index)
                    files.sync()  # a crash leaves a u.* file that purge puts in quarantine
                    return self._log(folder, place.file, place)
                except BaseException:
                    if not self.transaction.may_be_logged:
                        files.undo()
                    raise

    def _log(self, folder: Folder, uid: int, place: Place) -> Placed:
        record, map_uid = self._record, self._journal.map.next_uid
        add_to_map(self.transaction, map_uid, place, record)
        facts = (map_uid, record.guid, record.size, record.received)
        self.transaction.to_box(folder, BoxOp.APPEND, uid, *self._flags, *facts)
        self._journal.run(self.transaction)
        return Placed(uid, folder.uidvalidity, place.length)


def add_to_map(transaction: Transaction, map_uid: int, place: Place, record: Record) -> None:
    facts = (record.size, record.instance, bool(record.references))
    transaction.to_map(MapOp.ADD, map_uid, place, *facts)


def next_uid(journal: Journal, folder: Folder, count: int = 1) -> int:
    """Under the account lock: the first of `count` UIDs."""
    uid = journal.writable_box(folder).uidnext
    if max(uid, journal.map.next_uid) + count - 1 > MAX_UID:
        raise ConflictError(f"{journal.home.account} {folder.name} has used up its UIDs")
    return uid
