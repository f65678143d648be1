"""Give an account in a backup the mailboxes, messages and flags that it has in the store.

First all that is new is added, and only then are the old places of moved messages removed. A
message that the store lacks altogether is never removed here.
"""

import re
from typing import NamedTuple

from store.dbox.account import operations as ops
from store.dbox.account.index_copy import IndexCopy, MailboxCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge
from store.dbox.recovery.copy_account import MessageCopier
from store.dbox.recovery.lineage import is_same_mailbox

_REPLACED = re.compile(r" \(replaced [0-9]+\)$")


class _Pair(NamedTuple):
    """A mailbox of the store, and its replica in the backup if it has one yet."""

    source: MailboxCopy
    replica: MailboxCopy | None


def original_name(name: str) -> str:
    """Return the name that a mailbox of the backup had, before it made way for another."""
    return _REPLACED.sub("", name)


def mirror(
    live: IndexCopy, backed_up: IndexCopy, backup: OpenAccount, copier: MessageCopier
) -> None:
    """Make the backup match `live`. The caller has the backup's maintenance lock.

    `backed_up` must be a copy of the backup's indexes as they are now.
    """
    copier.already_stored = {
        row.guid: row.map_uid for mailbox in backed_up.mailboxes for row, _ in mailbox.entries
    }
    pairs = [_Pair(mailbox, _find_replica(mailbox, backed_up)) for mailbox in live.mailboxes]
    in_use = {replica.folder.number for _, replica in pairs if replica}
    obsolete = [mailbox for mailbox in backed_up.mailboxes if mailbox.folder.number not in in_use]
    folders = _create_and_rename_mailboxes(backup, pairs, obsolete)

    for (source, replica), folder in zip(pairs, folders, strict=True):
        first_new_uid = replica.counts.uidnext if replica else 1
        new_entries = [entry for entry in source.entries if entry.row.uid >= first_new_uid]
        copier.count_as_present(len(source.entries) - len(new_entries))
        copier.append(new_entries, folder, mirror=True)

    in_store = live.guids()
    with backup.locked() as indexes:
        transaction = Transaction()
        for source, replica in pairs:
            if replica:
                _follow_flags_and_moves(transaction, source, replica, in_store)
        for (source, _), folder in zip(pairs, folders, strict=True):
            _follow_uidnext(indexes, transaction, source, folder, copier)
        for mailbox in obsolete:
            _clear_obsolete_mailbox(transaction, mailbox, in_store)
        for name in backed_up.subscriptions ^ live.subscriptions:
            transaction.to_map(ops.Subscribe(name, wanted=name in live.subscriptions))
        if not transaction.is_empty:
            indexes.run(transaction)
    expunge.write_tombstones(backup)


def _find_replica(source: MailboxCopy, backed_up: IndexCopy) -> MailboxCopy | None:
    """Return the mailbox in the backup that can become `source` by appends, flags and expunges."""
    for candidate in backed_up.mailboxes:
        if candidate.folder.is_replica and is_same_mailbox(candidate.folder, source.folder):
            # A message below the candidate's UIDNEXT cannot be appended, so it must be there.
            present = {(row.uid, row.guid) for row, _ in candidate.entries}
            older = (row for row, _ in source.entries if row.uid < candidate.counts.uidnext)
            if all((row.uid, row.guid) in present for row in older):
                return candidate
    return None


def _create_and_rename_mailboxes(
    backup: OpenAccount, pairs: list[_Pair], obsolete: list[MailboxCopy]
) -> list[Folder]:
    """Give the backup a mailbox with the source's name for each pair, and return those.

    An obsolete mailbox that has one of these names is renamed, to make way.
    """
    renames = {}
    for source, replica in pairs:
        if replica and replica.folder.name != source.folder.name:
            renames[replica.folder.number] = source.folder.name
    wanted_names = {source.folder.name for source, _ in pairs}
    for mailbox in obsolete:
        folder = mailbox.folder
        if folder.name in wanted_names:
            renames[folder.number] = f"{folder.name} (replaced {folder.number})"

    with backup.locked() as indexes:
        transaction = Transaction()
        if renames:
            transaction.to_map(ops.RenameFolders(renames))
        for number, name in renames.items():
            transaction.to_mailbox(indexes.map.folders[number], ops.SetName(name))
        numbers = indexes.free_folder_numbers()
        for source, replica in pairs:
            if not replica:
                folder = source.folder
                create = indexes.start_mailbox(next(numbers), folder.name, replica_of=folder)
                transaction.to_map(create)
        if not transaction.is_empty:
            indexes.run(transaction)
        return [indexes.folder(source.folder.name) for source, _ in pairs]


def _follow_flags_and_moves(
    transaction: Transaction, source: MailboxCopy, replica: MailboxCopy, in_store: set[bytes]
) -> None:
    """Copy changed flags, and remove the messages that the store has only elsewhere now."""
    live_flags = {row.uid: flags for row, flags in source.entries}
    for row, old_flags in replica.entries:
        flags = live_flags.get(row.uid, old_flags)
        if flags != old_flags:
            set_flags = ops.SetFlags([row.uid], flags.bits, flags.keywords)
            transaction.to_mailbox(replica.folder, set_flags)
    moved = [
        row for row, _ in replica.entries if row.uid not in live_flags and row.guid in in_store
    ]
    expunge.remove_rows(transaction, replica.folder, moved)


def _follow_uidnext(
    indexes: WriteHandle,
    transaction: Transaction,
    source: MailboxCopy,
    folder: Folder,
    copier: MessageCopier,
) -> None:
    """Remember the UIDs of mail that has left the mailbox again, so that their reuse is seen."""
    if not all(row.guid in copier.already_stored for row, _ in source.entries):
        return  # A later run may have to append what could not be copied, under its own UID.
    replica = indexes.writable_mailbox(indexes.current(folder))
    if replica.uidnext < source.counts.uidnext:
        transaction.to_mailbox(folder, ops.SkipUids(source.counts.uidnext))


def _clear_obsolete_mailbox(
    transaction: Transaction, mailbox: MailboxCopy, in_store: set[bytes]
) -> None:
    """Remove the messages that the store has elsewhere, and the mailbox too if those are all."""
    moved = [row for row, _ in mailbox.entries if row.guid in in_store]
    if len(moved) == len(mailbox.entries):
        expunge.lower_refcounts(transaction, moved)
        transaction.to_map(ops.DeleteFolder(mailbox.folder.number))
    else:
        expunge.remove_rows(transaction, mailbox.folder, moved)
