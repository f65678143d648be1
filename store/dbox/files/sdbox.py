"""Write records as u.* files: first under a temporary name, then linked to the UID's name."""

from contextlib import suppress
from itertools import count
from posixpath import dirname

from store import fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Place
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files import mailfile
from store.dbox.records import record
from store.dbox.records.record import Body
from store.dbox.volumes.home import PRIMARY, FileName


class SdboxWriter:
    """A Writer that gives each record a file of its own, in one mailbox's directory."""

    def __init__(self, account: OpenAccount, folder: int, tier: int = PRIMARY) -> None:
        self._home = account.home
        self._account_id = account.identity.id
        self._name = FileName(tier, folder, 0)
        self._directory = dirname(self._home.path(self._name))
        self._temporary: list[str] = []
        self._published: list[str] = []
        self._home.require_own_directory(self._name)
        self._home.make_directory_for(self._name)
        self._lease = account.roots.lease()  # It keeps the sweep off the temporary files.

    def write(self, metadata: bytes, body: Body) -> Place:
        """Write and sync a temporary file. Until publish(), the place has that file's number."""
        front = mailfile.new_front(self._account_id)
        provisional = self._name._replace(number=len(self._temporary))
        with fs.File.temporary(self._directory) as file:
            self._temporary.append(file.path)
            start = file.write(0, front.data)
            end = file.write_all(start, record.encode(metadata, body, start, front.salt))
            file.sync()
        return Place.in_file(provisional, start, end - start)

    def start_sync(self) -> None:
        """Do nothing, since each file was synced before it was closed."""

    def sync_data(self) -> None:
        """Do nothing, since each file was synced before it was closed."""

    def publish(self, indexes: WriteHandle, written: Place, uid: int) -> Place:
        """Link the file to its u.* name. A name that is taken, or is garbage, is skipped."""
        temporary = self._temporary[written.file]
        for number in count(uid):
            place = written._replace(file=number)
            path = self._home.path(place.name)
            if place.name not in indexes.map.garbage_files:
                with suppress(FileExistsError):
                    fs.link(temporary, path)
                    break
        self._published.append(path)
        return place

    def sync_names(self) -> None:
        """Make the u.* names durable."""
        fs.sync_directory(self._directory)

    def undo(self) -> None:
        """Remove the u.* names again."""
        while self._published:
            fs.discard(self._published.pop())

    def close(self) -> None:
        """Remove the temporary names, and release the lease."""
        for temporary in self._temporary:
            fs.discard(temporary)
        self._lease.close()
