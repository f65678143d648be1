"""A store's roots, their markers, and the locks that span the whole store.

The data root's marker lists the other roots. Each of those names the store, and the path, that
it belongs to: a copy of the accounts must never release the original's attachments.
"""

import errno
import posixpath
import random
import secrets
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from store import fs, markers
from store.attachments.links import LinkStore
from store.dbox import reserve
from store.errors import ConflictError, InvalidError, NotFoundError, UnavailableError
from store.header import Fields
from store.options import Options

DATA, ATTACHMENTS, INDEX, ALT = "data", "attachments", "index", "alt"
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
        self.options = options
        self.read_only = read_only
        self.rotate_size = options.rotate_size  # less on a small volume: see reserve.py
        self._verified: dict[str, tuple[int, int]] = {}
        marker = markers.read(self.data)
        if marker and not marker["roots"] and read_only:  # its creation was cut short
            marker = None
        if marker is None and (read_only or not create or fs.exists(f"{self.data}/users")):
            if fs.exists(f"{self.data}/users"):
                raise markers.missing(self.data, DATA)
            raise NotFoundError(
                f"there is no store in {self.data}; mount its volume, or run 'lmtp-deliver init'"
            )
        if marker is None or (not read_only and self._wanted(marker) != marker["roots"]):
            marker = self._establish(backup_of)
        self.id: bytes = marker["id"]
        self.backup_of: bytes | None = marker.get("backup of")
        self.home: str = _fixed("home", marker, options)
        self.paths = {DATA: self.data} | {
            role: posixpath.normpath(posixpath.join(self.data, path))
            for role, path in self._wanted(marker).items()
        }

    def _wanted(self, marker: Fields) -> dict[str, str]:
        """The other roots. Those inside the data root are relative to it, and move with it."""
        wanted: dict[str, str] = {ATTACHMENTS: "attachments"} | marker["roots"]
        for role in (ATTACHMENTS, INDEX, ALT):
            if given := getattr(self.options, f"{role}_root"):
                wanted[role] = fs.absolute_path(given).removeprefix(f"{self.data}/")
        return wanted

    def _establish(self, backup_of: bytes | None) -> Fields:
        """Mark the roots that are new. Every step may be repeated after a crash."""
        if not markers.read(self.data):
            self._check_unclaimed(self._wanted({"roots": {}}))
        fs.make_root(self.data)
        with self._lock("roots", self.options.lock_timeout):
            self._is_calm()  # makes the lock file, so that a check need not
            marker = markers.read(self.data)
            if marker is None:
                marker = {"role": DATA, "id": secrets.token_bytes(16), "roots": {}}
                marker |= {"home": self.options.home, "backup of": backup_of}
                markers.write(self.data, marker)
            wanted = self._wanted(marker)
            self._check_apart(wanted)
            for role, path in wanted.items():
                if marker["roots"].get(role) != path:
                    self._claim(role, posixpath.join(self.data, path), marker)
            markers.write(self.data, marker := marker | {"roots": wanted})
        return marker

    def _check_unclaimed(self, wanted: dict[str, str]) -> None:
        self._check_apart(wanted)
        for role, path in wanted.items():
            if markers.read(posixpath.join(self.data, path)) and not markers.read(self.data):
                raise UnavailableError(
                    f"the {role} root {path} is in use, but there is no store in {self.data}; "
                    "mount its volume"
                )

    def _check_apart(self, wanted: dict[str, str]) -> None:
        paths = [fs.real_path(posixpath.join(self.data, path)) for path in (".", *wanted.values())]
        if len(set(paths)) < len(paths):
            raise InvalidError("the data, attachments, index and alt roots must all differ")

    def _claim(self, role: str, path: str, data: Fields) -> None:
        if marker := markers.read(path):
            self._check_owner(role, path, marker, data["id"])
            fs.sync_directory(path)  # whoever marked it may have died before this
        elif role in data["roots"] or fs.exists(f"{path}/users"):
            raise markers.missing(path, role)
        else:
            fs.make_root(path)
            marker = {"role": role, "id": secrets.token_bytes(16), "store": data["id"]}
            if role == ATTACHMENTS:
                marker |= {"salt": secrets.token_bytes(32), "fanout": self.options.fanout}
            markers.write(path, marker | {"owner": self._as_owner(path)})

    def _as_owner(self, path: str) -> str:
        data, path = fs.real_path(self.data), fs.real_path(path)
        return posixpath.relpath(data, path) if path.startswith(f"{data}/") else data

    def _check_owner(self, role: str, path: str, marker: Fields, store: bytes) -> None:
        if marker["role"] != role or marker.get("store") != store:
            raise UnavailableError(f"{path} is not the {role} root of the store in {self.data}")

    def verify(self, *, reading: bool = False) -> None:
        """Raise unless every volume is there and, if it is to be changed, is ours to change."""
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
        self.attachments.fanout.verify_all()
        if not reading:
            self.attachments.fanout.mark_all()

    def _marker(self, role: str) -> Fields:
        path = self.paths[role]
        if not (marker := markers.read(path)):
            raise markers.missing(path, role)
        self._check_owner(role, path, {"store": marker.get("id")} | marker, self.id)
        return marker

    def _check_path(self, role: str, marker: Fields) -> None:
        path = self.paths[role]
        owner = fs.real_path(posixpath.join(fs.real_path(path), marker.get("owner", ".")))
        if owner != fs.real_path(self.data):
            raise UnavailableError(
                f"the {role} root {path} belongs to the store in {owner}; if that store is no "
                "longer used, run 'lmtp-deliver attachments adopt'"
            )

    def adopt(self) -> None:
        """Take over roots that belong to this store at another path."""
        for role, path in self.paths.items():
            if role != DATA:
                markers.write(path, self._marker(role) | {"owner": self._as_owner(path)})

    @cached_property
    def attachments(self) -> LinkStore:
        marker = self._marker(ATTACHMENTS)
        levels = _fixed("fanout", marker, self.options)
        return LinkStore(
            self.paths[ATTACHMENTS],
            marker["salt"],
            levels,
            self.options.compression,
            self.options.min_free,
        )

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
            self._lock("maintenance", 0, shared=True).close()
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

    def _lock(self, name: str, timeout: float, *, shared: bool = False) -> fs.File:
        try:
            return fs.lock(f"{self.data}/locks/{name}", timeout, shared=shared)
        except FileNotFoundError:
            fs.make_scratch_directory(f"{self.data}/locks")
            return fs.lock(f"{self.data}/locks/{name}", timeout, shared=shared)

    def maintenance(self, *, shared: bool = False) -> fs.File:
        """Held by whoever moves or removes files. Taken before any account lock."""
        self.verify_all(reading=shared)
        return self._lock("maintenance", _FOREVER, shared=shared)

    def lease(self) -> fs.File:
        """Held from a writer's first attachment link until its intent is logged."""
        name = f"lease.{random.randrange(LEASES)}"  # several, so that each is free now and then
        return self._lock(name, self.options.lock_timeout, shared=True)

    def wait_out_leases(self) -> None:
        for number in range(LEASES):
            self._lock(f"lease.{number}", 20 * self.options.lock_timeout).close()


def _fixed(name: str, marker: Fields, options: Options) -> Any:
    if getattr(options, name) not in (marker[name], getattr(Options, name)):
        raise ConflictError(f"{name} is {marker[name]!r} in this store, and cannot be changed")
    return marker[name]
