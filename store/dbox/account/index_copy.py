"""Copy all that an account's indexes hold, so that long work can go on without the lock."""

from copy import copy
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxCounts, MailboxRow, MailFile, MapRow
from store.dbox.volumes.home import FileName


class Entry(NamedTuple):
    """A message in a mailbox, with flags that no longer need its index."""

    row: MailboxRow
    flags: Flags


class MailboxCopy(NamedTuple):
    """All of one mailbox."""

    folder: Folder
    entries: list[Entry]
    counts: MailboxCounts


class IndexCopy(NamedTuple):
    """The map and every mailbox, at one instant."""

    rows: dict[int, MapRow]
    files: list[MailFile]
    mailboxes: list[MailboxCopy]
    subscriptions: set[str]
    usage: tuple[int, int]
    """The number of messages and their bytes, as the map has added them up."""
    garbage: set[FileName]

    def guids(self) -> set[bytes]:
        """Return the GUIDs of all messages that are in a mailbox."""
        return {entry.row.guid for mailbox in self.mailboxes for entry in mailbox.entries}


def entries_of(mailbox: MailboxIndex) -> list[Entry]:
    """Return all messages of a mailbox, in UID order."""
    return [Entry(row, mailbox.flags_of(row)) for row in mailbox.table.rows()]


def take(account: OpenAccount) -> IndexCopy:
    """Copy the indexes under the account lock. Raises DamagedError if any of them is damaged."""
    with account.frozen() as indexes:
        index = indexes.map
        mailboxes = []
        for folder in list(index.folders.values()):
            mailbox = indexes.mailbox(folder)
            if mailbox.log.damage:
                raise account.home.damaged(mailbox.log.damage)
            mailboxes.append(MailboxCopy(copy(folder), entries_of(mailbox), mailbox.counts))
        indexes.require_sound_map()  # Only now, since opening a mailbox can reveal damage to it.
        return IndexCopy(
            rows={row.map_uid: row for row in index.table.rows()},
            files=[copy(file) for file in index.files.values()],
            mailboxes=mailboxes,
            subscriptions=set(index.subscriptions),
            usage=(index.messages, index.usage),
            garbage=set(index.garbage_files),
        )
