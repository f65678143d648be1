"""Upgrade a store of format version 1 in place, by recording its accounts.

1. Each home gets its marker, and then its entry. The older release ignores both.
2. The data root's marker gets the new version. From here on the older release refuses the store.

No mail file or index is rewritten. After a crash, the next opening does the rest. The same steps
record the accounts again if `accounts/` has been lost. The upgrade takes a lock of its own, and
needs no maintenance lock.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from store import fs, header, markers
from store.dbox.account import identity
from store.dbox.account.identity import Identity
from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes import registry
from store.dbox.volumes.find_homes import find_homes
from store.dbox.volumes.home import HOME_ROLES, Home
from store.dbox.volumes.init_roots import lock
from store.dbox.volumes.roots import Roots
from store.errors import NewerFormatError, StoreError, UnavailableError


def upgrade(roots: Roots) -> None:
    """Upgrade the store, unless it is up to date. Raises if a volume is away, or is not ours."""
    if _is_up_to_date(roots):
        return
    roots.is_upgraded = False
    roots.verify_owner()
    with lock(roots.data, "roots", roots.options.lock_timeout):
        marker = markers.read(roots.data) or {}
        roots.load(marker)
        if _is_up_to_date(roots):  # Another process was faster.
            return
        # If only `accounts/` was lost, the version is taken out of the marker first. Otherwise a
        # crash would leave a store that seems up to date, with half of its accounts.
        if marker.pop("format", None):
            markers.write(roots.data, marker)
        roots.is_upgraded = False
        empty = tuple(_empty_directories(roots))
        fs.make_directories(roots.data, registry.DIRECTORY)
        _register_all(roots)
        marker |= {"format": header.VERSION, "empty at upgrade": empty}
        markers.write(roots.data, marker)
        roots.load(marker)


def upgrade_if_possible(roots: Roots) -> None:
    """Upgrade the store, or note why that is not possible now.

    Such a store can still be read. Each attempt to change it then fails with the noted reason.
    """
    try:
        upgrade(roots)
    except NewerFormatError:
        raise
    except (UnavailableError, OSError) as error:
        roots.why_not_upgraded = str(error)


def _is_up_to_date(roots: Roots) -> bool:
    return roots.is_upgraded and fs.exists(f"{roots.data}/{registry.DIRECTORY}")


def _register_all(roots: Roots) -> None:
    for home in _homes_with_real_directories_first(roots):
        # A home that cannot be read now is registered when it is first changed.
        with suppress(PermissionError):
            _register(home)
    _flag_copies(roots)


def _homes_with_real_directories_first(roots: Roots) -> list[Home]:
    """Return all homes, with symbolic links last, so that a link to a home counts as the copy."""
    accounts = sorted({account for account in find_homes(roots).values() if account})
    all_homes = [Home(roots, account) for account in accounts]
    users = fs.real_path(f"{roots.data}/users")

    def is_behind_a_link(home: Home) -> bool:
        return fs.real_path(home.data) != f"{users}/{home.below_users}"

    return sorted(all_homes, key=is_behind_a_link)


def _register(home: Home) -> None:
    if home.roots.registry.knows(home.account) or not home.has_files():
        return
    home_identity = Identity(home)
    home_identity.verify()
    try:
        home_identity.require_writable()
    except UnavailableError:  # The home is a copy, which the checker will report.
        return
    identity.register(home, home_identity.id, shares_links=False)
    with suppress(StoreError):  # The checker will report a damaged index.
        record_progress(OpenAccount(home))


def record_progress(account: OpenAccount) -> None:
    """Note the progress of an account that was just registered, and so has had no transaction."""
    with account.account_lock() as entry, account.reading() as indexes:
        log = indexes.map.log
        is_behind = indexes.map.seq < account.identity.progress.seq
        if account.identity.entry and not (log.sealed or log.damage or is_behind):
            entry.note_progress(indexes.map.progress())


def _flag_copies(roots: Roots) -> None:
    """Mark the accounts that have the same id, so that neither releases the other's links.

    Under version 1 a home could be copied and used. Both accounts stay.
    """
    entries = list(roots.registry.entries())
    accounts_with_id = Counter(entry.id for entry in entries)
    for entry in entries:
        if accounts_with_id[entry.id] > 1 and not entry.shares_links:
            roots.registry.change(entry.account, shares_links=True)


def _empty_directories(roots: Roots) -> Iterator[tuple[str, str]]:
    """Yield the role and relative path of each empty directory from `users/` down to the homes.

    Any of these may be the mount point of a volume with accounts.
    """

    def below(role: str, relative: str, depth: int) -> Iterator[tuple[str, str]]:
        path = f"{roots.paths[role]}/{relative}"
        status = fs.stat(path, follow=False)
        if not status or not (fs.is_directory(status) or fs.is_symlink(status)):
            return
        with suppress(PermissionError, NotADirectoryError):
            children = fs.names_in(path)
            if not children:
                yield role, relative
            if not depth:
                return
            for name in children:
                if name != "lost+found":
                    yield from below(role, f"{relative}/{name}", depth - 1)

    depth_of_homes = roots.home.count("/") + 1
    for role in HOME_ROLES:
        if role in roots.paths:
            yield from below(role, "users", depth_of_homes)
