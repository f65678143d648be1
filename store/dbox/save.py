"""Save one record into a mailbox. Its attachment links are durable, and the caller has a lease."""

from typing import NamedTuple

from store.dbox import record as records
from store.dbox.boxindex import MAX_UID, BoxOp
from store.dbox.flags import Flags
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import Folder, MapOp, Place
from store.dbox.record import Body, Record
from store.dbox.writer import publishing, writing
from store.errors import ConflictError


class Placed(NamedTuple):
    uid: int
    uidvalidity: int
    length: int


def save(
    journal: Journal, transaction: Transaction, record: Record, body: Body, flags: Flags
) -> Placed:
    """If this raises, `transaction.may_be_logged` says whether the links must stay."""
    journal.create()
    metadata, number = records.metadata(record), 0
    if journal.roots.options.format == "sdbox":
        with journal.peeking():
            number = journal.folder(record.mailbox).number
    length = records.HEAD.size + len(metadata) + body.length
    with writing(journal, transaction, number, length) as writer:
        written = writer.write(metadata, body)  # a crash leaves a torn tail, or a temporary file
        writer.sync_data()  # a crash leaves a whole record, which purge puts in quarantine
        with publishing(journal, writer, transaction) as index:
            folder = journal.folder(record.mailbox)
            place = writer.publish(written, uid := next_uid(journal, folder), index)
            writer.sync_names()
            uid = place.file if place.folder else uid
            add_to_map(transaction, index.next_uid, place, record)
            facts = (index.next_uid, record.guid, record.size, record.received)
            transaction.to_box(folder, BoxOp.APPEND, uid, *flags, *facts)
            journal.run(transaction)  # from its sync on, resolve() finishes the save
            return Placed(uid, folder.uidvalidity, place.length)


def add_to_map(transaction: Transaction, map_uid: int, place: Place, record: Record) -> None:
    facts = (record.size, record.instance, bool(record.references))
    transaction.to_map(MapOp.ADD, map_uid, place, *facts)


def next_uid(journal: Journal, folder: Folder, count: int = 1) -> int:
    """Under the account lock: the first of `count` UIDs."""
    if folder.borrowed:  # a backup comes into use, and the original may have given these out
        value = journal.home.next_uidvalidity(folder.uidvalidity)
        journal.run(Transaction([(MapOp.VALIDITY, folder.number, value)]))
        folder.uidvalidity = value
    uid = journal.writable_box(journal.current(folder)).uidnext
    if max(uid, journal.map.next_uid) + count - 1 > MAX_UID:
        raise ConflictError(f"{journal.home.account} {folder.name} has used up its UIDs")
    return uid
