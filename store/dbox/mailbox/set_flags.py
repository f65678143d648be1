"""Change the flags of any number of messages in one transaction."""

from functools import cache
from typing import NamedTuple

from store.dbox.account.flags import Flags
from store.dbox.account.mailbox_index import BoxOp
from store.dbox.account.map_index import Folder
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.account.uidset import UidSet


class FlagUpdate(NamedTuple):
    changed: list[int]
    refused: list[int]
    """UIDs that had changed after `unchanged_since`, and were left alone."""
    before: list[int]
    """The modification sequence that each of the changed had."""
    modseq: int
    """The one that they have now."""


def update(
    account: OpenAccount,
    folder: Folder,
    uids: UidSet,
    add: Flags,
    remove: Flags | None,
    unchanged_since: int | None,
) -> FlagUpdate:
    """With `remove` None, all flags go that are not added."""
    result = FlagUpdate([], [], [], 0)
    groups: dict[Flags, list[int]] = {}
    changed = cache(lambda old: old.changed(add, old if remove is None else remove))
    with account.locked():
        folder = account.current(folder)
        box = account.writable_mailbox(folder)
        for row in uids.rows(box):
            old = box.flags_of(row)
            if unchanged_since is not None and row.modseq > unchanged_since:
                result.refused.append(row.uid)
            elif (new := changed(old)) != old:
                groups.setdefault(new, []).append(row.uid)
                result.changed.append(row.uid)
                result.before.append(row.modseq)
        modseq = account.map.seq + 1 if groups else box.seq
        if groups:
            operations = [(BoxOp.FLAGS, members, *flags) for flags, members in groups.items()]
            account.run(Transaction([], {folder.number: operations}))
    return result._replace(modseq=modseq)
