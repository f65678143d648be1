"""Write records as u.* files: first under a temporary name, then linked to the UID's name."""

from posixpath import dirname

from store import fs
from store.dbox import mailfile, record
from store.dbox.home import PRIMARY, FileName, Home
from store.dbox.mapindex import Place
from store.dbox.record import Body


class Singles:
    def __init__(self, home: Home, folder: int, tier: int = PRIMARY) -> None:
        self._home = home
        self._name = FileName(tier, folder, 0)
        self._directory = dirname(home.path(self._name))
        self._temporary: list[tuple[str, int, int]] = []
        self._published: list[str] = []
        home.make_directory_for(self._name)

    def write(self, metadata: bytes, body: Body) -> int:
        """Write and sync a file, and return the number under which publish() knows it."""
        front, salt = mailfile.new_header()
        with fs.File.temporary(self._directory) as file:
            length = record.HEAD.size + len(metadata) + body.length
            self._temporary.append((file.path, len(front), length))
            file.write_all(file.write(0, front), record.encode(metadata, body, len(front), salt))
            file.sync()
        return len(self._temporary) - 1

    def publish(self, written: int, uid: int) -> Place:
        """Under the account lock. A name that a crash has left is skipped, never replaced."""
        temporary, offset, length = self._temporary[written]
        while True:
            name = self._name._replace(number=uid)
            try:
                fs.link(temporary, path := self._home.path(name))
            except FileExistsError:
                uid += 1
            else:
                self._published.append(path)
                return Place(*name, offset, length)

    def sync(self) -> None:
        """Make the published names durable."""
        fs.sync_directory(self._directory)

    def undo(self) -> None:
        """Take back what was published. Only under the lock, while no transaction names it."""
        while self._published:
            fs.discard(self._published.pop())

    def close(self) -> None:
        for temporary, _, _ in self._temporary:
            fs.discard(temporary)
