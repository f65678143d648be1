"""Give an account another name. The caller has the maintenance lock.

1. Both names get an entry that says so. From here on, mail for either is deferred.
2. The home is moved on each root, and its markers get the new name.
3. The new entry is made final, and the old one is removed.

After a crash, the same call does the rest. No index or mail file changes, so all UIDs stay.
"""

import errno
from collections.abc import Callable
from dataclasses import replace
from posixpath import basename, dirname

from store import frames, fs
from store.dbox.account import home_marker, identity
from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes.home import HOME_ROLES, MOVE_OUT, Home, unfinished_copy_of
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import AccountEntry, Registered
from store.dbox.volumes.roots import Roots
from store.errors import ConflictError, NotFoundError


def rename(roots: Roots, old: str, new: str, meanwhile: Callable[[], object]) -> None:
    """`meanwhile` runs while mail for both names is deferred, and again if this is repeated."""
    if old == new:
        raise ConflictError(f"{old} has that name already")
    source, target = Home(roots, old), Home(roots, new)
    registered = roots.registry.read(old)
    if not registered or registered.entry.renaming != (old, new):
        registered = _begin(source, target)
    meanwhile()
    final = roots.registry.read(new)
    if not final or final.entry.renaming:
        _move_home(source, target, registered.entry)
        roots.registry.write(
            replace(registered.entry, account=new, renaming=()), registered.progress
        )
    roots.registry.remove(old)


def _begin(source: Home, target: Home) -> Registered:
    roots, names = source.roots, (source.account, target.account)
    was_moved_by_hand = _was_moved_by_hand(source, target)
    if not was_moved_by_hand:
        account = OpenAccount(source)
        if not account.exists():
            raise NotFoundError(f"there is no account {source.account} in {roots.data}")
        with account.locked():  # which verifies the account, and registers it if need be
            pass
    data = target.data if was_moved_by_hand and not fs.exists(source.data) else source.data
    timeout = roots.options.lock_timeout
    with roots.account_creation(shared=False), fs.lock(f"{data}/account.lock", timeout):
        registered = roots.registry.read(source.account)
        assert registered
        _require_free(target, registered.entry, names, was_moved_by_hand)
        entry = replace(registered.entry, renaming=names)
        # The new name first: once the old one is barred, nothing may stop the rename.
        roots.registry.write(replace(entry, account=target.account), registered.progress)
        roots.registry.write(entry, registered.progress)
    return registered._replace(entry=entry)


def _was_moved_by_hand(source: Home, target: Home) -> bool:
    """Whether each part is in exactly one of the two places, and some are in the new one."""
    registered = source.roots.registry.read(source.account)
    if not registered or registered.entry.renaming:
        return False
    entry = registered.entry
    here, there = identity.markers_of(source), identity.markers_of(target)
    is_own = all(marker.id == entry.id for marker in (*here.values(), *there.values()))
    is_whole = all((role in here) != (role in there) for role in entry.parts)
    return bool(there) and is_own and is_whole


def _require_free(
    target: Home, entry: AccountEntry, names: tuple[str, str], was_moved_by_hand: bool
) -> None:
    taken = target.roots.registry.read(target.account)
    if taken and taken.entry.renaming != names:
        raise ConflictError(f"there is an account {target.account} already")
    moved = identity.markers_of(target) if was_moved_by_hand else {}
    for role in (role for role in entry.parts if role not in moved):
        if fs.names_in(target.on(role)):
            raise ConflictError(f"{target.on(role)} is in the way; {MOVE_OUT}")
        if not taken:
            require_mounted(target, role)


def _move_home(source: Home, target: Home, entry: AccountEntry) -> None:
    for role in (role for role in HOME_ROLES if role in entry.parts):
        old, new = source.on(role), target.on(role)
        if not home_marker.read(new):
            fs.make_directories(source.roots.paths[role], dirname(f"users/{target.below_users}"))
            _move_directory(old, new)
        if fs.exists(old):
            _remove_original(old, new)
        # Only now, or a crash could leave both the original and a copy that seems finished.
        home_marker.write(target, role, entry.id)


def _move_directory(old: str, new: str) -> None:
    fs.remove_directory(new)
    try:
        fs.move_durably(old, new)
    except OSError as error:
        if error.errno not in (errno.EXDEV, errno.EBUSY):
            raise
        # The new home is on another volume, or the old one is a mount point.
        unfinished = unfinished_copy_of(new)
        _copy_tree(old, unfinished)
        fs.move_durably(unfinished, new)


def _copy_tree(old: str, new: str) -> None:
    fs.make_directories(dirname(new), basename(new))
    for path, status in fs.walk(old):
        relative = path.removeprefix(f"{old}/")
        if fs.is_directory(status):
            fs.make_directories(new, relative)
            continue
        with fs.File(path) as original:
            fs.replace(f"{new}/{relative}", frames.chunks_of(original, 0, status.st_size))
        if fs.is_sealed(status):
            with fs.File(f"{new}/{relative}") as copy:
                copy.seal()


def _remove_original(old: str, new: str) -> None:
    """After a copy to another volume. A file goes only if the new home has the same bytes."""
    found = list(fs.walk(old))
    files = [path for path, status in found if not fs.is_directory(status)]
    for path in files:
        if not _has_same_bytes(path, new + path.removeprefix(old)):
            raise ConflictError(f"{path} differs from its copy in {new}; move one of the two away")
    fs.remove_durably(files)
    for path, _ in reversed(found):
        fs.remove_directory(path)
    fs.remove_directory(old)


def _has_same_bytes(original: str, copy: str) -> bool:
    status, other = fs.stat(original), fs.stat(copy)
    if not status or not other or status.st_size != other.st_size:
        return False
    if fs.real_path(original) == fs.real_path(copy):  # a link is no copy
        return False
    with fs.File(original) as first, fs.File(copy) as second:
        chunks = (frames.chunks_of(file, 0, status.st_size) for file in (first, second))
        return all(one == two for one, two in zip(*chunks, strict=True))
