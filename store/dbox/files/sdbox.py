"""Write records as u.* files: first under a temporary name, then linked to the UID's name."""

from contextlib import suppress
from itertools import count
from posixpath import dirname

from store import fs
from store.dbox.account.map_index import MapIndex, Place
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import mailfile
from store.dbox.records import record
from store.dbox.records.record import Body
from store.dbox.volumes.home import PRIMARY, FileName


class SdboxWriter:
    """A Writer."""

    def __init__(self, account: OpenAccount, folder: int, tier: int = PRIMARY) -> None:
        self._home = home = account.home
        self._account_id = account.identity.id
        self._name = FileName(tier, folder, 0)
        self._directory = dirname(home.path(self._name))
        self._temporary: list[str] = []
        self._published: list[str] = []
        home.require_own_directory(self._name)
        home.make_directory_for(self._name)
        self._lease = home.roots.lease()  # keeps the sweep off the temporary files

    def write(self, metadata: bytes, body: Body) -> Place:
        front, salt, _ = mailfile.new_front(self._account_id)
        with fs.File.temporary(self._directory) as file:
            self._temporary.append(file.path)
            start = file.write(0, front)
            end = file.write_all(start, record.encode(metadata, body, start, salt))
            file.sync()
        return Place(*self._name._replace(number=len(self._temporary) - 1), start, end - start)

    def sync_data(self) -> None:
        """Each file was synced before it was closed."""

    start_sync = sync_data

    def publish(self, written: Place, uid: int, index: MapIndex) -> Place:
        """A name that a crash has left is skipped, never replaced."""
        for number in count(uid):
            place = written._replace(file=number)
            if place.name not in index.garbage_files:
                with suppress(FileExistsError):
                    fs.link(self._temporary[written.file], path := self._home.path(place.name))
                    break
        self._published.append(path)
        return place

    def sync_names(self) -> None:
        fs.sync_directory(self._directory)

    def undo(self) -> None:
        while self._published:
            fs.discard(self._published.pop())

    def close(self) -> None:
        for temporary in self._temporary:
            fs.discard(temporary)
        self._lease.close()
