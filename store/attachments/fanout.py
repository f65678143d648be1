"""The fan-out directories of an attachment root, any of which may lead to another mount.

Such a directory gets a marker when the store is first used or verified with it, and a note in
`mounts/`. From then on, a note without its marker is a volume that is not mounted.
"""

import re
from collections.abc import Iterator

from store import fs, markers

_LEVEL = re.compile("[0-9a-f]{2}")


class Fanout:
    def __init__(self, root: str, levels: int, min_free: int) -> None:
        self._min_free = min_free
        self._root = root
        self._levels = levels
        self._durable: set[str] = set()

    def directory(self, name: str) -> str:
        """Relative to the root, with a slash at the end unless it is the root."""
        return "".join(f"{name[at : at + 2]}/" for at in range(0, 2 * self._levels, 2))

    def prepare(self, name: str) -> None:
        """Make the directory for a hash ready, and its name durable."""
        if self._levels and self._watch(name[:2]):
            fs.require_space(f"{self._root}/{name[:2]}", self._min_free)
        hashes = f"{self.directory(name)}hashes"
        if hashes not in self._durable or not fs.exists(f"{self._root}/{hashes}"):
            fs.make_directories(self._root, hashes)
            self._durable.add(hashes)

    def _watch(self, top: str) -> bool:
        """Whether it is on another mount, in which case it is marked."""
        if self.verify(top):
            return True
        path, root = f"{self._root}/{top}", fs.stat(self._root)
        status = fs.stat(path, follow=False)
        if not (status and root and (fs.is_symlink(status) or root.st_dev != status.st_dev)):
            return False
        if not fs.exists(path):
            raise markers.missing(path, "fan-out")
        markers.write(path, {"role": "fan-out"})
        fs.make_directories(self._root, f"mounts/{top}")
        return True

    def mark_all(self) -> None:
        for top in filter(_LEVEL.fullmatch, fs.names_in(self._root)):
            self._watch(top)

    def verify(self, top: str) -> bool:
        """Whether this is known as another mount. Raises if it is, and is not there."""
        known = fs.exists(f"{self._root}/mounts/{top}")
        if known and not fs.exists(f"{self._root}/{top}/{markers.NAME}"):
            raise markers.missing(f"{self._root}/{top}", "fan-out")
        return known

    def verify_all(self) -> None:
        for top in fs.names_in(f"{self._root}/mounts"):
            self.verify(top)

    def directories(self, prefix: str = "") -> Iterator[str]:
        """Those that exist, in the form that directory() gives."""
        if prefix.count("/") == self._levels:
            yield prefix
            return
        for name in filter(_LEVEL.fullmatch, fs.names_in(f"{self._root}/{prefix}")):
            yield from self.directories(f"{prefix}{name}/")
