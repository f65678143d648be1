"""Accept that what is missing of an account is gone for good. The caller has the maintenance lock.

All that can still be read stays. Nothing that is given up counts as deleted, so a backup keeps it.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from store import frames, fs
from store.dbox.account import home_marker, identity, index_copy
from store.dbox.account.note import NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import MapRow
from store.dbox.account.uidset import UidSet
from store.dbox.files import mailfile
from store.dbox.mailbox import expunge
from store.dbox.read import reader
from store.dbox.recovery import loss
from store.dbox.recovery.reattach import mend_markers
from store.dbox.recovery.repair import Repair
from store.dbox.volumes.home import Home
from store.dbox.volumes.registry import Registered
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError, NotFoundError, UnavailableError


class GivenUp(NamedTuple):
    messages: int
    """At most this many were lost."""
    account_is_gone: bool
    """Nothing was left of it. Its next mail, or a restore, starts a new one."""


def give_up(roots: Roots, name: str) -> GivenUp:
    home = Home(roots, name)
    if not (roots.registry.knows(name) or home.has_files()):
        raise NotFoundError(f"there is no account {name} in {roots.data}")
    registered = None
    with suppress(DamagedError):
        registered = roots.registry.read(name)
    if registered and registered.entry.renaming:
        OpenAccount(home).require_present()  # which says how to finish the rename
    had = registered.progress.messages + registered.entry.lost if registered else 0
    if _is_nothing_left(home):
        roots.registry.remove(name)
        return GivenUp(had, account_is_gone=True)
    lost_part = bool(registered and _replace_missing_parts(home, registered))
    Repair(roots).account(name)
    account = OpenAccount(Home(roots, name))
    lost = _unlist_unreadable(account)
    with account.locked() as indexes:
        lost += loss.forget_missing(indexes.entry)
        if lost_part:  # with the map gone, only the entry knew how many there were
            lost = max(lost, had - indexes.map.messages)
    return GivenUp(lost, account_is_gone=False)


def _is_nothing_left(home: Home) -> bool:
    return not identity.markers_of(home) and not home.has_files()


def _replace_missing_parts(home: Home, registered: Registered) -> bool:
    """Return whether any part was missing, or had another account of the same name in its place."""
    entry, markers = registered.entry, identity.markers_of(home)
    found = {(marker.account, marker.store, marker.id) for marker in markers.values()}
    if len(found) == 1:
        [(name, store, account_id)] = found
        if (name, store) == (home.account, home.roots.id) and account_id != entry.id:
            home.roots.registry.remove(home.account)  # the repair registers what is there
            return True
    if found - {(entry.account, home.roots.id, entry.id)}:
        OpenAccount(home).require_present()  # which names the files that must be moved away
    with suppress(UnavailableError):
        mend_markers(home)
    is_unmarked = (role not in identity.markers_of(home) for role in entry.parts)
    missing = [role for role, unmarked in zip(entry.parts, is_unmarked, strict=True) if unmarked]
    for role in missing:
        if not fs.names_in(f"{home.on(role)}/storage"):  # else its files are another account's
            home_marker.write(home, role, entry.id)
    return bool(missing)


def _unlist_unreadable(account: OpenAccount) -> int:
    """A message that is merely out of reach, as in S3 during an outage, raises instead."""
    taken, count = index_copy.take(account), 0
    for listing in taken.mailboxes:
        is_sound = partial(reader.is_sound, account, listing.folder, if_archived=True)
        lost = [row for row, _ in listing.entries if not is_sound(row.uid)]
        for map_uid in {row.map_uid for row in lost} & taken.rows.keys():
            _quarantine_remains(account.home, taken.rows[map_uid])
        uids = UidSet([row.uid for row in lost])
        count += len(expunge.expunge(account, listing.folder, uids, kind=NoteKind.GIVEN_UP))
    return count


def _quarantine_remains(home: Home, row: MapRow) -> None:
    """The record of a message that has lost only an attachment still holds all of its text."""
    with suppress(DamagedError), mailfile.open_file(home, row.name) as file:
        remains = frames.chunks_of(file, row.offset, row.offset + row.length)
        home.quarantine(f"{row.instance.hex()}.record", remains)
