"""Compare an account with its backup: has it only gone forwards, or has it lost some history?

The registry cannot tell when all roots have been put back together. Only a backup then knows.
"""

from store.dbox.account import operations as ops
from store.dbox.account.index_copy import IndexCopy, MailboxCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction
from store.dbox.recovery import loss


def is_same_mailbox(one: Folder, other: Folder) -> bool:
    """Whether a UID must name the same message in both."""
    return (one.guid, one.uidvalidity) == (other.guid, other.uidvalidity)


def gone_backwards(live: IndexCopy, backup: IndexCopy) -> list[Folder]:
    """The mailboxes that have given a UID to a second message, or would."""
    return [
        new.folder
        for new in live.mailboxes
        if any(_contradicts(new, old) for old in backup.mailboxes)
    ]


def _contradicts(new: MailboxCopy, old: MailboxCopy) -> bool:
    if not (old.folder.is_replica and is_same_mailbox(new.folder, old.folder)):
        return False
    guids = {row.uid: row.guid for row, _ in old.entries}
    is_reused = any(guids.get(row.uid, row.guid) != row.guid for row, _ in new.entries)
    return is_reused or new.counts.uidnext < old.counts.uidnext


def disown_uids(account: OpenAccount, folders: list[Folder], missing: int) -> None:
    """Note that messages are missing, and have clients drop the UIDs that they know."""
    with account.locked() as indexes:
        loss.note_missing(indexes.entry, missing)
        transaction = Transaction()
        for folder in folders:
            value = account.home.next_uidvalidity(folder.uidvalidity)
            transaction.to_map(ops.SetUidValidity(folder.number, value))
        indexes.run(transaction)
