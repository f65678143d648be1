"""Find homes that are only copies of an account's home.

A copy names the same attachment links as its original. Releasing them would damage the copy,
which may be an administrator's way back to mail that the original has lost.
"""

from contextlib import suppress
from typing import NamedTuple

from store.dbox.account import home_marker
from store.dbox.volumes.find_homes import find_homes
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError


class CopiedHome(NamedTuple):
    """A home whose files are not those that the registry expects at its path."""

    path: str
    account: str | None
    """The account in whose place the copy lies."""
    original: bytes | None
    """The id of the account that it is a copy of. None if the copy cannot be read."""


def find_copies(roots: Roots) -> list[CopiedHome]:
    """Return the homes, on all roots, that are copies or may be copies."""
    copies = []
    for path, account in sorted(find_homes(roots).items()):
        expected_id = _registered_id(roots, account) if account else None
        try:
            marker = home_marker.read(path)
            found_id = marker.id if marker else home_marker.id_of_unmarked(path)
        except OSError:
            if not expected_id:
                copies.append(CopiedHome(path, account, original=None))
            continue
        if found_id and found_id != expected_id:
            copies.append(CopiedHome(path, account, found_id))
    return copies


def _registered_id(roots: Roots, account: str) -> bytes | None:
    with suppress(DamagedError, OSError):
        if registered := roots.registry.read(account):
            return registered.entry.id
    return None
