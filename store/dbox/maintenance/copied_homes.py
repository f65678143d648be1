"""Find homes that are only copies of an account's home.

A copy names the same attachment links as its original. Releasing them would damage the copy,
which may be an administrator's way back to mail that the original has lost.
"""

from contextlib import suppress
from typing import NamedTuple

from store.dbox.account import home_marker
from store.dbox.volumes.find_homes import homes
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError


class Copy(NamedTuple):
    path: str
    account: str | None
    """The account in whose place it lies."""
    original: bytes | None
    """The id of the account that it is a copy of. None if it cannot be read."""


def find_copies(roots: Roots) -> list[Copy]:
    """Every home whose files are not those that the registry expects there."""
    copies = []
    for path, account in sorted(homes(roots).items()):
        expected = None
        with suppress(DamagedError, OSError):
            registered = roots.registry.read(account) if account else None
            expected = registered.entry.id if registered else None
        try:
            marker = home_marker.read(path)
            found = marker.id if marker else home_marker.id_of_unmarked(path)
        except OSError:
            if not expected:
                copies.append(Copy(path, account, None))
            continue
        if found and found != expected:
            copies.append(Copy(path, account, found))
    return copies
