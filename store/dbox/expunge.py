"""Expunge messages. Their space returns with the next purge.

1, 2. "Want to expunge" and refcount-- are one weak transaction, so the count drops just once.
3, 4. The mailbox log gets "expunged", and resolve() commits, as with any transaction.
5. A message that has lost its last copy gets a tombstone, for a rebuild without indexes.
"""

from collections import Counter
from collections.abc import Iterable

from store.dbox import record
from store.dbox.boxindex import BoxOp, BoxRow
from store.dbox.flags import DELETED
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import TOMBSTONES, Folder, MapOp
from store.dbox.mdbox import Appender
from store.dbox.record import NO_BODY, Record
from store.dbox.uidset import UidSet
from store.dbox.writer import guarding


def expunge(journal: Journal, folder: Folder, uids: UidSet, only_deleted: bool) -> list[int]:
    with journal.locked():
        folder = journal.current(folder)
        wanted = uids.rows(journal.writable_box(folder))
        if rows := [row for row in wanted if row.bits & DELETED or not only_deleted]:
            transaction = Transaction()
            transaction.to_box(folder, BoxOp.EXPUNGE, [row.uid for row in rows])
            count_down(transaction, rows)
            journal.run(transaction)
    bury(journal)
    return [row.uid for row in rows]


def count_down(transaction: Transaction, rows: Iterable[BoxRow]) -> None:
    if counts := Counter(row.map_uid for row in rows):
        transaction.to_map(MapOp.COUNT, {map_uid: -count for map_uid, count in counts.items()})


def bury(journal: Journal) -> None:
    """Write the tombstones that are owed. The map remembers them until this succeeds.

    They come after the transaction: one for a message that still lives would lose it in a rebuild.
    """
    with journal.after_the_fact():
        with journal.peeking() as index:
            if not index.unburied:
                return
        with journal.locked(), journal.reading() as index:
            instances = tuple(sorted(index.unburied))
        for at in range(0, len(instances), 100_000):
            _write(journal, instances[at : at + 100_000])


def _write(journal: Journal, instances: tuple[bytes, ...]) -> None:
    metadata = record.metadata(Record(tombstones=instances))
    transaction = Transaction()
    with guarding(Appender(journal, len(metadata), kind=TOMBSTONES), transaction) as file:
        transaction.to_map(MapOp.BURY, instances, file.write(metadata, NO_BODY))
        file.sync_data()
        with journal.locked():
            journal.run(transaction)
