"""Create a store's roots, and mark them as its own. Every step may be repeated after a crash.

The data root's marker lists the other roots. Each of those names the store, and the path, that
it belongs to: a copy of the accounts must never release the original's attachments.
"""

import secrets
from collections.abc import Iterable
from posixpath import join

from store import fs, markers
from store.errors import ConflictError, DamagedError, InvalidError, NotFoundError, UnavailableError
from store.header import Fields
from store.options import Options

# The role of a root.
DATA = "data"
ATTACHMENTS = "attachments"
INDEX = "index"
ALT = "alt"

_ID_SIZE = 16
_SALT_SIZE = 32


def lock(data: str, name: str, timeout: float, *, shared: bool = False) -> fs.File:
    """Take one of the locks in the data root's `locks/`. Closing the result releases it."""
    try:
        return fs.lock(f"{data}/locks/{name}", timeout, shared=shared)
    except FileNotFoundError:
        fs.make_scratch_directory(f"{data}/locks")
        return fs.lock(f"{data}/locks/{name}", timeout, shared=shared)


def check_owner(role: str, path: str, marker: Fields, data: str, store: bytes) -> None:
    """Raise UnavailableError unless the marker is that of this role, in the store with this id."""
    store_of_marker = marker.get(
        "store", marker.get("id")
    )  # The data root's own id is the store's.
    if marker["role"] != role or store_of_marker != store:
        raise UnavailableError(f"{path} is not the {role} root of the store in {data}")


class RootInitializer:
    """Brings the markers of a store's roots into line with its options."""

    def __init__(self, data: str, options: Options, create: bool) -> None:
        self._data = data
        self._options = options
        self._create = create

    def open(self, read_only: bool, backup_of: bytes | None) -> Fields:
        """Return the data root's marker, after creating or taking in any root that is new."""
        marker = markers.read(self._data)
        if marker is None and fs.exists(f"{self._data}/users"):
            raise markers.missing(self._data, DATA)
        is_complete = marker and marker["roots"]  # _establish() lists the other roots last.
        if not is_complete and not self._create:
            raise NotFoundError(
                f"there is no store in {self._data}; mount its volume, or run 'lmtp-deliver init'"
            )
        if marker:
            wanted = self._wanted_roots(marker["roots"])
            if read_only or wanted == marker["roots"]:
                return marker | {"roots": wanted}
        else:
            self._require_unclaimed_roots()
        return self._establish(secrets.token_bytes(_ID_SIZE), backup_of)

    def _wanted_roots(self, known: dict[str, str]) -> dict[str, str]:
        """Return the path of each root but the data root, from the options or else from `known`.

        The path of a root inside the data root is relative, so that the two can move together.
        """
        wanted = {ATTACHMENTS: "attachments"} | known
        configured = {
            # A store whose new attachments go to S3 keeps its local root where it is.
            ATTACHMENTS: None if self._options.bucket else self._options.attachments_root,
            INDEX: self._options.index_root,
            ALT: self._options.alt_root,
        }
        for role, path in configured.items():
            if path and (self._create or role in known):
                wanted[role] = fs.absolute_path(path).removeprefix(f"{self._data}/")
        real_paths = [fs.real_path(self._data)]
        real_paths += [fs.real_path(join(self._data, path)) for path in wanted.values()]
        if len(set(real_paths)) < len(real_paths):
            raise InvalidError("the data, attachments, index and alt roots must all differ")
        return wanted

    def _require_unclaimed_roots(self) -> None:
        """Refuse to start a store beside a root that is in use: its data volume must be away."""
        for role, path in self._wanted_roots({}).items():
            # The data root is read again, since another process may just have made the store.
            if markers.read(join(self._data, path)) and not markers.read(self._data):
                raise UnavailableError(
                    f"the {role} root {path} is in use, but there is no store in {self._data}; "
                    "mount its volume"
                )

    def _establish(self, new_id: bytes, backup_of: bytes | None, lost_role: str = "") -> Fields:
        """Mark the data root, then the other roots, and last list those in the data root."""
        fs.make_root(self._data)
        with lock(self._data, "roots", self._options.lock_timeout):
            # With this file in place, a check has nothing to create.
            fs.File.open_or_create(f"{self._data}/locks/maintenance").close()
            marker = None if lost_role == DATA else markers.read(self._data)
            if not marker:
                marker = {
                    "role": DATA,
                    "id": new_id,
                    "roots": {},
                    "home": self._options.home,
                    "backup of": backup_of,
                }
                markers.write(self._data, marker)
            wanted = self._wanted_roots(marker["roots"])
            for role, path in wanted.items():
                if role == lost_role:
                    self._mark(role, join(self._data, path), marker)
                elif marker["roots"].get(role) != path:
                    self._claim(role, join(self._data, path), marker)
            marker = marker | {"roots": wanted}
            markers.write(self._data, marker)
        return marker

    def _claim(self, role: str, path: str, data_marker: Fields) -> None:
        """Accept a root at a new path if it is ours already, or mark it if it is new and unused."""
        if marker := markers.read(path):
            check_owner(role, path, marker, self._data, data_marker["id"])
            fs.sync_directory(path)  # Whoever wrote the marker may have died before its sync.
        elif role in data_marker["roots"] or fs.exists(f"{path}/users"):
            raise markers.missing(path, role)
        else:
            self._mark(role, path, data_marker)

    def _mark(self, role: str, path: str, data_marker: Fields) -> None:
        fs.make_root(path, inherit=path.startswith(f"{self._data}/"))
        marker = {"role": role, "id": secrets.token_bytes(_ID_SIZE), "store": data_marker["id"]}
        if data_marker.get("backup of"):  # This is repeated in case the data root's marker is lost.
            marker["backup of"] = data_marker["backup of"]
        if role == ATTACHMENTS:
            marker["salt"] = secrets.token_bytes(_SALT_SIZE)
            marker["fanout"] = self._options.fanout
        marker["owner"] = fs.real_path(self._data)
        markers.write(path, marker)

    def replace_lost(self, role: str) -> None:
        """Mark a root again, as it is now, because its marker or all of it is gone for good."""
        data_marker = _marker_unless_damaged(self._data)
        if not data_marker and role != DATA:
            raise markers.missing(self._data, DATA)
        paths = {DATA: "."} | self._wanted_roots(data_marker["roots"] if data_marker else {})
        if role not in paths:
            raise InvalidError(f"the store in {self._data} has no {role} root")
        path = join(self._data, paths[role])
        if _marker_unless_damaged(path):
            raise ConflictError(f"the {role} root {fs.absolute_path(path)} has not lost its marker")
        survivor = self._marker_that_names_the_store(paths.values())
        store_id = survivor.get("store") or secrets.token_bytes(_ID_SIZE)
        self._establish(store_id, survivor.get("backup of"), role)

    def _marker_that_names_the_store(self, paths: Iterable[str]) -> Fields:
        """Return the first such marker, from which a lost data root gets its id back, or {}."""
        for path in paths:
            marker = _marker_unless_damaged(join(self._data, path))
            if marker and "store" in marker:
                return marker
        return {}


def _marker_unless_damaged(root: str) -> Fields | None:
    try:
        return markers.read(root)
    except DamagedError:
        return None
