"""All that an account's indexes hold, at one instant."""

from copy import copy
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.mailbox_index import MailboxIndex, MailboxRow
from store.dbox.account.map_index import Folder, MailFile, MapRow
from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes.home import FileName


class Entry(NamedTuple):
    row: MailboxRow
    flags: Flags


class Listing(NamedTuple):
    folder: Folder
    entries: list[Entry]
    counts: tuple[int, ...]

    @property
    def uidnext(self) -> int:
        return self.counts[0]


class IndexCopy(NamedTuple):
    rows: dict[int, MapRow]
    files: list[MailFile]
    listings: list[Listing]
    subscriptions: set[str]
    usage: tuple[int, int]
    garbage: set[FileName]

    def guids(self) -> set[bytes]:
        """Of all messages in mailboxes."""
        return {entry.row.guid for listing in self.listings for entry in listing.entries}


def entries_of(box: MailboxIndex) -> list[Entry]:
    return [Entry(row, box.flags_of(row)) for row in box.table.rows()]


def take(account: OpenAccount) -> IndexCopy:
    """Writes nothing, but holds the account lock. Raises DamagedError if an index is damaged."""
    with account.frozen() as index:
        listings = []
        for folder in list(index.folders.values()):
            box = account.box(folder)
            if box.log.damage:
                raise account.damaged(box.log.damage)
            listings.append(Listing(copy(folder), entries_of(box), box.counts))
        if index.log.damage:
            raise account.damaged(index.log.damage)
        rows = {row.map_uid: row for row in index.table.rows()}
        files = list(map(copy, index.files.values()))
        usage = (index.messages, index.usage)
        garbage = set(index.garbage_files)
        return IndexCopy(rows, files, listings, set(index.subscriptions), usage, garbage)
