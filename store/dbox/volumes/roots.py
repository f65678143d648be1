"""An open store's roots: whether they are there and have room, and the locks that span them."""

import errno
import posixpath
import random
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from store import fs, header, markers
from store.attachments.backends import Attachments
from store.attachments.links import LinkStore
from store.dbox.volumes import reserve
from store.dbox.volumes.init_roots import (
    ALT,
    ATTACHMENTS,
    DATA,
    INDEX,
    RootInitializer,
    check_owner,
    lock,
)
from store.dbox.volumes.registry import Registry
from store.errors import ConflictError, InvalidError, StoreError, UnavailableError
from store.header import Fields
from store.options import Options

__all__ = ["ALT", "ATTACHMENTS", "DATA", "INDEX", "Roots"]
T = TypeVar("T")
LEASES = 16
_LEASE_WAIT_IN_LOCK_TIMEOUTS = 20
_FOREVER = float("inf")


class Roots:
    """The directories of one open store, by role: data, attachments, and perhaps index and alt.

    Each root has a marker file that names the store. A root without its marker is taken for a
    volume that is not mounted.
    """

    def __init__(
        self,
        root: fs.PathName,
        options: Options,
        create: bool,
        read_only: bool,
        backup_of: bytes | None = None,
    ) -> None:
        self.data = fs.absolute_path(root)
        self.real_data = fs.real_path(self.data)
        self.options = options
        self.read_only = read_only
        self.rotate_size = options.rotate_size
        """The size of a full m.* file. It is less on a small volume: see reserve.py."""
        self._verified: dict[str, tuple[int, int]] = {}
        """By role, the inode and mtime of the marker that last passed the checks for writing."""
        self.mount_witnesses: dict[str, str] = {}
        """For a directory below `users/`, a child that was last seen in it: see mounts.py."""
        self.why_not_upgraded = "try again"
        initializer = RootInitializer(self.data, options, create=create and not read_only)
        marker = initializer.open(read_only, backup_of)
        self.id: bytes = marker["id"]
        self.backup_of: bytes | None = marker.get("backup of")
        """In a backup, the id of the store that it is the backup of."""
        self.home: str = _fixed_option("home", marker, options)
        """The template for the path of a home below `users/`, such as %d/%n."""
        self.paths = {DATA: self.data}
        for role, path in marker["roots"].items():
            self.paths[role] = posixpath.normpath(posixpath.join(self.data, path))
        self.load(marker)

    def load(self, marker: Fields) -> None:
        """Take in those fields of the data root's marker that an upgrade changes."""
        self.is_upgraded: bool = marker.get("format") == header.VERSION
        self.empty_at_upgrade: tuple[tuple[str, str], ...] = marker.get("empty at upgrade", ())

    def verify(self, *, reading: bool = False) -> None:
        """Raise unless every volume is there and, if it is to be changed, is ours to change."""
        self.verify_owner(reading=reading)
        if not (reading or self.is_upgraded):
            raise UnavailableError(
                f"the accounts in {self.data} have not been recorded: {self.why_not_upgraded}"
            )

    def verify_owner(self, *, reading: bool = False) -> None:
        """Do as verify(), but accept a store that has yet to be upgraded.

        Every delivery comes here, so a marker is read again only if stat() shows a change.
        """
        if self.read_only and not reading:
            raise InvalidError(f"the store in {self.data} was opened read-only")
        for role, path in self.paths.items():
            status = fs.stat(f"{path}/{markers.NAME}")
            if not status:
                raise markers.missing(path, role)
            signature = (status.st_ino, status.st_mtime_ns)
            if self._verified.get(role) != signature:
                marker = self._own_marker(role)
                if not reading:
                    self._require_owner_is_this_path(role, marker)
                    self._verified[role] = signature

    def verify_all(self, *, reading: bool = False) -> None:
        """Do as verify(), and check every fan-out directory of the attachments too.

        A delivery checks only the fan-out directories that it uses.
        """
        self.verify(reading=reading)
        self.attachments.local.fanout.verify_all()
        if not reading:
            self.attachments.local.fanout.mark_all()

    def _own_marker(self, role: str) -> Fields:
        """Return a root's marker. Raises if it is missing, or names another store or role."""
        path = self.paths[role]
        marker = markers.read(path)
        if not marker:
            raise markers.missing(path, role)
        check_owner(role, path, marker, self.data, self.id)
        return marker

    def _require_owner_is_this_path(self, role: str, marker: Fields) -> None:
        """Keep a copy of the data root, which has the same id, off the original's other roots."""
        path = self.paths[role]
        owner = marker.get("owner")
        data = fs.real_path(self.data)
        if owner != data and not f"{fs.real_path(path)}/".startswith(f"{data}/"):
            raise UnavailableError(
                f"the {role} root {path} belongs to the store in {owner}; if that store is no "
                "longer used, run 'lmtp-deliver attachments adopt'"
            )

    def adopt(self) -> None:
        """Take over roots that belong to this store at another path."""
        had_a_volume = bool(self._attachment_volumes())
        for role, path in self.paths.items():
            if role != DATA:
                markers.write(path, self._own_marker(role) | {"owner": fs.real_path(self.data)})
        self.attachments.local.fanout.adopt()
        vars(self).pop("registry", None)  # The cached one may lack a volume that is ours now.
        if not had_a_volume:
            # The entries on a volume that was just taken over are those of the other path.
            self.registry.clear_second_copy()

    @cached_property
    def registry(self) -> Registry:
        """The record of the accounts, with a second copy on the first attachment volume, if any."""
        volumes = self._attachment_volumes()
        copies = [self.data, volumes[0]] if volumes else [self.data]
        return Registry(copies, self.home)

    def _attachment_volumes(self) -> list[str]:
        """Return the attachment directories that are outside the data root, mounted, and ours."""
        path = self.paths[ATTACHMENTS]
        with suppress(StoreError):
            if not self.contains(path, [self.data]):
                is_ours = self._own_marker(ATTACHMENTS)["owner"] == self.real_data
                return [path] if is_ours else []
            volumes = self.attachments.local.fanout.own_volumes()
            return [volume for volume in volumes if not self.contains(volume, [self.data])]
        return []

    def contains(self, path: str, roots: Iterable[str] | None = None) -> bool:
        """Whether the path, with its symbolic links followed, lies in these roots or in any."""
        real = f"{fs.real_path(path)}/"
        roots = self.paths.values() if roots is None else roots
        return any(real.startswith(f"{fs.real_path(root)}/") for root in roots)

    @cached_property
    def attachments(self) -> Attachments:
        """The store's attachments, on disk and in S3. They are opened at their first use."""
        marker = self._own_marker(ATTACHMENTS)
        levels = _fixed_option("fanout", marker, self.options)
        local = LinkStore(
            self.paths[ATTACHMENTS],
            self.real_data,
            marker["salt"],
            levels,
            self.options.compression,
            self.options.min_free,
        )
        return Attachments(local, self.data, self.id, self.options)

    @property
    def keep_deleted(self) -> float:
        """The seconds for which expunged mail is kept. In a backup, the longer of both settings."""
        as_backup = self.options.backup_keep_deleted if self.backup_of else 0
        return max(self.options.keep_deleted, as_backup)

    def close(self) -> None:
        """Close the attachments, if they were ever opened."""
        if "attachments" in vars(self):  # That is where cached_property keeps its value.
            self.attachments.close()

    def require_space(self, *roles: str) -> None:
        """Raise NoSpaceError unless these roots have `min_free` to spare, beside the reserve.

        Call it before mail is added. It also fills the reserve, and adjusts `rotate_size` to it.
        """
        options = self.options
        for role in roles:
            if role not in self.paths:
                continue
            path = self.paths[role]
            free = None
            if role in (DATA, INDEX):
                room = reserve.keep(
                    path, options.min_free, options.rotate_size, self._may_grow_reserve
                )
                free = room.free
                if role == DATA:
                    self.rotate_size = room.largest_file
            fs.require_space(path, options.min_free, free)

    def _may_grow_reserve(self) -> bool:
        """Whether we may write, and no purge is running that may be using the reserve's space."""
        try:
            lock(self.data, "maintenance", 0, shared=True).close()
        except UnavailableError:
            return False
        return not self.read_only

    def retry_with_reserve(self, action: Callable[[], T]) -> T:
        """Run an action that leads to free space. On a full disk, free the reserve and retry."""
        try:
            return action()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            released = [reserve.release(path) for path in self.paths.values()]
            if not any(released):
                raise
        return action()

    def maintenance_lock(self, *, shared: bool = False) -> fs.File:
        """Take the maintenance lock, with no timeout. Closing the result releases it.

        Whoever moves or removes files holds it exclusively, and whoever needs them to stay holds it
        shared. It is taken before any account lock.
        """
        self.verify_all(reading=shared)
        return lock(self.data, "maintenance", _FOREVER, shared=shared)

    def account_names_lock(self, *, shared: bool) -> fs.File:
        """Take the lock on account names. Closing the result releases it.

        It is held shared while an account is created, and exclusively while a rename takes a name.
        """
        return lock(self.data, "accounts", self.options.lock_timeout, shared=shared)

    def lease(self) -> fs.File:
        """Take a lease, which keeps the sweep off new links. Closing the result releases it.

        A writer holds it from its first attachment link until its transaction is logged.
        """
        # There are several, so that even on a busy server the sweep finds each free now and then.
        name = f"lease.{random.randrange(LEASES)}"
        return lock(self.data, name, self.options.lock_timeout, shared=True)

    def wait_out_leases(self) -> None:
        """Return once every lease that is held now has been released, or raise BusyError."""
        timeout = _LEASE_WAIT_IN_LOCK_TIMEOUTS * self.options.lock_timeout
        for number in range(LEASES):
            lock(self.data, f"lease.{number}", timeout).close()


def _fixed_option(name: str, marker: Fields, options: Options) -> Any:
    """Return an option that was fixed when the store was made. Its default never conflicts."""
    given = getattr(options, name)
    default = getattr(Options, name)
    if given not in (marker[name], default):
        raise ConflictError(f"{name} is {marker[name]!r} in this store, and cannot be changed")
    return marker[name]
