"""The directories of an attachment root, any of which may be a mount or a symbolic link.

Such a directory is a *volume*. It gets a marker when the store is first used or verified with it,
and a *note* in `mounts/`. From then on, a note without its marker is a volume that is not mounted.

The marker names the volume's owner: the real path of the store's data root. A copy of the store
has the same symbolic links but not the newer mail, so its sweep would release that mail's
attachments. Any store may therefore read a volume, but only the owner may change it.

Directories are given relative to the root. Other names in the root or on a volume are ignored.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from posixpath import basename, dirname

from store import fs, markers
from store.attachments import blob
from store.errors import DamagedError, UnavailableError

HASHES = "hashes"
_ROLE = "fan-out"
_LEVEL = re.compile("[0-9a-f]{2}")
_REFERENCE = re.compile("(?P<hash>[0-9a-f]{64})-[0-9a-f]{32}")
_HOW_TO_ADOPT = "if that store is no longer used, run 'lmtp-deliver attachments adopt'"


class Fanout:
    """Finds, creates and guards the directories that blobs are spread over."""

    def __init__(self, root: str, owner: str, salt: bytes, levels: int, min_free: int) -> None:
        self._min_free = min_free
        self._root = root
        self._owner = owner
        self._salt = salt
        self._levels = levels
        self._durable_directories: set[str] = set()
        """The hashes/ directories whose whole path this process has synced."""
        self._verified: dict[str, tuple[str, int, int]] = {}
        """For each volume that was found to be ours: its real path, and its marker's inode and
        mtime. The owner is checked again only if one of those changes."""

    def directory(self, name: str) -> str:
        """Return the directory for a hash in hex: "ab/cd/" with two levels, and "" with none."""
        return "".join(f"{name[start : start + 2]}/" for start in range(0, 2 * self._levels, 2))

    def directories(self, prefix: str = "") -> Iterator[str]:
        """Yield the lowest directories that exist, in the form that directory() gives."""
        if prefix.count("/") == self._levels:
            yield prefix
            return
        for name in filter(_LEVEL.fullmatch, fs.names_in(f"{self._root}/{prefix}")):
            yield from self.directories(f"{prefix}{name}/")

    def prepare(self, name: str) -> None:
        """Create the directory for a hash, durably. Raise if its volume is not ours or is full."""
        for directory in self._directories_down_to(name):
            is_volume = self._claim(directory)
            if is_volume:
                fs.require_space(f"{self._root}/{directory}", self._min_free)
        hashes = f"{self.directory(name)}{HASHES}"
        if hashes not in self._durable_directories or not fs.exists(f"{self._root}/{hashes}"):
            fs.make_directories(self._root, hashes)
            self._durable_directories.add(hashes)

    def require_own(self, name: str) -> None:
        """Raise unless this store may change the directory for a hash."""
        for directory in self._directories_down_to(name):
            self._claim(directory)

    def verify(self, name: str) -> None:
        """Raise if the references to a hash are on a volume that is not mounted."""
        for directory in self._directories_down_to(name):
            if basename(directory) != HASHES:
                self._verify_mounted(directory)

    def verify_all(self) -> None:
        """Raise if any noted volume is not mounted."""
        for volume in self._noted_volumes():
            self._verify_mounted(volume)

    def mark_all(self, *, every_level: bool = False) -> None:
        """Mark new volumes, and raise if any belongs to another store.

        The lower levels may have millions of directories, so they are searched only on request.
        """
        if every_level:
            found = list(self._all_below(""))
        else:
            found = list(filter(_LEVEL.fullmatch, fs.names_in(self._root)))
        for directory in sorted({*found, *self._noted_volumes()}):
            self._claim(directory)

    def adopt(self) -> None:
        """Make this store the owner of every volume. If one cannot be taken over, none is."""
        self.verify_all()
        noted = set(self._noted_volumes())
        volumes = [
            directory
            for directory in self._all_below("")
            if directory in noted or self._is_mount_or_symlink(directory)
        ]
        for volume in volumes:
            self._require_separate(f"{self._root}/{volume}")
        for volume in volumes:
            self._write_marker(f"{self._root}/{volume}")
            self._write_note(volume)

    def own_volumes(self) -> list[str]:
        """Return the real paths of the marked volumes that are mounted and ours. Change nothing."""
        found = set()
        for volume in self._noted_volumes():
            path = f"{self._root}/{volume}"
            if basename(volume) != HASHES and fs.exists(f"{path}/{markers.NAME}"):
                with suppress(UnavailableError):
                    self._check_owner(volume)
                    found.add(fs.real_path(path))
        return sorted(found)

    def _directories_down_to(self, name: str) -> list[str]:
        """Return the directories on a hash's path. For abcd...: ab, ab/cd and ab/cd/hashes."""
        parts = f"{self.directory(name)}{HASHES}".split("/")
        return ["/".join(parts[: depth + 1]) for depth in range(len(parts))]

    def _all_below(self, prefix: str) -> Iterator[str]:
        """Yield the directories of every level, parents first."""
        if prefix.count("/") == self._levels:
            yield f"{prefix}{HASHES}"
            return
        for name in filter(_LEVEL.fullmatch, fs.names_in(f"{self._root}/{prefix}")):
            yield f"{prefix}{name}"
            yield from self._all_below(f"{prefix}{name}/")

    def _noted_volumes(self) -> list[str]:
        return [note.replace(".", "/") for note in fs.names_in(f"{self._root}/mounts")]

    def _write_note(self, volume: str) -> None:
        fs.make_directories(self._root, _note_path(volume))

    def _write_marker(self, path: str) -> None:
        markers.write(path, {"role": _ROLE, "owner": self._owner})

    def _verify_mounted(self, directory: str) -> bool:
        """Return whether a directory is noted as a volume. Raise if that is not mounted."""
        is_noted = fs.exists(f"{self._root}/{_note_path(directory)}")
        if is_noted and not fs.exists(f"{self._root}/{directory}/{markers.NAME}"):
            raise markers.missing(f"{self._root}/{directory}", _ROLE)
        return is_noted

    def _is_mount_or_symlink(self, directory: str) -> bool:
        """Return whether a directory is a mount or a symbolic link. Raise if a link dangles."""
        path = f"{self._root}/{directory}"
        status = fs.stat(path, follow=False)
        if not status:
            return False
        if fs.is_symlink(status):
            if not fs.exists(path):
                raise markers.missing(path, _ROLE)
            return True
        parent = fs.stat(dirname(path))
        return parent is not None and parent.st_dev != status.st_dev

    def _claim(self, directory: str) -> bool:
        """Return whether a directory is a volume. Mark it as ours, or raise if it is another's."""
        is_noted = self._verify_mounted(directory)
        if not is_noted and not self._is_mount_or_symlink(directory):
            return False
        path = f"{self._root}/{directory}"
        marker = fs.stat(f"{path}/{markers.NAME}")
        fingerprint = (fs.real_path(path), marker.st_ino, marker.st_mtime_ns) if marker else None
        if is_noted and fingerprint and self._verified.get(directory) == fingerprint:
            return True
        names_an_owner = self._check_owner(directory)
        is_ours_to_mark = not names_an_owner or not self._is_inside_store(path)
        if not fingerprint or (not is_noted and is_ours_to_mark):
            # Without a note, whoever wrote the marker may have died before it was durable.
            self._write_marker(path)
        elif names_an_owner:
            self._verified[directory] = fingerprint
        else:
            # A marker of version 1 names no owner, so it is upgraded. A failure is ignored,
            # since purge must still be able to run on a full volume.
            with suppress(OSError):
                self._write_marker(path)
        if not is_noted:
            # The note comes last, since a note without a marker means "not mounted".
            self._write_note(directory)
        return True

    def _check_owner(self, volume: str) -> bool:
        """Raise unless the volume is ours, or ours to mark. Return whether it names an owner."""
        path = f"{self._root}/{volume}"
        self._require_separate(path)
        try:
            owner = (markers.read(path) or {}).get("owner")
        except DamagedError as error:
            raise UnavailableError(
                f"{error}, so the fan-out directory {path} may be another store's; {_HOW_TO_ADOPT}"
            ) from None
        if self._is_inside_store(path):  # The volume was copied or moved along with the store.
            return owner is not None
        if owner is None:
            self._require_unclaimed(volume)
        elif owner != self._owner:
            raise UnavailableError(
                f"the fan-out directory {path} belongs to the store in {owner}; {_HOW_TO_ADOPT}"
            )
        return owner is not None

    def _require_unclaimed(self, volume: str) -> None:
        """Raise if there is a sign that a volume which names no owner is another store's."""
        path = f"{self._root}/{volume}"
        # The root's marker says where the store was made or last adopted. If that is not here,
        # this may be a copy, whose original has not come to mark the volume yet.
        original = (markers.read(self._root) or {}).get("owner")
        if original != self._owner:
            raise UnavailableError(
                f"the fan-out directory {path} may belong to the store in {original}, from which "
                f"this one was copied or moved; {_HOW_TO_ADOPT}"
            )
        if basename(volume) != HASHES and self._holds_only_foreign_blobs(volume):
            raise UnavailableError(
                f"the fan-out directory {path} holds another store's attachments; {_HOW_TO_ADOPT}"
            )

    def _holds_only_foreign_blobs(self, volume: str) -> bool:
        """Return whether a volume has blobs, none of which this store wrote.

        A blob's name is a salted hash, so one that fits our salt was written by this store.
        """
        has_blobs = False
        for directory in self.directories(f"{volume}/"):
            for name in fs.names_in(f"{self._root}/{directory}"):
                if reference := _REFERENCE.fullmatch(name):
                    path = f"{self._root}/{directory}{name}"
                    if blob.is_sound(path, reference["hash"], self._salt):
                        return False
                    has_blobs = True
        return has_blobs

    def _require_separate(self, path: str) -> None:
        """Raise if a path leads to a root, or into another store, whose sweep would not spare it.

        Adopting cannot help: the other store would not look for a marker in its plain directory.
        """
        target = fs.real_path(path)
        own_root = fs.real_path(self._root)
        remedy = "give this store a directory of its own, with a copy of those files"
        with suppress(DamagedError):
            marker = markers.read(target)
            if marker and marker["role"] != _ROLE:
                raise UnavailableError(
                    f"the fan-out directory {path} leads to the {marker['role']} root {target}; "
                    f"{remedy}"
                )
        # Look for another store's marker in each parent, up to one that also contains our store.
        above = dirname(target)
        while not (_is_within(own_root, above) or _is_within(self._owner, above)):
            marker = markers.read(above) or {}
            is_data_root = marker.get("role") == "data"
            names_another = marker.get("owner", self._owner) != self._owner
            is_adoptable = marker.get("role") == _ROLE and self._is_noted_volume(above)
            is_foreign = names_another and not is_adoptable and not self._is_inside_store(above)
            if is_data_root or is_foreign:
                raise UnavailableError(
                    f"the fan-out directory {path} leads into {above}, which is another store's; "
                    f"{remedy}"
                )
            above = dirname(above)

    def _is_noted_volume(self, real_path: str) -> bool:
        volumes = self._noted_volumes()
        return any(fs.real_path(f"{self._root}/{volume}") == real_path for volume in volumes)

    def _is_inside_store(self, path: str) -> bool:
        """Return whether a path ends up below the attachment or data root, on the same mount."""
        target = fs.real_path(path)
        status = fs.stat(path)
        for root in (fs.real_path(self._root), self._owner):
            root_status = fs.stat(root)
            same_mount = status and root_status and status.st_dev == root_status.st_dev
            if same_mount and _is_within(target, root):
                return True
        return False


def _note_path(volume: str) -> str:
    """Return mounts/ab.cd for ab/cd. The path mounts/ab/cd would make a note for ab too."""
    return f"mounts/{volume.replace('/', '.')}"


def _is_within(path: str, directory: str) -> bool:
    return f"{path}/".startswith(f"{directory.rstrip('/')}/")
