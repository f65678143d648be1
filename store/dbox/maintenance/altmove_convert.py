"""Move messages between tiers, or between formats. The caller has the maintenance lock."""

from collections.abc import Iterator
from contextlib import suppress

from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxRow, MapRow
from store.dbox.mailbox import expunge
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Destination, Relocation
from store.dbox.save.clone import Cloner
from store.dbox.volumes.home import ALTERNATE, FileName
from store.dbox.volumes.roots import ALT, DATA
from store.errors import DamagedError, NotFoundError

_CLONES_AT_ONCE = 200


def listed(account: OpenAccount) -> Iterator[tuple[Folder, list[MailboxRow]]]:
    """Every mailbox, with its rows."""
    with account.reading() as indexes:
        folders = list(indexes.map.folders.values())
    for folder in folders:
        with suppress(NotFoundError):  # deleted meanwhile
            with account.reading() as indexes:
                rows = list(indexes.mailbox(indexes.current(folder)).table.rows())
            yield folder, rows


def altmove(account: OpenAccount, map_uids: set[int], tier: int) -> int:
    account.home.on(ALT)
    account.roots.require_space(ALT if tier == ALTERNATE else DATA)
    if tier == ALTERNATE and map_uids:
        with account.locked() as indexes:
            indexes.entry.add_part(ALT)
    return _relocate(
        account, lambda row: row.name._replace(tier=tier) if row.map_uid in map_uids else row.name
    )


def to_mdbox(account: OpenAccount) -> int:
    return _relocate(account, lambda row: FileName(row.tier, 0, 0))


def to_sdbox(account: OpenAccount) -> int:
    """A message that is in several mailboxes first gets a clone for each but one."""
    owners: dict[int, tuple[int, int]] = {}
    cloned = 0
    for folder, rows in listed(account):
        own = (owners.setdefault(row.map_uid, (folder.number, row.uid)) for row in rows)
        shared = [
            row for row, owner in zip(rows, own, strict=True) if owner != (folder.number, row.uid)
        ]
        for at in range(0, len(shared), _CLONES_AT_ONCE):
            with suppress(NotFoundError):  # the mailbox was deleted meanwhile
                cloned += _unshare(account, folder, shared[at : at + _CLONES_AT_ONCE])

    def destination(row: MapRow) -> FileName:
        stays = row.folder or row.map_uid not in owners
        return row.name if stays else FileName(row.tier, *owners[row.map_uid])

    return cloned + _relocate(account, destination)


def _unshare(account: OpenAccount, folder: Folder, rows: list[MailboxRow]) -> int:
    with Cloner(account, folder) as cloner:
        for row in rows:
            cloner.prepare_own(folder, row.uid)
        with cloner.locked() as indexes:
            folder = indexes.current(folder)
            box = indexes.writable_mailbox(folder)
            rows = [row for row in rows if box.table.get(row.uid)]
            for row in rows:
                _, map_uid = cloner.publish(indexes, row.uid, row.uid)
                cloner.transaction.to_mailbox(folder, ops.Repoint(row.uid, map_uid))
            expunge.lower_refcounts(cloner.transaction, rows)
            cloner.run(indexes)
    expunge.write_tombstones(account)
    return len(rows)


def _relocate(account: OpenAccount, destination: Destination) -> int:
    def must_move(row: MapRow) -> bool:
        return bool(row.refcount) and destination(row)[:2] != row.name[:2]

    tally = Tally(account.roots)
    relocation = Relocation(account, tally, must_move)
    relocation.run(relocation.survey.chosen, destination)
    if tally.result.problems:
        raise DamagedError(tally.result.problems[0])
    return relocation.moved
