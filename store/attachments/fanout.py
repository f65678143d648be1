"""The fan-out directories of an attachment root, any of which may lead to another mount.

Such a directory gets a marker when it is first used, and a note in `mounts/`. From then on, a
note without its marker is a volume that is not mounted.
"""

import re
from collections.abc import Iterator

from store import fs, markers

_LEVEL = re.compile("[0-9a-f]{2}")


class Fanout:
    def __init__(self, root: str, levels: int) -> None:
        self._root = root
        self._levels = levels
        self._durable: set[str] = set()

    def directory(self, name: str) -> str:
        """Relative to the root, with a slash at the end unless it is the root."""
        return "".join(f"{name[at : at + 2]}/" for at in range(0, 2 * self._levels, 2))

    def prepare(self, name: str) -> None:
        """Make the directory for a hash ready, and its name durable."""
        if self._levels:
            self._watch(name[:2])
        hashes = f"{self.directory(name)}hashes"
        if hashes not in self._durable or not fs.exists(f"{self._root}/{hashes}"):
            fs.make_directories(self._root, hashes)
            self._durable.add(hashes)

    def _watch(self, top: str) -> None:
        path = f"{self._root}/{top}"
        if self.verify(top) or not (status := fs.stat(path, follow=False)):
            return
        root = fs.stat(self._root)
        if fs.is_symlink(status) or (root and root.st_dev != status.st_dev):
            markers.write(path, {"role": "fan-out"})
            fs.make_directories(self._root, f"mounts/{top}")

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
