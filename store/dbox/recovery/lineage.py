"""Compare an account with its backup: has it only gone forwards, or has it lost some history?

The registry cannot tell when all roots have been put back together. Only a backup then knows.
"""

from store.dbox.account.index_copy import IndexCopy, Listing
from store.dbox.account.map_index import Folder, MapOp
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.recovery import loss


def is_same_mailbox(one: Folder, other: Folder) -> bool:
    """Whether a UID must name the same message in both."""
    return (one.guid, one.uidvalidity) == (other.guid, other.uidvalidity)


def gone_backwards(live: IndexCopy, backup: IndexCopy) -> list[Folder]:
    """The mailboxes that have given a UID to a second message, or would."""
    return [
        new.folder
        for new in live.listings
        if any(_contradicts(new, old) for old in backup.listings)
    ]


def _contradicts(new: Listing, old: Listing) -> bool:
    if not (old.folder.is_replica and is_same_mailbox(new.folder, old.folder)):
        return False
    guids = {row.uid: row.guid for row, _ in old.entries}
    is_reused = any(guids.get(row.uid, row.guid) != row.guid for row, _ in new.entries)
    return is_reused or new.uidnext < old.uidnext


def disown_uids(account: OpenAccount, folders: list[Folder], missing: int) -> None:
    """Note that messages are missing, and have clients drop the UIDs that they know."""
    with account.locked():
        loss.note_missing(account, missing)
        transaction = Transaction()
        for folder in folders:
            value = account.home.next_uidvalidity(folder.uidvalidity)
            transaction.to_map(MapOp.VALIDITY, folder.number, value)
        account.run(transaction)
