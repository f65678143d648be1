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
from store.dbox.volumes.init_roots import ALT, ATTACHMENTS, DATA, INDEX, Marking, check_owner, lock
from store.dbox.volumes.registry import Registry
from store.errors import ConflictError, InvalidError, StoreError, UnavailableError
from store.header import Fields
from store.options import Options

__all__ = ["ALT", "ATTACHMENTS", "DATA", "INDEX", "Roots"]
T = TypeVar("T")
LEASES = 16
_FOREVER = float("inf")


class Roots:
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
        self.rotate_size = options.rotate_size  # less on a small volume: see reserve.py
        self._verified: dict[str, tuple[int, int]] = {}
        self.mount_witnesses: dict[str, str] = {}
        """For a directory below `users/`, a child that was last seen in it: see mounts.py."""
        self.why_not_upgraded = "try again"
        marker = Marking(self.data, options, create and not read_only).open(read_only, backup_of)
        self.id: bytes = marker["id"]
        self.backup_of: bytes | None = marker.get("backup of")
        self.home: str = _fixed("home", marker, options)
        self.paths = {DATA: self.data} | {
            role: posixpath.normpath(posixpath.join(self.data, path))
            for role, path in marker["roots"].items()
        }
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
        """As verify(), for a store that may still have to be upgraded."""
        if self.read_only and not reading:
            raise InvalidError(f"the store in {self.data} was opened read-only")
        for role, path in self.paths.items():
            if not (status := fs.stat(f"{path}/{markers.NAME}")):
                raise markers.missing(path, role)
            if self._verified.get(role) != (status.st_ino, status.st_mtime_ns):
                marker = self._marker(role)
                if not reading:
                    self._check_path(role, marker)
                    self._verified[role] = (status.st_ino, status.st_mtime_ns)

    def verify_all(self, *, reading: bool = False) -> None:
        """The fan-out directories too. A delivery looks only at those that it uses."""
        self.verify(reading=reading)
        self.attachments.local.fanout.verify_all()
        if not reading:
            self.attachments.local.fanout.mark_all()

    def _marker(self, role: str) -> Fields:
        path = self.paths[role]
        if not (marker := markers.read(path)):
            raise markers.missing(path, role)
        check_owner(role, path, marker, self.data, self.id)
        return marker

    def _check_path(self, role: str, marker: Fields) -> None:
        path, owner, data = self.paths[role], marker.get("owner"), fs.real_path(self.data)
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
                markers.write(path, self._marker(role) | {"owner": fs.real_path(self.data)})
        self.attachments.local.fanout.adopt()
        vars(self).pop("registry", None)
        if not had_a_volume:  # the entries on it are those of the store at the other path
            self.registry.clear_second_copy()

    @cached_property
    def registry(self) -> Registry:
        return Registry([self.data, *self._attachment_volumes()[:1]], self.home)

    def _attachment_volumes(self) -> list[str]:
        """Those that are outside the data root, mounted, and ours."""
        path = self.paths[ATTACHMENTS]
        with suppress(StoreError):
            if not self.contains(path, [self.data]):
                return [path] if self._marker(ATTACHMENTS)["owner"] == self.real_data else []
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
        marker = self._marker(ATTACHMENTS)
        levels = _fixed("fanout", marker, self.options)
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
        """How long expunged mail is kept. A purge that is run on a backup honours both times."""
        as_backup = self.options.backup_keep_deleted if self.backup_of else 0
        return max(self.options.keep_deleted, as_backup)

    def close(self) -> None:
        if "attachments" in vars(self):
            self.attachments.close()

    def require_space(self, *roles: str) -> None:
        """Before mail is added. It must leave room for the reserve, too."""
        options = self.options
        for role, path in ((role, self.paths[role]) for role in roles if role in self.paths):
            free = None
            if role in (DATA, INDEX):
                room = reserve.keep(path, options.min_free, options.rotate_size, self._is_calm)
                free = room.free
                self.rotate_size = room.largest_file if role == DATA else self.rotate_size
            fs.require_space(path, options.min_free, free)

    def _is_calm(self) -> bool:
        """No purge is running that may be using the reserve."""
        try:
            lock(self.data, "maintenance", 0, shared=True).close()
        except UnavailableError:
            return False
        return not self.read_only

    def even_when_full(self, action: Callable[[], T]) -> T:
        """Run an action that leads to free space; if the disk is full, again on the reserve."""
        try:
            return action()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            if not sum(map(reserve.release, self.paths.values())):
                raise
        return action()

    def maintenance(self, *, shared: bool = False) -> fs.File:
        """Held by whoever moves or removes files. Taken before any account lock."""
        self.verify_all(reading=shared)
        return lock(self.data, "maintenance", _FOREVER, shared=shared)

    def account_creation(self, *, shared: bool) -> fs.File:
        """Held shared while an account is created, and exclusively while a rename takes a name."""
        return lock(self.data, "accounts", self.options.lock_timeout, shared=shared)

    def lease(self) -> fs.File:
        """Held from a writer's first attachment link until its intent is logged."""
        name = f"lease.{random.randrange(LEASES)}"  # several, so that each is free now and then
        return lock(self.data, name, self.options.lock_timeout, shared=True)

    def wait_out_leases(self) -> None:
        for number in range(LEASES):
            lock(self.data, f"lease.{number}", 20 * self.options.lock_timeout).close()


def _fixed(name: str, marker: Fields, options: Options) -> Any:
    if getattr(options, name) not in (marker[name], getattr(Options, name)):
        raise ConflictError(f"{name} is {marker[name]!r} in this store, and cannot be changed")
    return marker[name]
