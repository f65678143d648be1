"""Change the flags of any number of messages in one transaction."""

from functools import cache
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.operations import SetFlags
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.uidset import UidSet


class FlagUpdate(NamedTuple):
    """What a change of flags has done."""

    changed: list[int]
    """The UIDs whose flags differ now."""
    refused: list[int]
    """The UIDs that had changed after `unchanged_since`, and were left alone."""
    before: list[int]
    """The modification sequence that each of the changed messages had."""
    modseq: int
    """The modification sequence that they have now."""


def update(
    account: OpenAccount,
    folder: Folder,
    uids: UidSet,
    add: Flags,
    remove: Flags | None,
    unchanged_since: int | None,
) -> FlagUpdate:
    """Add and remove flags. With `remove` None, all flags go that are not added."""

    @cache  # Many messages have the same flags.
    def new_flags(old: Flags) -> Flags:
        return old.changed(add, old if remove is None else remove)

    changed: list[int] = []
    refused: list[int] = []
    modseqs_before: list[int] = []
    uids_by_flags: dict[Flags, list[int]] = {}
    with account.locked() as indexes:
        folder = indexes.current(folder)
        mailbox = indexes.writable_mailbox(folder)
        for row in uids.rows(mailbox):
            if unchanged_since is not None and row.modseq > unchanged_since:
                refused.append(row.uid)
                continue
            old = mailbox.flags_of(row)
            new = new_flags(old)
            if new != old:
                uids_by_flags.setdefault(new, []).append(row.uid)
                changed.append(row.uid)
                modseqs_before.append(row.modseq)
        if not changed:
            return FlagUpdate(changed, refused, modseqs_before, mailbox.seq)
        transaction = Transaction()
        for flags, group in uids_by_flags.items():
            transaction.to_mailbox(folder, SetFlags(group, flags.bits, flags.keywords))
        modseq = indexes.map.seq + 1
        indexes.run(transaction)
    return FlagUpdate(changed, refused, modseqs_before, modseq)
