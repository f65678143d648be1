"""Read back an account in a backup, and copy what is damaged there from the store again.

The caller has the maintenance locks of both.
"""

from collections import Counter

from store.dbox.account import index_copy
from store.dbox.account import operations as ops
from store.dbox.account.index_copy import Entry, IndexCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge
from store.dbox.recovery import loss
from store.dbox.recovery.copy_account import Transfer
from store.dbox.recovery.repair import Repair
from store.dbox.save.clone import Cloner


def repair_in_place(to: OpenAccount, repair: Repair) -> set[bytes]:
    """Verify everything, and mend what needs no store. Return the GUIDs that stay unreadable."""
    findings = repair.account(to.home.account)
    with to.locked() as indexes:
        loss.forget_missing(
            indexes.entry
        )  # a backup that was put back is simply brought up to date
    return {bytes.fromhex(each.guid) for each in findings if each.is_damage and each.guid}


def copy_again(
    guids: set[bytes], live: IndexCopy, to: OpenAccount, transfer: Transfer
) -> set[bytes]:
    """Give these messages new records, under the UIDs that they have. Return which got one."""
    in_store = {
        entry.row.guid: (listing.folder.name, entry)
        for listing in live.mailboxes
        for entry in listing.entries
        if entry.row.guid in guids
    }
    mended: set[bytes] = set()
    for batch, length in transfer.batches([entry for _, entry in in_store.values()]):
        held = index_copy.take(to)
        with Cloner(to, held.mailboxes[0].folder, length) as cloner:
            for row, _ in batch:
                transfer.prepare(cloner, in_store[row.guid][0], row)
            with cloner.locked() as indexes:
                mended |= _repoint(indexes, cloner, held, batch)
    expunge.write_tombstones(to)
    return mended


def _repoint(
    indexes: WriteHandle, cloner: Cloner, held: IndexCopy, batch: list[Entry]
) -> set[bytes]:
    prepared = [row.guid for row, _ in batch if row.guid in cloner]
    new = {guid: cloner.publish(indexes, guid, 0)[1] for guid in prepared}
    changes: Counter[int] = Counter(dict.fromkeys(new.values(), -1))  # each is added with 1
    for folder, entries, _ in held.mailboxes:
        for row in (entry.row for entry in entries if entry.row.guid in new):
            cloner.transaction.to_mailbox(folder, ops.Repoint(row.uid, new[row.guid]))
            changes[new[row.guid]] += 1
            changes[row.map_uid] -= 1
    if new:
        cloner.transaction.to_map(ops.ChangeRefcounts({key: n for key, n in changes.items() if n}))
        cloner.run(indexes)
    return set(new)
