"""Find the bytes in mail files that no index names. A crash or a damaged index leaves such bytes.

A whole record among them is mail, unless a tombstone or another copy accounts for it. What a crash
can have left was never acknowledged, and goes to quarantine before its file is removed. Anything
more stops the purge of that file, until a repair has listed it again.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from posixpath import basename

from store import frames, fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, MapRow
from store.dbox.files import inventory, mailfile
from store.dbox.read import reader
from store.dbox.records import record
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

# At most this many seconds lie between the first record of one transaction and its last.
_MAX_BATCH_SECONDS = 600


class OrphanRecords:
    """Examines the files of one account. The caller has the maintenance lock, at least shared.

    Wherever a method takes `rows`, they are the map's rows for that file.
    """

    def __init__(self, account: OpenAccount) -> None:
        self._account = account

    def unlisted(self, name: FileName, file: fs.File, rows: list[MapRow]) -> list[StoredRecord]:
        """Return the whole messages in a file that no row and no tombstone accounts for.

        Raises DamagedError if the file has the spare copy of a listed record that is unreadable.
        """
        salt, gaps = _salt_and_gaps(file, rows)
        messages = []
        for start, stop in gaps:
            for stored in record.scan(file, start, stop, salt):
                if self._is_unlisted(stored) and self._is_whole(name, stored):
                    messages.append(stored)
        return messages

    def is_more_than_a_crash_leaves(
        self, name: FileName, unlisted: list[StoredRecord], rows: list[MapRow]
    ) -> bool:
        """Return whether these unlisted messages show that an index has lost mail.

        A crash leaves only one batch, at the end of a file or a mailbox that the map knows.
        """
        if not unlisted:
            return False
        if name.is_sdbox:
            return name.folder in self._folders_with_lost_mail
        with self._account.reading() as indexes:
            known = indexes.map.files.get(name.number)
        if not known or known.name != name:
            return True
        last_listed = max((row.offset for row in rows), default=0)
        save_times = [stored.record.saved for stored in unlisted if stored.offset > last_listed]
        return _spans_several_batches(save_times)

    def quarantine(self, name: FileName, file: fs.File, rows: list[MapRow]) -> list[str]:
        """Copy what lies between the rows of a file to quarantine, and return the new paths.

        Raises DamagedError if the file holds mail that a repair must list again.
        """
        unlisted = self.unlisted(name, file, rows)
        if self.is_more_than_a_crash_leaves(name, unlisted, rows):
            raise DamagedError(f"{name} holds mail that no index names")
        salt, gaps = _salt_and_gaps(file, rows)
        paths: list[str] = []
        for start, stop in gaps:
            paths += self._quarantine_gap(name, file, salt, start, stop)
        return paths

    @cached_property
    def _map_uids_by_instance(self) -> dict[bytes, int]:
        return {row.instance: row.map_uid for row in inventory.map_rows(self._account)}

    @cached_property
    def _expunged_instances(self) -> set[bytes]:
        """The instances that have a tombstone, or are owed one."""
        with self._account.reading() as indexes:
            instances = set(indexes.map.owed_tombstones)
            files = [file for file in indexes.map.files.values() if file.kind == TOMBSTONES]
        for known in files:
            path = self._account.home.path(known.name)
            if fs.exists(path):
                with fs.File(path) as file:
                    for stored in mailfile.scan(file, known.salt):
                        instances.update(stored.record.tombstones)
        return instances

    @cached_property
    def _folders_with_lost_mail(self) -> set[int]:
        """The mailboxes whose unlisted u.* files are more than one transaction can have left."""
        home = self._account.home
        with self._account.reading() as indexes:
            next_folder = indexes.map.next_folder
            uidnext = {
                number: indexes.mailbox(folder).uidnext
                for number, folder in indexes.map.folders.items()
            }
        save_times: dict[int, list[int]] = {}
        for name in home.mail_files():
            if name.is_sdbox and name.number >= uidnext.get(name.folder, 0):
                with suppress(FileNotFoundError), fs.File(home.path(name)) as file:
                    for stored in self.unlisted(name, file, rows=[]):
                        save_times.setdefault(name.folder, []).append(stored.record.saved)
        return {
            number
            for number, times in save_times.items()
            if number >= next_folder or _spans_several_batches(times)
        }

    def _is_unlisted(self, stored: StoredRecord) -> bool:
        """Return whether this is a message whose instance has neither a row nor a tombstone.

        Raises if it is the copy of a listed record which cannot be read, and so is needed.
        """
        if not stored.record.is_message:
            return False
        map_uid = self._map_uids_by_instance.get(stored.record.instance)
        with self._account.reading() as indexes:
            row = indexes.map.table.get(map_uid) if map_uid else None
        if row and row.refcount:
            # A rewrite that was cut short has left this copy. It may go if the original is sound.
            [(_, original)] = inventory.records(self._account, [row])
            if isinstance(original, DamagedError):
                raise original
            reader.verify_body(self._account.roots, original, str(row.name))
        return not map_uid and stored.record.instance not in self._expunged_instances

    def _is_whole(self, name: FileName, stored: StoredRecord) -> bool:
        try:
            reader.verify_body(self._account.roots, stored, str(name))
        except DamagedError:
            return False
        return True

    def _quarantine_gap(
        self, name: FileName, file: fs.File, salt: int, start: int, stop: int
    ) -> Iterator[str]:
        """Quarantine each unlisted message in a range, and all bytes that are in no record."""
        position = start
        for stored in record.scan(file, start, stop, salt):
            yield from self._quarantine_bytes(name, file, position, stored.offset)
            if self._is_unlisted(stored):
                yield from self._quarantine_message(name, file, stored)
            position = stored.end
        yield from self._quarantine_bytes(name, file, position, stop)

    def _quarantine_message(
        self, name: FileName, file: fs.File, stored: StoredRecord
    ) -> Iterator[str]:
        """Keep a message as an .eml file, or as its raw record if it cannot be assembled."""

        def message() -> Iterator[bytes]:
            yield stored.record.prefix
            yield from reader.assemble(self._account.roots, stored, str(name)).content()

        try:
            yield self._account.home.quarantine(f"{stored.record.guid.hex()}.eml", message())
        except DamagedError:
            yield from self._quarantine_bytes(name, file, stored.offset, stored.end)

    def _quarantine_bytes(
        self, name: FileName, file: fs.File, start: int, stop: int
    ) -> Iterator[str]:
        """Keep a range of a file, unless the range is empty or all zeros."""
        if any(chunk.strip(b"\0") for chunk in frames.chunks_of(file, start, stop)):
            label = f"{basename(name.relative)}-at-{start}"
            yield self._account.home.quarantine(label, frames.chunks_of(file, start, stop))


def _spans_several_batches(save_times: list[int]) -> bool:
    return bool(save_times) and max(save_times) - min(save_times) > _MAX_BATCH_SECONDS


def _salt_and_gaps(file: fs.File, rows: list[MapRow]) -> tuple[int, list[tuple[int, int]]]:
    """Return the file's salt, and the ranges after its header that none of these rows covers."""
    try:
        salt, position = mailfile.read_salt(file)
    except DamagedError:
        salt = 0
        position = min((row.offset for row in rows), default=0)
    size = file.stat().st_size
    covered = sorted((row.offset, row.offset + row.length) for row in rows)
    covered.append((size, size))  # This empty range ends the gap after the last row.
    gaps = []
    for start, end in covered:
        gap_end = min(start, size)
        if position < gap_end:
            gaps.append((position, gap_end))
        position = end
    return salt, gaps
