"""Bring the registry and the homes to agree again, when an administrator asks for it.

The caller has the maintenance lock. Nothing here removes mail, or takes another account's files.
"""

from collections.abc import Iterator
from contextlib import suppress

from store import fs
from store.dbox.account import home_marker, identity
from store.dbox.account.home_marker import HomeMarker
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import mailfile
from store.dbox.maintenance.upgrade import record_progress
from store.dbox.volumes.find_homes import find_homes
from store.dbox.volumes.home import Home
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import AccountEntry, Registered
from store.dbox.volumes.roots import DATA, INDEX, Roots
from store.errors import DamagedError, UnavailableError


def mend_markers(home: Home) -> None:
    """Write again an entry or a marker that is lost, where the files are evidently the account's.

    A home on the index root is created again too, since a rebuild can fill it.
    """
    registered = _entry_unless_damaged(home)
    if not registered or registered.entry.renaming:
        return
    entry = registered.entry
    markers = identity.markers_of(home)
    if any(marker.id != entry.id for marker in markers.values()):
        return
    for role in entry.parts:
        if role not in home.roots.paths:
            continue
        if role in markers:
            home.make_directory(role, "mailboxes")
        elif role == INDEX and DATA in identity.markers_of(home):
            require_mounted(home, INDEX)
            _mark_if_own(home, role, entry)
        elif fs.names_in(f"{home.path_on(role)}/storage") or _has_mail_files(home, role):
            _mark_if_own(home, role, entry)


def _entry_unless_damaged(home: Home) -> Registered | None:
    """Return the account's entry. A damaged one is removed if the marker can stand in for it."""
    try:
        return home.roots.registry.read(home.account)
    except DamagedError:
        marker = home_marker.read(home.data)
        if marker and marker.account == home.account:
            home.roots.registry.remove(home.account)
        return None


def _has_mail_files(home: Home, role: str) -> bool:
    """Return whether this root has a `storage/` and any mail file of the account.

    An account in sdbox may have nothing but its marker in `storage/`, so u.* files count too.
    """
    directory = home.path_on(role)
    if not fs.exists(f"{directory}/storage"):
        return False
    return any(home.path(name).startswith(f"{directory}/") for name in home.mail_files())


def _mark_if_own(home: Home, role: str, entry: AccountEntry) -> None:
    """Write the marker on one root, unless an index or a mail file is another account's."""
    owner_id = home_marker.id_of_unmarked(home.path_on(role))
    other_ids = {other.id for other in home.roots.registry.entries()} - {entry.id}
    if owner_id in other_ids:
        return
    for name in home.mail_files():
        with fs.File(home.path(name)) as file:
            if mailfile.header_fields(file).get("account", entry.id) != entry.id:
                return
    home_marker.write(home, role, entry.id)


def accept_lost_root(roots: Roots, role: str) -> None:
    """Give the accounts empty homes on a root that has none left. This is for `init --lost`.

    An account that had files on no other root is removed from the registry.
    """
    if role not in roots.paths or fs.names_in(f"{roots.paths[role]}/users"):
        return
    for entry in list(roots.registry.entries()):
        home = Home(roots, entry.account)
        if entry.parts == (role,):
            roots.registry.remove(entry.account)
        elif role in entry.parts:
            home_marker.write(home, role, entry.id)


def take_ownership(roots: Roots) -> None:
    """Name this data root in the markers, in place of the earlier one, for `attachments adopt`."""
    for entry in list(roots.registry.entries()):
        home = Home(roots, entry.account)
        with suppress(OSError):  # The checker reports a home that cannot be read.
            for role, marker in identity.markers_of(home).items():
                is_own = marker.account == entry.account and marker.id == entry.id
                if is_own and marker.store == roots.id and marker.owner != roots.real_data:
                    home_marker.write(home, role, entry.id)


def adopt_moved_homes(roots: Roots) -> list[str]:
    """Register the homes that were copied here from another store. Return their accounts.

    The ledger does not count their references here yet, so they release none until mark_counted().
    """
    moved = list(_moved_homes(roots))
    for home, account_id in moved:
        identity.register(home, account_id, shares_links=True)
    return [home.account for home, _ in moved]


def _moved_homes(roots: Roots) -> Iterator[tuple[Home, bytes]]:
    names_by_id = {entry.id: entry.account for entry in roots.registry.entries()}
    accounts = {account for account in find_homes(roots).values() if account}
    for account in sorted(accounts):
        home = Home(roots, account)
        with suppress(OSError, DamagedError, UnavailableError):
            account_id = _id_if_moved_here(home)
            # A home with the id of an account that has another name here is only a copy.
            if account_id and names_by_id.get(account_id, account) == account:
                yield home, account_id


def _id_if_moved_here(home: Home) -> bytes | None:
    """Return the account's id if this home has come from another store, and may be adopted."""
    registered = home.roots.registry.read(home.account)
    markers = identity.markers_of(home).values()
    if not markers:  # The home may be from a node that still runs format version 1.
        return None if registered else home_marker.id_of_unmarked(home.indexes)
    if any(marker.account != home.account for marker in markers):
        return None
    foreign = [marker for marker in markers if marker.store != home.roots.id]
    if not foreign or any(_is_still_there(home, marker) for marker in foreign):
        return None
    # The name may have an entry with another id, if the user was here before or has logged in too
    # early. That entry may be replaced only if it has no mail.
    account_id = foreign[0].id
    if registered and registered.progress.messages and registered.entry.id != account_id:
        return None
    return account_id


def _is_still_there(home: Home, marker: HomeMarker) -> bool:
    """Return whether the home is no copy, but a symbolic link to the one in the other store."""
    theirs = fs.stat(f"{marker.owner}/users/{home.below_users}/storage")
    is_same = fs.same_file(theirs, fs.stat(f"{home.data}/storage"))
    return is_same and marker.owner != home.roots.real_data


def mark_counted(roots: Roots, accounts: list[str]) -> None:
    """Let adopted accounts release their references, now that the ledger has them."""
    for name in accounts:
        account = OpenAccount(Home(roots, name))
        with account.account_lock() as entry:
            entry.update(shares_links=False)
        record_progress(account)
