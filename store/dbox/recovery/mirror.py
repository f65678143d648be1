"""Give an account in a backup the mailboxes, messages and flags that it has in the store.

First all that is new is added, and only then are the old places of moved messages removed. A
message that the store lacks altogether is never removed here.
"""

import re

from store.dbox.account import operations as ops
from store.dbox.account.index_copy import IndexCopy, MailboxCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge
from store.dbox.recovery.copy_account import Transfer
from store.dbox.recovery.lineage import is_same_mailbox

_REPLACED = re.compile(r" \(replaced [0-9]+\)$")
_Pair = tuple[MailboxCopy, MailboxCopy | None]  # a mailbox of the store, and its twin in the backup


def original_name(name: str) -> str:
    """The name that a mailbox of the backup had, before it made way for another."""
    return _REPLACED.sub("", name)


def mirror(live: IndexCopy, before: IndexCopy, to: OpenAccount, transfer: Transfer) -> None:
    """`before` is the backup as it is now. The caller has its maintenance lock."""
    transfer.held = {row.guid: row.map_uid for each in before.mailboxes for row, _ in each.entries}
    pairs = [(each, _twin(each, before)) for each in live.mailboxes]
    twins = {old.folder.number for _, old in pairs if old}
    obsolete = [each for each in before.mailboxes if each.folder.number not in twins]
    mirrors = _arrange(to, pairs, obsolete)
    for (new, old), folder in zip(pairs, mirrors, strict=True):
        start = old.counts.uidnext if old else 1
        newer = [entry for entry in new.entries if entry.row.uid >= start]
        transfer.count_as_present(len(new.entries) - len(newer))
        transfer.append(newer, folder, mirror=True)
    in_store = live.guids()
    with to.locked() as indexes:
        transaction = Transaction()
        for new, old in pairs:
            if old:
                _settle(transaction, new, old, in_store)
        for (new, _), folder in zip(pairs, mirrors, strict=True):
            _follow_uidnext(indexes, transaction, new, folder, transfer)
        for each in obsolete:
            _empty(transaction, each, in_store)
        for name in before.subscriptions ^ live.subscriptions:
            transaction.to_map(ops.Subscribe(name, name in live.subscriptions))
        if not transaction.is_empty:
            indexes.run(transaction)
    expunge.write_tombstones(to)


def _twin(new: MailboxCopy, before: IndexCopy) -> MailboxCopy | None:
    """The mailbox in the backup that can become this one by appends, flags and expunges."""
    for old in before.mailboxes:
        if old.folder.is_replica and is_same_mailbox(old.folder, new.folder):
            has = {(row.uid, row.guid) for row, _ in old.entries}
            if all(
                row.uid >= old.counts.uidnext or (row.uid, row.guid) in has
                for row, _ in new.entries
            ):
                return old
    return None


def _arrange(to: OpenAccount, pairs: list[_Pair], obsolete: list[MailboxCopy]) -> list[Folder]:
    """Give the backup the mailboxes of the source, by name. An obsolete one makes way."""
    wanted = {new.folder.name for new, _ in pairs}
    renames = {
        old.folder.number: new.folder.name
        for new, old in pairs
        if old and old.folder.name != new.folder.name
    }
    for folder in (each.folder for each in obsolete if each.folder.name in wanted):
        renames[folder.number] = f"{folder.name} (replaced {folder.number})"
    with to.locked() as indexes:
        transaction = Transaction(ops.RenameFolders(renames)) if renames else Transaction()
        for number, name in renames.items():
            transaction.to_mailbox(indexes.map.folders[number], ops.SetName(name))
        numbers = indexes.free_folder_numbers()
        for new in (new.folder for new, old in pairs if not old):
            transaction.to_map(indexes.start_mailbox(next(numbers), new.name, replica_of=new))
        if not transaction.is_empty:
            indexes.run(transaction)
        return [indexes.folder(new.folder.name) for new, _ in pairs]


def _settle(
    transaction: Transaction, new: MailboxCopy, old: MailboxCopy, in_store: set[bytes]
) -> None:
    now = {row.uid: flags for row, flags in new.entries}
    for row, flags in old.entries:
        if now.get(row.uid, flags) != flags:
            transaction.to_mailbox(old.folder, ops.SetFlags([row.uid], *now[row.uid]))
    moved = [row for row, _ in old.entries if row.uid not in now and row.guid in in_store]
    expunge.remove_rows(transaction, old.folder, moved)


def _follow_uidnext(
    indexes: WriteHandle,
    transaction: Transaction,
    new: MailboxCopy,
    folder: Folder,
    transfer: Transfer,
) -> None:
    """Remember the UIDs of mail that has left the mailbox again, so that their reuse is seen."""
    is_complete = all(row.guid in transfer.held for row, _ in new.entries)
    if (
        is_complete
        and indexes.writable_mailbox(indexes.current(folder)).uidnext < new.counts.uidnext
    ):
        transaction.to_mailbox(folder, ops.SkipUids(new.counts.uidnext))


def _empty(transaction: Transaction, old: MailboxCopy, in_store: set[bytes]) -> None:
    """An obsolete mailbox stays for as long as it has messages that the store lacks."""
    moved = [row for row, _ in old.entries if row.guid in in_store]
    if len(moved) == len(old.entries):
        expunge.lower_refcounts(transaction, moved)
        transaction.to_map(ops.DeleteFolder(old.folder.number))
    else:
        expunge.remove_rows(transaction, old.folder, moved)
