"""Collect the links that no record names, and temporary files. The caller has the maintenance lock.

Safety rests on the leases alone. Whoever made a candidate has, once they are waited out, either
logged a record that names it or given up. The grace counts from when a link was made.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from posixpath import basename

from store import fs
from store.attachments.links import parse_link
from store.dbox.account.open_account import Journal
from store.dbox.files import inventory
from store.dbox.maintenance.release import Tally
from store.dbox.records.record import Found
from store.dbox.volumes.home import NOT_A_HOME, homes
from store.dbox.volumes.mounts import doubts_from_the_upgrade
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError


def sweep(
    roots: Roots, journals: Callable[[], Iterable[Journal]], tally: Tally, dry_run: bool
) -> None:
    """Raises, and removes nothing, if any account or live record cannot be read."""
    attachments, settled = roots.attachments.local, time.time() - roots.options.grace
    if not dry_run:
        attachments.fanout.mark_all(every_level=True)  # raises if any is another store's
    candidates = {link for link in attachments.links() if parse_link(link).created <= settled}
    loose = [path for path in attachments.loose_files() if _is_old_temporary(path, settled)]
    loose += (path for path, _ in fs.walk(f"{roots.data}/spool"))
    per_account = {each.home.account: _temporaries(each, settled) for each in journals()}
    for journal, _ in _settled(roots, journals, not dry_run):
        # Index files are staged under the account lock, so none of these was in use after that.
        for path in [] if dry_run else per_account.get(journal.home.account, []):
            fs.unlink(path)
        if candidates:
            candidates.difference_update(_named_links(journal))
    for link in sorted(candidates):
        tally.count_link(link)
        if not dry_run:
            attachments.release([link])
    if not dry_run:
        _remove_loose(roots, loose)


def _settled(
    roots: Roots, journals: Callable[[], Iterable[Journal]], for_good: bool
) -> Iterator[tuple[Journal, list[str]]]:
    """Every account, with the links that it has yet to release. Raises if one may be missed."""
    if for_good:
        roots.wait_out_leases()
    if strangers := [path for path, account in homes(roots).items() if not account]:
        raise DamagedError(f"{strangers[0]} {NOT_A_HOME}")
    for _, problem in doubts_from_the_upgrade(roots):
        raise DamagedError(problem)
    for journal in journals():
        with journal.locked() if for_good else journal.reading() as index:
            if index.log.damage:
                raise journal.damaged(index.log.damage)
            journal.identity.require_own()
            if loss := journal.identity.loss:
                raise DamagedError(f"{journal.home.account}: {loss}")
            owed = list(index.garbage_links)
        yield journal, owed
    roots.verify(reading=not for_good)  # a volume that left meanwhile would have hidden accounts


def all_links(
    roots: Roots, journals: Callable[[], Iterable[Journal]], for_good: bool
) -> Iterator[str]:
    """Each reference once. With `for_good`, none that was added before the call is left out."""
    for journal, owed in _settled(roots, journals, for_good):
        yield from owed
        yield from _named_links(journal)


def _remove_loose(roots: Roots, temporaries: list[str]) -> None:
    for path in temporaries:
        fs.unlink(path)
    for path in roots.attachments.local.loose_files():
        if not basename(path).startswith(fs.TEMP_PREFIX):
            roots.attachments.local.drop_if_unused(path)


def _is_old_temporary(path: str, settled: float) -> bool:
    status = fs.stat(path) if basename(path).startswith(fs.TEMP_PREFIX) else None
    return status is not None and status.st_mtime <= settled


def _temporaries(journal: Journal, settled: float) -> list[str]:
    paths = (path for base in journal.home.everywhere() for path, _ in fs.walk(base))
    return [path for path in paths if _is_old_temporary(path, settled)]


def _named_links(journal: Journal) -> Iterable[str]:
    split = (row for row in inventory.map_rows(journal) if row.has_references)
    for row, found in inventory.records(journal, split):
        if isinstance(found, Found):
            yield from found.record.links
        elif row.refcount:
            raise DamagedError(
                f"{journal.home.account}: {found}; run 'lmtp-deliver check --repair'"
            )
