"""Bring expunged mail back. The caller has the maintenance lock, at least shared.

The message is cloned, and its old record stays dead. So a refcount never rises from 0, and a
tombstone is never wrong.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from store.dbox.account import index_copy
from store.dbox.account.flags import DELETED, Flags
from store.dbox.account.index_copy import Entry, IndexCopy
from store.dbox.account.note import NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxRow
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files import inventory
from store.dbox.mailbox import expunge_notes, manage
from store.dbox.mailbox.expunge_notes import Deleted
from store.dbox.read import reader
from store.dbox.recovery.copy_account import Transfer, Transferred
from store.errors import ConflictError, DamagedError


class Recoverable(NamedTuple):
    """A message that can be brought back."""

    entry: Entry
    mailbox: str
    """The one that it left, under the name which that has now."""
    mailbox_guid: bytes
    deleted: Deleted | None
    """None for a message that a backup has in a mailbox."""


Select = Callable[[Recoverable], bool]


def recoverable(account: OpenAccount, taken: IndexCopy) -> list[Recoverable]:
    """The expunged messages whose records are left, and that their mailbox does not have again."""
    rows = {row.instance: row for row in taken.rows.values()}
    names = {each.folder.guid: each.folder.name for each in taken.mailboxes}
    has = {(each.folder.name, row.guid) for each in taken.mailboxes for row, _ in each.entries}
    found: dict[tuple[str, bytes], Recoverable] = {}
    for deleted in expunge_notes.still_deleted(expunge_notes.read_notes(account)):
        note, message = deleted
        stored = rows.get(message.instance)
        mailbox = names.get(note.mailbox_guid, note.mailbox)
        if stored and (mailbox, message.guid) not in has:
            # With \Deleted still set, the next client to close the mailbox would expunge it again.
            flags = Flags(message.bits & ~DELETED, message.keywords)
            facts = (message.guid, stored.size, message.received, message.bare)
            entry = Entry(MailboxRow(message.uid, flags.bits, 0, 0, stored.map_uid, *facts), flags)
            found[mailbox, message.guid] = Recoverable(entry, mailbox, note.mailbox_guid, deleted)
    return sorted(found.values(), key=lambda each: (each.mailbox, each.entry.row.uid))


def count_unreadable(account: OpenAccount, taken: IndexCopy) -> int:
    """Read all the recoverable messages, and count those that are damaged."""
    rows = (taken.rows[each.entry.row.map_uid] for each in recoverable(account, taken))
    damaged = 0
    for row, found in inventory.records(account, rows):
        try:
            if isinstance(found, DamagedError):
                raise found
            for _piece in reader.assemble(account.roots, found, str(row.name)).content():
                pass
        except DamagedError:
            damaged += 1
    return damaged


def undelete(account: OpenAccount, select: Select | None, dry_run: bool) -> Transferred:
    """Add each selected message to the mailbox that it left, under a new UID."""
    taken = index_copy.take(account)
    chosen = list(filter(select, recoverable(account, taken)))
    if dry_run:
        return Transferred(len(chosen), len(chosen))
    result = Transferred()
    transfer = Transfer(account, taken.rows, account, result, lambda _: None)
    for name, own in by_mailbox(chosen).items():
        entries, amend = [each.entry for each in own], partial(_note_return, own)
        transfer.append(entries, folder_named(account, name), mirror=False, amend=amend)
    return result


def by_mailbox(messages: list[Recoverable]) -> dict[str, list[Recoverable]]:
    groups: dict[str, list[Recoverable]] = {}
    for each in messages:
        groups.setdefault(each.mailbox, []).append(each)
    return groups


def folder_named(account: OpenAccount, name: str) -> Folder:
    """It is created if need be."""
    with suppress(ConflictError):
        return manage.create(account, name)
    with account.reading() as indexes:
        return indexes.folder(name)


def _note_return(
    wanted: list[Recoverable], indexes: WriteHandle, transaction: Transaction, listed: list[Entry]
) -> None:
    """Without this note, a message that its user then moves would come back a second time."""
    guids = {entry.row.guid for entry in listed}
    returned = [each.deleted for each in wanted if each.deleted and each.entry.row.guid in guids]
    for mailbox_guid in {each.note.mailbox_guid for each in returned}:
        messages = [each.message for each in returned if each.note.mailbox_guid == mailbox_guid]
        name = wanted[0].mailbox
        expunge_notes.add_note(
            indexes, transaction, NoteKind.UNDELETED, name, mailbox_guid, messages
        )
