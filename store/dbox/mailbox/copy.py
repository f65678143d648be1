"""Copy or move messages within an account, all in one transaction.

A message in an m.* file is shared: a copy raises its refcount, and a move changes no count.
A message in a u.* file is cloned, since that file lies in its mailbox's directory.
"""

from collections import Counter

from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.read_handle import ReadHandle
from store.dbox.account.rows import Folder, MailboxRow, MapRow
from store.dbox.account.uidset import UidSet
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge
from store.dbox.save.clone import Cloner
from store.dbox.save.quota import require_room
from store.dbox.save.uids import next_uid


def copy(
    account: OpenAccount,
    source: Folder,
    uids: UidSet,
    destination: Folder,
    *,
    move: bool = False,
    quota: int | None = None,
) -> dict[int, int]:
    """Copy or move the messages, and return the new UID of each."""
    with account.reading() as indexes:
        rows = list(uids.rows(indexes.mailbox(indexes.current(source))))
        to_clone = [row.uid for row in rows if _map_row(indexes, row).is_sdbox]
    with Cloner(account, destination) as cloner:
        for uid in to_clone:
            cloner.prepare_own(source, uid)
        with cloner.locked() as indexes:
            source = indexes.current(source)
            destination = indexes.current(destination)
            if quota is not None:
                require_room(account.name, indexes.map.usage, sum(row.size for row in rows), quota)
            new_uids = _log(indexes, cloner, source, [row.uid for row in rows], destination, move)
    expunge.write_tombstones(account)  # The original of a clone that was moved is dead now.
    return new_uids


def _map_row(indexes: ReadHandle, row: MailboxRow) -> MapRow:
    """Raises for a dead row, since a refcount must never rise from 0."""
    stored = indexes.map.table.get(row.map_uid)
    if not stored or not stored.refcount:
        raise indexes.home.damaged(f"the map has no live message for uid {row.uid}")
    return stored


def _log(
    indexes: WriteHandle,
    cloner: Cloner,
    source: Folder,
    uids: list[int],
    destination: Folder,
    move: bool,
) -> dict[int, int]:
    transaction = cloner.transaction
    mailbox = indexes.writable_mailbox(source)
    refcounts: Counter[int] = Counter()
    new_uids: dict[int, int] = {}
    new_uid = next_uid(indexes, destination, len(uids))
    for uid in uids:
        row = mailbox.table.get(uid)
        if not row:
            continue  # It was expunged before we had the lock.
        if uid in cloner:
            new_uid, map_uid = cloner.publish(indexes, uid, new_uid)
        else:
            map_uid = _map_row(indexes, row).map_uid
            refcounts[map_uid] += 1
        if move:
            refcounts[row.map_uid] -= 1
        appended = ops.Append.of_record(new_uid, map_uid, mailbox.flags_of(row), row)
        transaction.to_mailbox(destination, appended)
        new_uids[uid] = new_uid
        new_uid += 1
    if new_uids:
        changes = {map_uid: change for map_uid, change in refcounts.items() if change}
        transaction.to_map(ops.ChangeRefcounts(changes))
        if move:
            transaction.to_mailbox(source, ops.Expunge(list(new_uids)))
        cloner.run(indexes)
    return new_uids
