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
    """Return whether a UID must name the same message in both mailboxes."""
    return (one.guid, one.uidvalidity) == (other.guid, other.uidvalidity)


def gone_backwards(live: IndexCopy, backup: IndexCopy) -> list[Folder]:
    """Return the live mailboxes that have given a UID to a second message, or would do so."""
    return [
        mailbox.folder
        for mailbox in live.mailboxes
        if any(_contradicts(mailbox, backed_up) for backed_up in backup.mailboxes)
    ]


def _contradicts(live: MailboxCopy, backed_up: MailboxCopy) -> bool:
    if not (backed_up.folder.is_replica and is_same_mailbox(live.folder, backed_up.folder)):
        return False
    old_guids = {row.uid: row.guid for row, _ in backed_up.entries}
    has_reused_uid = any(
        row.uid in old_guids and old_guids[row.uid] != row.guid for row, _ in live.entries
    )
    return has_reused_uid or live.counts.uidnext < backed_up.counts.uidnext


def reset_uidvalidity(account: OpenAccount, folders: list[Folder], missing: int) -> None:
    """Give these mailboxes a new UIDVALIDITY, and note that up to `missing` messages are lost."""
    with account.locked() as indexes:
        loss.note_missing(indexes.entry, missing)
        transaction = Transaction()
        for folder in folders:
            uidvalidity = account.home.next_uidvalidity(folder.uidvalidity)
            transaction.to_map(ops.SetUidValidity(folder.number, uidvalidity))
        indexes.run(transaction)
