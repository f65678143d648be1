"""Bytes in mail files that no index names: left by a crash, or by an index that lost them.

A whole record among them is mail, unless a tombstone or another copy accounts for it. What a crash
can have left was never acknowledged, and goes to quarantine before its file is removed. Anything
more stops the purge of that file, until a repair has listed it again.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from store import frames, fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, MapRow
from store.dbox.files import inventory, mailfile
from store.dbox.read import reader
from store.dbox.records import record
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

_LONGEST_BATCH = 600  # in seconds, between the first record of one transaction and the last


class Strays:
    """The caller has the maintenance lock, at least shared."""

    def __init__(self, account: OpenAccount) -> None:
        self._account = account

    @cached_property
    def _rows(self) -> dict[bytes, int]:
        return {row.instance: row.map_uid for row in inventory.map_rows(self._account)}

    @cached_property
    def _buried(self) -> set[bytes]:
        with self._account.reading() as indexes:
            buried = set(indexes.map.owed_tombstones)
            files = [file for file in indexes.map.files.values() if file.kind == TOMBSTONES]
        for known in files:
            if fs.exists(path := self._account.home.path(known.name)):
                with fs.File(path) as file:
                    for found in mailfile.scan(file, known.salt):
                        buried.update(found.record.tombstones)
        return buried

    def unlisted(self, name: FileName, file: fs.File, rows: list[MapRow]) -> list[StoredRecord]:
        """The whole messages between the rows of a file that nothing accounts for."""
        salt, gaps = _gaps(file, rows)
        found = (each for gap in gaps for each in record.scan(file, *gap, salt))
        return [each for each in found if self._is_unlisted(each) and self._is_whole(name, each)]

    def is_beyond_a_crash(
        self, name: FileName, unlisted: list[StoredRecord], rows: list[MapRow]
    ) -> bool:
        """A crash leaves one batch, at the end of a file or a mailbox that the map knows."""
        if not unlisted:
            return False
        if name.folder:
            return name.folder in self._folders_beyond_a_crash
        with self._account.reading() as indexes:
            known = indexes.map.files.get(name.number)
        if not known or known.name != name:
            return True
        end_of_rows = max((row.offset for row in rows), default=0)
        saved = [each.record.saved for each in unlisted if each.offset > end_of_rows]
        return bool(saved) and max(saved) - min(saved) > _LONGEST_BATCH

    @cached_property
    def _folders_beyond_a_crash(self) -> set[int]:
        """The mailboxes whose unlisted u.* files are more than one transaction can have left."""
        home = self._account.home
        with self._account.reading() as indexes:
            next_folder = indexes.map.next_folder
            uidnext = {n: indexes.mailbox(each).uidnext for n, each in indexes.map.folders.items()}
        saved: dict[int, list[int]] = {}
        for name in home.mail_files():
            if name.folder and name.number >= uidnext.get(name.folder, 0):
                with suppress(FileNotFoundError), fs.File(home.path(name)) as file:
                    times = (each.record.saved for each in self.unlisted(name, file, []))
                    saved.setdefault(name.folder, []).extend(times)
        return {
            folder
            for folder, times in saved.items()
            if times and (folder >= next_folder or max(times) - min(times) > _LONGEST_BATCH)
        }

    def rescue(self, name: FileName, file: fs.File, rows: list[MapRow]) -> list[str]:
        """Quarantine what lies between the rows of a file, and return the new files' paths."""
        unlisted = self.unlisted(name, file, rows)
        if self.is_beyond_a_crash(name, unlisted, rows):
            raise DamagedError(f"{name} holds mail that no index names")
        salt, gaps = _gaps(file, rows)
        return [path for gap in gaps for path in self._rescue_range(name, file, salt, *gap)]

    def _rescue_range(
        self, name: FileName, file: fs.File, salt: int, start: int, stop: int
    ) -> Iterator[str]:
        for found in record.scan(file, start, stop, salt):
            yield from self._keep_bytes(name, file, start, found.offset)
            if self._is_unlisted(found):
                yield from self._keep_message(name, file, found)
            start = found.end
        yield from self._keep_bytes(name, file, start, stop)

    def _is_unlisted(self, found: StoredRecord) -> bool:
        """Raises if it is the copy of a listed record which cannot be read, and so is needed."""
        if not found.record.is_message:
            return False
        map_uid = self._rows.get(found.record.instance)
        with self._account.reading() as indexes:
            row = indexes.map.table.get(map_uid) if map_uid else None
        if row and row.refcount:  # a copy from a move that was cut short: is the original sound?
            [(_, original)] = inventory.records(self._account, [row])
            if isinstance(original, DamagedError):
                raise original
            reader.verify_body(self._account.roots, original, str(row.name))
        return not map_uid and found.record.instance not in self._buried

    def _is_whole(self, name: FileName, found: StoredRecord) -> bool:
        try:
            reader.verify_body(self._account.roots, found, str(name))
        except DamagedError:
            return False
        return True

    def _keep_message(self, name: FileName, file: fs.File, found: StoredRecord) -> Iterator[str]:
        def message() -> Iterator[bytes]:
            yield found.record.prefix
            yield from reader.assemble(self._account.roots, found, str(name)).content()

        try:
            yield self._account.home.quarantine(f"{found.record.guid.hex()}.eml", message())
        except DamagedError:
            yield from self._keep_bytes(name, file, found.offset, found.end)

    def _keep_bytes(self, name: FileName, file: fs.File, start: int, stop: int) -> Iterator[str]:
        if any(chunk.strip(b"\0") for chunk in frames.chunks_of(file, start, stop)):
            label = f"{name.relative.rpartition('/')[2]}-at-{start}"
            yield self._account.home.quarantine(label, frames.chunks_of(file, start, stop))


def _gaps(file: fs.File, rows: list[MapRow]) -> tuple[int, list[tuple[int, int]]]:
    """The file's salt, and the ranges after its header that none of these rows covers."""
    try:
        salt, at = mailfile.read_salt(file)
    except DamagedError:
        salt, at = 0, min((row.offset for row in rows), default=0)
    size = file.stat().st_size
    gaps = []
    for start, end in (
        *sorted((row.offset, row.offset + row.length) for row in rows),
        (size, size),
    ):
        if at < min(start, size):
            gaps.append((at, min(start, size)))
        at = end
    return salt, gaps
