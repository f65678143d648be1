"""Create a store's roots, and mark them as its own. Every step may be repeated after a crash.

The data root's marker lists the other roots. Each of those names the store, and the path, that
it belongs to: a copy of the accounts must never release the original's attachments.
"""

import secrets
from posixpath import join

from store import fs, markers
from store.errors import ConflictError, DamagedError, InvalidError, NotFoundError, UnavailableError
from store.header import Fields
from store.options import Options

DATA, ATTACHMENTS, INDEX, ALT = "data", "attachments", "index", "alt"


def lock(data: str, name: str, timeout: float, *, shared: bool = False) -> fs.File:
    try:
        return fs.lock(f"{data}/locks/{name}", timeout, shared=shared)
    except FileNotFoundError:
        fs.make_scratch_directory(f"{data}/locks")
        return fs.lock(f"{data}/locks/{name}", timeout, shared=shared)


def check_owner(role: str, path: str, marker: Fields, data: str, store: bytes) -> None:
    if marker["role"] != role or marker.get("store", marker.get("id")) != store:
        raise UnavailableError(f"{path} is not the {role} root of the store in {data}")


class Marking:
    def __init__(self, data: str, options: Options, create: bool) -> None:
        self._data = data
        self._options = options
        self._create = create

    def open(self, read_only: bool, backup_of: bytes | None) -> Fields:
        """The data root's marker, with the roots as they are now."""
        marker = markers.read(self._data)
        if marker is None and fs.exists(f"{self._data}/users"):
            raise markers.missing(self._data, DATA)
        if not (marker and marker["roots"]) and not self._create:
            raise NotFoundError(
                f"there is no store in {self._data}; mount its volume, or run 'lmtp-deliver init'"
            )
        if marker and (read_only or self._wanted(marker["roots"]) == marker["roots"]):
            return marker | {"roots": self._wanted(marker["roots"])}
        if not marker:
            self._check_unclaimed()
        return self._establish(secrets.token_bytes(16), backup_of)

    def _wanted(self, known: dict[str, str]) -> dict[str, str]:
        """The other roots. Those inside the data root are relative to it, and move with it."""
        wanted = {ATTACHMENTS: "attachments"} | known
        for role in (ATTACHMENTS, INDEX, ALT):
            given = getattr(self._options, f"{role}_root")
            is_shared = role == ATTACHMENTS and self._options.bucket  # the local root stays
            if given and not is_shared and (self._create or role in known):
                wanted[role] = fs.absolute_path(given).removeprefix(f"{self._data}/")
        paths = [fs.real_path(join(self._data, path)) for path in (".", *wanted.values())]
        if len(set(paths)) < len(paths):
            raise InvalidError("the data, attachments, index and alt roots must all differ")
        return wanted

    def _check_unclaimed(self) -> None:
        for role, path in self._wanted({}).items():
            if markers.read(join(self._data, path)) and not markers.read(self._data):
                raise UnavailableError(
                    f"the {role} root {path} is in use, but there is no store in {self._data}; "
                    "mount its volume"
                )

    def _establish(self, new_id: bytes, backup_of: bytes | None, lost: str = "") -> Fields:
        fs.make_root(self._data)
        with lock(self._data, "roots", self._options.lock_timeout):
            fs.File.open_or_create(f"{self._data}/locks/maintenance").close()  # so check need not
            if lost == DATA or not (marker := markers.read(self._data)):
                marker = {"role": DATA, "id": new_id, "roots": {}, "home": self._options.home}
                markers.write(self._data, marker := marker | {"backup of": backup_of})
            wanted = self._wanted(marker["roots"])
            for role, path in wanted.items():
                if role == lost:
                    self._mark(role, join(self._data, path), marker)
                elif marker["roots"].get(role) != path:
                    self._claim(role, join(self._data, path), marker)
            markers.write(self._data, marker := marker | {"roots": wanted})
        return marker

    def _claim(self, role: str, path: str, data: Fields) -> None:
        if marker := markers.read(path):
            check_owner(role, path, marker, self._data, data["id"])
            fs.sync_directory(path)  # whoever marked it may have died before this
        elif role in data["roots"] or fs.exists(f"{path}/users"):
            raise markers.missing(path, role)
        else:
            self._mark(role, path, data)

    def _mark(self, role: str, path: str, data: Fields) -> None:
        fs.make_root(path, inherit=path.startswith(f"{self._data}/"))
        marker = {"role": role, "id": secrets.token_bytes(16), "store": data["id"]}
        if data.get("backup of"):  # in case the data root's marker is lost
            marker["backup of"] = data["backup of"]
        if role == ATTACHMENTS:
            marker |= {"salt": secrets.token_bytes(32), "fanout": self._options.fanout}
        markers.write(path, marker | {"owner": fs.real_path(self._data)})

    def replace_lost(self, role: str) -> None:
        """Mark a root again, as it is now: its marker, or all of it, is gone for good."""
        marker = _readable(self._data)
        if not marker and role != DATA:
            raise markers.missing(self._data, DATA)
        paths = {DATA: "."} | self._wanted(marker["roots"] if marker else {})
        if role not in paths:
            raise InvalidError(f"the store in {self._data} has no {role} root")
        if _readable(path := join(self._data, paths[role])):
            raise ConflictError(f"the {role} root {fs.absolute_path(path)} has not lost its marker")
        others = filter(None, (_readable(join(self._data, each)) for each in paths.values()))
        known: Fields = next((each for each in others if "store" in each), {})
        self._establish(known.get("store") or secrets.token_bytes(16), known.get("backup of"), role)


def _readable(root: str) -> Fields | None:
    try:
        return markers.read(root)
    except DamagedError:
        return None
