"""Move messages between tiers, or between formats. The caller has the maintenance lock."""

from collections.abc import Iterator
from contextlib import suppress

from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxRow, MapRow
from store.dbox.mailbox import expunge
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.maintenance.rewrite import Destination, FileRewriter
from store.dbox.save.clone import Cloner
from store.dbox.volumes.home import ALTERNATE, FileName
from store.dbox.volumes.roots import ALT, DATA
from store.errors import DamagedError, NotFoundError

_CLONES_AT_ONCE = 200


def rows_by_mailbox(account: OpenAccount) -> Iterator[tuple[Folder, list[MailboxRow]]]:
    """Yield every mailbox with its rows. No lock is held while the caller works on them."""
    with account.reading() as indexes:
        folders = list(indexes.map.folders.values())
    for folder in folders:
        with suppress(NotFoundError):  # The mailbox was deleted meanwhile.
            with account.reading() as indexes:
                rows = list(indexes.mailbox(indexes.current(folder)).table.rows())
            yield folder, rows


def altmove(account: OpenAccount, map_uids: set[int], tier: int) -> int:
    """Move these stored messages to a tier. Return how many were not there already."""
    account.home.path_on(ALT)  # This raises if the store has no alt root.
    account.roots.require_space(ALT if tier == ALTERNATE else DATA)
    if tier == ALTERNATE and map_uids:
        with account.locked() as indexes:
            indexes.entry.add_part(ALT)

    def destination(row: MapRow) -> FileName:
        return row.name._replace(tier=tier) if row.map_uid in map_uids else row.name

    return _move_records(account, destination)


def to_mdbox(account: OpenAccount) -> int:
    """Move the messages of all u.* files into m.* files. Return how many were moved."""
    return _move_records(account, lambda row: FileName(row.tier, folder=0, number=0))


def to_sdbox(account: OpenAccount) -> int:
    """Give every message a u.* file of its own. Return how many were moved or cloned.

    A u.* file belongs to one UID of one mailbox. Where several UIDs share a record, the first
    keeps the record, and each of the others gets a clone.
    """
    owners: dict[int, tuple[int, int]] = {}  # For each map UID, a folder number and a UID.
    cloned = 0
    for folder, rows in rows_by_mailbox(account):
        shared = []
        for row in rows:
            this_copy = (folder.number, row.uid)
            owner = owners.setdefault(row.map_uid, this_copy)
            if owner != this_copy:
                shared.append(row)
        for start in range(0, len(shared), _CLONES_AT_ONCE):
            batch = shared[start : start + _CLONES_AT_ONCE]
            with suppress(NotFoundError):  # The mailbox was deleted meanwhile.
                cloned += _replace_by_clones(account, folder, batch)

    def destination(row: MapRow) -> FileName:
        if row.is_sdbox or row.map_uid not in owners:
            return row.name
        folder_number, uid = owners[row.map_uid]
        return FileName(row.tier, folder_number, uid)

    return cloned + _move_records(account, destination)


def _replace_by_clones(account: OpenAccount, folder: Folder, rows: list[MailboxRow]) -> int:
    """Point each of these UIDs at a clone in a u.* file. Return how many were still listed."""
    with Cloner(account, folder) as cloner:
        for row in rows:
            cloner.prepare_own(folder, row.uid)
        with cloner.locked() as indexes:
            folder = indexes.current(folder)
            mailbox = indexes.writable_mailbox(folder)
            still_listed = [row for row in rows if mailbox.table.get(row.uid)]
            for row in still_listed:
                _, map_uid = cloner.publish(indexes, key=row.uid, uid=row.uid)
                cloner.transaction.to_mailbox(folder, ops.Repoint(row.uid, map_uid))
            expunge.lower_refcounts(cloner.transaction, still_listed)
            cloner.run(indexes)
    expunge.write_tombstones(account)
    return len(still_listed)


def _move_records(account: OpenAccount, destination: Destination) -> int:
    """Rewrite each file with a live record that belongs in another tier or folder."""

    def must_move(row: MapRow) -> bool:
        if not row.refcount:
            return False
        target = destination(row)
        return target.tier != row.tier or target.folder != row.folder

    run = MaintenanceRun(account.roots)
    rewriter = FileRewriter(account, run, must_move)
    rewriter.rewrite(rewriter.plan.wanted_files, destination)
    if run.result.problems:
        raise DamagedError(run.result.problems[0])
    return rewriter.moved
