"""Collect the links that no record names, and temporary files. The caller has the maintenance lock.

Safety rests on the leases alone. Whoever made a candidate has, once they are waited out, either
logged a record that names it or given up. The grace counts from when a link was made.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from posixpath import basename

from store import fs
from store.attachments.links import parse_link
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.dbox.maintenance.release import Tally
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.find_homes import NOT_A_HOME, homes
from store.dbox.volumes.mounts import doubts_from_the_upgrade
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError


def sweep(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], tally: Tally, dry_run: bool
) -> None:
    """Raises, and removes nothing, if any account or live record cannot be read."""
    attachments, settled = roots.attachments.local, time.time() - roots.options.grace
    if not dry_run:
        attachments.fanout.mark_all(every_level=True)  # raises if any is another store's
    candidates = {link for link in attachments.links() if parse_link(link).created <= settled}
    loose = [path for path in attachments.loose_files() if _is_old_temporary(path, settled)]
    loose += (path for path, _ in fs.walk(f"{roots.data}/spool"))
    per_account = {each.home.account: _temporaries(each, settled) for each in accounts()}
    for account, _ in _settled(roots, accounts, not dry_run):
        # Index files are staged under the account lock, so none of these was in use after that.
        for path in [] if dry_run else per_account.get(account.name, []):
            fs.unlink(path)
        if candidates:
            candidates.difference_update(_named_links(account))
    for link in sorted(candidates):
        tally.count_link(link)
        if not dry_run:
            attachments.release([link])
    if not dry_run:
        _remove_loose(roots, loose)


def _settled(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], for_good: bool
) -> Iterator[tuple[OpenAccount, list[str]]]:
    """Every account, with the links that it has yet to release. Raises if one may be missed."""
    if for_good:
        roots.wait_out_leases()
    if strangers := [path for path, name in homes(roots).items() if not name]:
        raise DamagedError(f"{strangers[0]} {NOT_A_HOME}")
    for _, problem in doubts_from_the_upgrade(roots):
        raise DamagedError(problem)
    for account in accounts():
        with account.locked() if for_good else account.reading() as indexes:
            if indexes.map.log.damage:
                raise account.home.damaged(indexes.map.log.damage)
            account.identity.require_own()
            if loss := account.identity.loss:
                raise DamagedError(f"{account.name}: {loss}")
            owed = list(indexes.map.garbage_links)
        yield account, owed
    roots.verify(reading=not for_good)  # a volume that left meanwhile would have hidden accounts


def all_links(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], for_good: bool
) -> Iterator[str]:
    """Each reference once. With `for_good`, none that was added before the call is left out."""
    for account, owed in _settled(roots, accounts, for_good):
        yield from owed
        yield from _named_links(account)


def _remove_loose(roots: Roots, temporaries: list[str]) -> None:
    for path in temporaries:
        fs.unlink(path)
    for path in roots.attachments.local.loose_files():
        if not basename(path).startswith(fs.TEMP_PREFIX):
            roots.attachments.local.drop_if_unused(path)


def _is_old_temporary(path: str, settled: float) -> bool:
    status = fs.stat(path) if basename(path).startswith(fs.TEMP_PREFIX) else None
    return status is not None and status.st_mtime <= settled


def _temporaries(account: OpenAccount, settled: float) -> list[str]:
    paths = (path for base in account.home.everywhere() for path, _ in fs.walk(base))
    return [path for path in paths if _is_old_temporary(path, settled)]


def _named_links(account: OpenAccount) -> Iterable[str]:
    split = (row for row in inventory.map_rows(account) if row.has_references)
    for row, found in inventory.records(account, split):
        if isinstance(found, StoredRecord):
            yield from found.record.links
        elif row.refcount:
            raise DamagedError(f"{account.name}: {found}; run 'lmtp-deliver check --repair'")
