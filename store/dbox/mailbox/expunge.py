"""Expunge messages. Their space returns with a later purge.

1, 2. "Want to expunge" and refcount-- are one weak transaction, so the count drops just once.
      It also notes where each message was, for undelete and for backups.
3, 4. The mailbox log gets "expunged", and resolve() commits, as with any transaction.
5. A message that has lost its last copy gets a tombstone, for a rebuild without indexes.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from store.dbox.account.flags import DELETED
from store.dbox.account.index_copy import Entry
from store.dbox.account.mailbox_index import BoxOp, MailboxRow
from store.dbox.account.map_index import TOMBSTONES, Folder, MapOp
from store.dbox.account.note import Note, NoteKind
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.account.uidset import UidSet
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.writer import guarding
from store.dbox.mailbox import expunge_notes
from store.dbox.records import record
from store.dbox.records.record import NO_BODY, Record

_TOMBSTONES_IN_A_RECORD = 100_000


def expunge(
    account: OpenAccount,
    folder: Folder,
    uids: UidSet,
    only_deleted: bool,
    kind: NoteKind = NoteKind.EXPUNGED,
) -> list[int]:
    """Return the UIDs that are now gone."""
    with account.locked():
        folder = account.current(folder)
        box = account.writable_mailbox(folder)
        rows = [row for row in uids.rows(box) if row.bits & DELETED or not only_deleted]
        if rows:
            transaction = Transaction()
            remove_rows(transaction, folder, rows)
            entries = (Entry(row, box.flags_of(row)) for row in rows)
            expunge_notes.note_removal(account, transaction, folder, entries, kind)
            account.run(transaction)
    write_tombstones(account)
    return [row.uid for row in rows]


def remove_rows(transaction: Transaction, folder: Folder, rows: Sequence[MailboxRow]) -> None:
    """Take messages out of a mailbox. Without a note, the next purge removes them for good."""
    if rows:
        transaction.to_box(folder, BoxOp.EXPUNGE, [row.uid for row in rows])
        count_down(transaction, rows)


def count_down(transaction: Transaction, rows: Iterable[MailboxRow]) -> None:
    if counts := Counter(row.map_uid for row in rows):
        transaction.to_map(MapOp.COUNT, {map_uid: -count for map_uid, count in counts.items()})


def write_tombstones(account: OpenAccount) -> None:
    """Write the tombstones and notes that are owed. The map remembers them until this succeeds.

    They come after the transaction: one for a message that still lives would lose it in a rebuild.
    """
    with account.best_effort():
        with account.peeking() as index:
            if not (index.owed_tombstones or index.owed_notes):
                return
        with account.locked(), account.reading() as index:
            instances, notes, seq = sorted(index.owed_tombstones), list(index.owed_notes), index.seq
        if instances or notes:
            append_tombstones(account, instances, notes, Transaction([(MapOp.NOTED, seq)]))


def append_tombstones(
    account: OpenAccount, instances: list[bytes], notes: list[Note], transaction: Transaction
) -> None:
    """Append them to a file of tombstones, and then run the transaction, which gets their place."""
    records = list(_records(instances, notes))
    packed = list(map(record.metadata, records))
    with guarding(
        MdboxWriter(account, sum(map(len, packed)), kind=TOMBSTONES), transaction
    ) as file:
        for each, metadata in zip(records, packed, strict=True):
            transaction.to_map(MapOp.BURY, each.tombstones, file.write(metadata, NO_BODY))
        file.sync_data()
        with account.locked():
            account.run(transaction)


def _records(instances: list[bytes], notes: list[Note]) -> Iterator[Record]:
    for at in range(0, len(instances), _TOMBSTONES_IN_A_RECORD):
        yield Record(tombstones=tuple(instances[at : at + _TOMBSTONES_IN_A_RECORD]))
    for note in notes:
        yield Record(notes=(note,))
