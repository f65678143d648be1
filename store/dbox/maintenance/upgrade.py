"""Upgrade a store of format version 1 in place, by recording its accounts.

1. Each home gets its marker, and then its entry. The older release ignores both.
2. The data root's marker gets the new version. From here on the older release refuses the store.

No mail file or index is rewritten. After a crash, the next opening does the rest. The same steps
record the accounts again if `accounts/` has been lost.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from store import fs, header, markers
from store.dbox.account import identity
from store.dbox.account.identity import Identity
from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes import registry
from store.dbox.volumes.find_homes import homes
from store.dbox.volumes.home import HOME_ROLES, Home
from store.dbox.volumes.init_roots import lock
from store.dbox.volumes.roots import Roots
from store.errors import NewerFormatError, StoreError, UnavailableError


def upgrade(roots: Roots) -> None:
    """Does nothing if the store is up to date. Raises if a volume is away, or is not ours."""
    if _is_up_to_date(roots):
        return
    roots.is_upgraded = False
    roots.verify_owner()
    with lock(roots.data, "roots", roots.options.lock_timeout):
        marker = markers.read(roots.data) or {}
        roots.load(marker)
        if _is_up_to_date(roots):  # another process was faster
            return
        if marker.pop("format", None):  # so that a crash does not leave half of the accounts
            markers.write(roots.data, marker)
        roots.is_upgraded = False
        empty = tuple(_empty_directories(roots))
        fs.make_directories(roots.data, registry.DIRECTORY)
        _register_all(roots)
        marker |= {"format": header.VERSION, "empty at upgrade": empty}
        markers.write(roots.data, marker)
        roots.load(marker)


def upgrade_if_possible(roots: Roots) -> None:
    """A store that cannot be upgraded now can still be read. Each change then says why not."""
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


def _homes_with_real_directories_first(roots: Roots) -> Iterator[Home]:
    """Of a home and a symbolic link to it, the home is marked first. The link is then a copy."""
    accounts = sorted(filter(None, set(homes(roots).values())))
    found = [Home(roots, account) for account in accounts]
    users = fs.real_path(f"{roots.data}/users")
    yield from sorted(found, key=lambda h: fs.real_path(h.data) != f"{users}/{h.below_users}")


def _register(home: Home) -> None:
    if home.roots.registry.knows(home.account) or not home.has_files():
        return
    found = Identity(home)
    found.verify()
    try:
        found.require_writable()
    except UnavailableError:  # the checker names a copy
        return
    identity.register(home, found.id, shares_links=False)
    with suppress(StoreError):  # and a damaged index
        record_progress(OpenAccount(home))


def record_progress(account: OpenAccount) -> None:
    """Note the progress of an account that was just registered, and so has had no transaction."""
    with account.account_lock() as entry, account.reading() as indexes:
        log = indexes.map.log
        is_behind = indexes.map.seq < account.identity.progress.seq
        if account.identity.entry and not (log.sealed or log.damage or is_behind):
            entry.note_progress(indexes.map.progress())


def _flag_copies(roots: Roots) -> None:
    """Under version 1 a home could be copied and used. Both stay, and neither harms the other."""
    entries = list(roots.registry.entries())
    holders = Counter(entry.id for entry in entries)
    for entry in entries:
        if holders[entry.id] > 1 and not entry.shares_links:
            roots.registry.change(entry.account, shares_links=True)


def _empty_directories(roots: Roots) -> Iterator[tuple[str, str]]:
    """Any of these may be the mount point of a volume with accounts."""

    def below(role: str, relative: str, depth: int) -> Iterator[tuple[str, str]]:
        path = f"{roots.paths[role]}/{relative}"
        status = fs.stat(path, follow=False)
        if not status or not (fs.is_directory(status) or fs.is_symlink(status)):
            return
        with suppress(PermissionError, NotADirectoryError):
            children = fs.names_in(path)
            if not children:
                yield role, relative
            for name in children if depth else ():
                if name != "lost+found":
                    yield from below(role, f"{relative}/{name}", depth - 1)

    for role in HOME_ROLES:
        if role in roots.paths:
            yield from below(role, "users", roots.home.count("/") + 1)
