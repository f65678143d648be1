"""The sweep: collect the attachment links that no record names, and temporary files.

1. List the candidates: all links that were made longer ago than the grace.
2. Wait out the leases. Whoever made a candidate has then either logged a record that names it, or
   given up. Safety rests on this step alone, and not on the grace or the clock.
3. Strike off every link that a record of any account names.
4. Release the rest.

The caller has the maintenance lock.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from posixpath import basename

from store import fs
from store.attachments.links import parse_link
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.find_homes import NOT_A_HOME, find_homes
from store.dbox.volumes.mounts import possible_mount_points
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError


def sweep(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], run: MaintenanceRun, dry_run: bool
) -> None:
    """Release the links on disk that no record names, and remove old temporary files.

    Raises, and releases nothing, if any account or live record cannot be read. `accounts` is called
    again after the leases are waited out, so that accounts created meanwhile are seen.
    """
    attachments = roots.attachments.local
    cutoff = time.time() - roots.options.grace
    if not dry_run:
        attachments.fanout.mark_all(every_level=True)  # Raises if a directory is another store's.
    candidates = {link for link in attachments.links() if parse_link(link).created <= cutoff}
    temporaries = [path for path in attachments.loose_files() if _is_old_temporary(path, cutoff)]
    temporaries += (path for path, _ in fs.walk(f"{roots.data}/spool"))
    temporaries_in_homes = {
        account.name: _old_temporaries(account, cutoff) for account in accounts()
    }

    for account, _ in _verified_accounts(roots, accounts, wait_for_writers=not dry_run):
        if not dry_run:
            # Index files are staged under the account lock. We have had that lock since the
            # temporary files were listed, so none of them is in use any more.
            for path in temporaries_in_homes.get(account.name, []):
                fs.unlink(path)
        if candidates:
            candidates.difference_update(_links_in_records(account))

    for link in sorted(candidates):
        run.count_link(link)
        if not dry_run:
            attachments.release([link])
    if not dry_run:
        _remove_loose_files(roots, temporaries)


def all_links(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], wait_for_writers: bool
) -> Iterator[str]:
    """Yield each attachment reference of the store once, with those that await their release.

    With `wait_for_writers`, none that was added before the call is left out.
    """
    for account, garbage_links in _verified_accounts(roots, accounts, wait_for_writers):
        yield from garbage_links
        yield from _links_in_records(account)


def _verified_accounts(
    roots: Roots, accounts: Callable[[], Iterable[OpenAccount]], wait_for_writers: bool
) -> Iterator[tuple[OpenAccount, list[str]]]:
    """Yield every account, with the links that it has yet to release.

    Raises if an account or a message may be missed. The last such test comes after the last
    account, so the caller must reach the end before it releases anything.
    """
    if wait_for_writers:
        roots.wait_out_leases()
    for path, name in find_homes(roots).items():
        if not name:
            raise DamagedError(f"{path} {NOT_A_HOME}")
    for _, problem in possible_mount_points(roots):
        raise DamagedError(problem)
    for account in accounts():
        with account.locked() if wait_for_writers else account.reading() as indexes:
            indexes.require_sound_map()
            account.identity.require_own()
            if loss := account.identity.loss:
                raise DamagedError(f"{account.name}: {loss}")
            garbage_links = list(indexes.map.garbage_links)
        yield account, garbage_links
    # A volume that was unmounted meanwhile would have hidden accounts.
    roots.verify(reading=not wait_for_writers)


def _links_in_records(account: OpenAccount) -> Iterator[str]:
    """Yield the links that the account's records name. Raises if a live one is unreadable."""
    rows = (row for row in inventory.map_rows(account) if row.has_references)
    for row, stored in inventory.records(account, rows):
        if isinstance(stored, StoredRecord):
            yield from stored.record.links
        elif row.refcount:
            raise DamagedError(f"{account.name}: {stored}; run 'lmtp-deliver check --repair'")


def _remove_loose_files(roots: Roots, temporaries: list[str]) -> None:
    """Remove these temporary files, and then the shared names of blobs that have no link left."""
    for path in temporaries:
        fs.unlink(path)
    attachments = roots.attachments.local
    for path in attachments.loose_files():
        if not basename(path).startswith(fs.TEMP_PREFIX):
            attachments.drop_if_unused(path)


def _old_temporaries(account: OpenAccount, cutoff: float) -> list[str]:
    paths = (path for directory in account.home.all_paths() for path, _ in fs.walk(directory))
    return [path for path in paths if _is_old_temporary(path, cutoff)]


def _is_old_temporary(path: str, cutoff: float) -> bool:
    if not basename(path).startswith(fs.TEMP_PREFIX):
        return False
    status = fs.stat(path)
    return status is not None and status.st_mtime <= cutoff
