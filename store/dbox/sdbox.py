"""Write records as u.* files: first under a temporary name, then linked to the UID's name."""

from contextlib import suppress
from itertools import count
from posixpath import dirname

from store import fs
from store.dbox import mailfile, record
from store.dbox.home import PRIMARY, FileName, Home
from store.dbox.mapindex import MapIndex, Place
from store.dbox.record import Body


class Singles:
    def __init__(self, home: Home, folder: int, tier: int = PRIMARY) -> None:
        self._home = home
        self._name = FileName(tier, folder, 0)
        self._directory = dirname(home.path(self._name))
        self._temporary: list[tuple[str, int, int]] = []
        self._published: list[str] = []
        home.make_directory_for(self._name)
        self._lease = home.roots.lease()  # keeps the sweep off the temporary files

    def write(self, metadata: bytes, body: Body) -> int:
        """Write and sync a file, and return the number under which publish() knows it."""
        front, salt = mailfile.new_header()
        with fs.File.temporary(self._directory) as file:
            length = record.HEAD.size + len(metadata) + body.length
            self._temporary.append((file.path, len(front), length))
            file.write_all(file.write(0, front), record.encode(metadata, body, len(front), salt))
            file.sync()
        return len(self._temporary) - 1

    def publish(self, written: int, uid: int, index: MapIndex) -> Place:
        """Under the account lock. A name that a crash has left is skipped, never replaced."""
        temporary, offset, length = self._temporary[written]
        for number in count(uid):
            if (name := self._name._replace(number=number)) not in index.garbage_files:
                with suppress(FileExistsError):
                    fs.link(temporary, path := self._home.path(name))
                    break
        self._published.append(path)
        return Place(*name, offset, length)

    def sync(self) -> None:
        """Make the published names durable."""
        fs.sync_directory(self._directory)

    def undo(self) -> None:
        """Take back what was published. Only while no transaction can name it.

        And only under the account or maintenance lock: once purge has seen a stray name, it
        counts on nobody else freeing that name for a new message.
        """
        while self._published:
            fs.discard(self._published.pop())

    def close(self) -> None:
        for temporary, _, _ in self._temporary:
            fs.discard(temporary)
        self._lease.close()
