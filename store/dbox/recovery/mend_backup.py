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
from store.dbox.recovery.copy_account import MessageCopier
from store.dbox.recovery.repair import Repair, check_account
from store.dbox.save.clone import Cloner


def repair_in_place(backup: OpenAccount, repair: Repair) -> set[bytes]:
    """Verify everything, and mend what needs no store. Return the GUIDs that stay unreadable."""
    _, findings = check_account(backup.roots, backup.name)
    # What an interrupted run has left is no reason for a rebuild, since the store has that mail.
    if any(finding.is_damage for finding in findings):
        findings = repair.account(backup.name)
    with backup.locked() as indexes:
        # A backup that was put back from an older copy is simply brought up to date.
        loss.forget_missing(indexes.entry)
    return {
        bytes.fromhex(finding.guid) for finding in findings if finding.is_damage and finding.guid
    }


def copy_again(
    guids: set[bytes], live: IndexCopy, backup: OpenAccount, copier: MessageCopier
) -> set[bytes]:
    """Give these messages new records, under the UIDs that they have. Return which got one."""
    in_store: dict[bytes, Entry] = {}
    mailbox_names: dict[bytes, str] = {}
    for mailbox in live.mailboxes:
        for entry in mailbox.entries:
            if entry.row.guid in guids:
                in_store[entry.row.guid] = entry
                mailbox_names[entry.row.guid] = mailbox.folder.name
    mended: set[bytes] = set()
    for batch, length in copier.batches(list(in_store.values())):
        backed_up = index_copy.take(backup)
        with Cloner(backup, backed_up.mailboxes[0].folder, length) as cloner:
            for row, _ in batch:
                copier.prepare(cloner, mailbox_names[row.guid], row)
            with cloner.locked() as indexes:
                mended |= _repoint_to_clones(indexes, cloner, backed_up, batch)
    expunge.write_tombstones(backup)
    return mended


def _repoint_to_clones(
    indexes: WriteHandle, cloner: Cloner, backed_up: IndexCopy, batch: list[Entry]
) -> set[bytes]:
    """Point every copy of each cloned message at its clone. Return the GUIDs of the clones."""
    clones: dict[bytes, int] = {}  # Their map UIDs, by GUID.
    refcount_changes: Counter[int] = Counter()
    for row, _ in batch:
        if row.guid in cloner:
            _, map_uid = cloner.publish(indexes, row.guid, uid=0)  # An m.* file needs no UID.
            clones[row.guid] = map_uid
            refcount_changes[map_uid] = -1  # A new row starts at 1, and each copy is added below.
    if not clones:
        return set()
    for mailbox in backed_up.mailboxes:
        for row, _ in mailbox.entries:
            if row.guid in clones:
                map_uid = clones[row.guid]
                cloner.transaction.to_mailbox(mailbox.folder, ops.Repoint(row.uid, map_uid))
                refcount_changes[map_uid] += 1
                refcount_changes[row.map_uid] -= 1
    changes = {map_uid: change for map_uid, change in refcount_changes.items() if change}
    cloner.transaction.to_map(ops.ChangeRefcounts(changes))
    cloner.run(indexes)
    return set(clones)
