"""Expunge messages. Their space returns with a later purge.

1. One transaction removes the UIDs and lowers the refcounts, so a count drops just once. It also
   notes where each message was, for undelete and for backups.
2. A message that has lost its last copy then gets a tombstone in an m.* file, so that a rebuild
   without indexes does not bring it back. The notes are written there too.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from store.dbox.account import operations as ops
from store.dbox.account.flags import DELETED
from store.dbox.account.index_copy import Entry
from store.dbox.account.note import Note, NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, Folder, MailboxRow
from store.dbox.account.transaction import Transaction
from store.dbox.account.uidset import UidSet
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.writer import guarding
from store.dbox.mailbox import expunge_notes
from store.dbox.records import record
from store.dbox.records.record import NO_BODY, Record

_TOMBSTONES_IN_A_RECORD = 100_000  # This keeps a record's metadata far below its limit.


def expunge(
    account: OpenAccount,
    folder: Folder,
    uids: UidSet,
    *,
    only_deleted: bool = False,
    kind: NoteKind = NoteKind.EXPUNGED,
) -> list[int]:
    """Expunge the messages, or only those that have \\Deleted. Return the UIDs that are gone."""
    with account.locked() as indexes:
        folder = indexes.current(folder)
        mailbox = indexes.writable_mailbox(folder)
        rows = [row for row in uids.rows(mailbox) if row.bits & DELETED or not only_deleted]
        if rows:
            transaction = Transaction()
            remove_rows(transaction, folder, rows)
            entries = (Entry(row, mailbox.flags_of(row)) for row in rows)
            expunge_notes.note_removal(indexes, transaction, folder, entries, kind)
            indexes.run(transaction)
    write_tombstones(account)
    return [row.uid for row in rows]


def remove_rows(transaction: Transaction, folder: Folder, rows: Sequence[MailboxRow]) -> None:
    """Take messages out of a mailbox. Without a note, the next purge removes them for good."""
    if rows:
        transaction.to_mailbox(folder, ops.Expunge([row.uid for row in rows]))
        lower_refcounts(transaction, rows)


def lower_refcounts(transaction: Transaction, rows: Iterable[MailboxRow]) -> None:
    """Lower the refcount of each row's stored message by one."""
    if counts := Counter(row.map_uid for row in rows):
        changes = {map_uid: -count for map_uid, count in counts.items()}
        transaction.to_map(ops.ChangeRefcounts(changes))


def write_tombstones(account: OpenAccount) -> None:
    """Write the tombstones and notes that are owed. The map remembers them until this succeeds.

    They come only after their transaction is durable: a tombstone for a message that still lives
    would lose that message in a rebuild.
    """
    with account.best_effort():
        with account.peeking() as index:
            if not (index.owed_tombstones or index.owed_notes):
                return
        with account.locked_and_synced() as indexes:
            instances = sorted(indexes.map.owed_tombstones)
            notes = list(indexes.map.owed_notes)
            transaction = Transaction(ops.NotesWritten(indexes.map.seq))
        if instances or notes:
            append_tombstones(account, instances, notes, transaction)


def append_tombstones(
    account: OpenAccount, instances: list[bytes], notes: list[Note], transaction: Transaction
) -> None:
    """Append them to a file of tombstones, and then run the transaction, which gets their place."""
    records = list(_records(instances, notes))
    encoded = [record.metadata(each) for each in records]
    writer = MdboxWriter(account, sum(map(len, encoded)), kind=TOMBSTONES)
    with guarding(writer, transaction):
        for each, metadata in zip(records, encoded, strict=True):
            place = writer.write(metadata, NO_BODY)
            transaction.to_map(ops.TombstonesWritten(each.tombstones, place))
        writer.sync_data()
        with account.locked() as indexes:
            indexes.run(transaction)


def _records(instances: list[bytes], notes: list[Note]) -> Iterator[Record]:
    for start in range(0, len(instances), _TOMBSTONES_IN_A_RECORD):
        yield Record(tombstones=tuple(instances[start : start + _TOMBSTONES_IN_A_RECORD]))
    for note in notes:
        yield Record(notes=(note,))
