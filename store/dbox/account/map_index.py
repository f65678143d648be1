"""The map index: where each stored message is, and the account's files and folders.

Its log is the account's write-ahead log. A transaction there is *weak* until a commit says that
the mailbox logs have it too. With the counts of each commit, the table of folders also serves as
the mailbox list index.
"""

from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import assert_never

from store import header
from store.dbox.account import codec
from store.dbox.account import operations as ops
from store.dbox.account.codec import Commit, MapTransaction
from store.dbox.account.note import Note
from store.dbox.account.rows import Folder, MailboxCounts, MailFile, MapRow, Place
from store.dbox.volumes.home import FileName
from store.dbox.volumes.registry import Progress
from store.errors import DamagedError
from store.index.index import Index
from store.index.snapshot import Snapshot
from store.index.table import Table

COLUMNS = "<IIBIIQQQ8s?"


class MapIndex(Index[MapRow]):
    """The map in memory.

    An operation may name a row, file or folder that is not there, since a reader goes on past a
    damaged part of the log. That part of the operation is then passed over.
    """

    def _restore(self, stored: Snapshot | None) -> None:
        state = stored.fields if stored else {}
        self.table = Table(COLUMNS, MapRow, stored)
        self.next_map_uid, self.next_file, self.next_folder = state.get("next", (1, 1, 1))
        self.messages, self.usage = state.get("usage", (0, 0))
        files = (MailFile(*fields) for fields in state.get("files", ()))
        self.files = {file.number: file for file in files}
        folders = (Folder(*fields) for fields in state.get("folders", ()))
        self.folders = {folder.number: folder for folder in folders}
        for folder in self.folders.values():
            folder.counts = MailboxCounts._make(folder.counts)
        self.named = {folder.name: folder for folder in self.folders.values()}
        self.subscriptions: set[str] = set(state.get("subscriptions", ()))
        self.owed_tombstones: set[bytes] = set(state.get("unburied", ()))
        self.owed_notes = [Note.decode(note) for note in state.get("owed notes", ())]
        self.garbage_files = [FileName._make(name) for name in state.get("garbage files", ())]
        self.garbage_links: list[str] = list(state.get("garbage links", ()))
        self.weak: list[MapTransaction] = []

    def _state(self) -> header.Fields:
        assert not self.weak
        return {
            "next": (self.next_map_uid, self.next_file, self.next_folder),
            "usage": (self.messages, self.usage),
            "files": [astuple(file) for file in self.files.values()],
            "folders": [astuple(folder) for folder in self.folders.values()],
            "subscriptions": sorted(self.subscriptions),
            "unburied": sorted(self.owed_tombstones),
            "owed notes": self.owed_notes,
            "garbage files": self.garbage_files,
            "garbage links": self.garbage_links,
        }

    def _replay(self, transaction: codec.Stored) -> None:
        entry = codec.decode_map_entry(transaction, self.path)
        if isinstance(entry, Commit):
            self.apply_commit(entry)
        elif entry.seq > self.seq:
            if entry.seq != self.seq + 1 and not self.log.damage:
                raise DamagedError(f"transaction {self.seq + 1} is missing from {self.log.path}")
            self.apply(entry)

    def progress(self) -> Progress:
        """Return the state that the registry keeps, in order to notice a rollback."""
        return Progress(self.seq, self.next_map_uid, max(self.messages, 0), max(self.usage, 0))

    def weak_folders(self) -> list[Folder]:
        """Return the mailboxes that have changed since the last commit."""
        numbers = {number for each in self.weak for number in each.mailbox_operations}
        return [self.folders[number] for number in sorted(numbers) if number in self.folders]

    def apply_commit(self, commit: Commit) -> None:
        """Take in a commit, after which no transaction is weak."""
        for folder in self.weak_folders():
            folder.committed = folder.touched
            folder.counts = commit.counts.get(folder.number, folder.counts)
        self.weak = []

    def apply(self, transaction: MapTransaction) -> None:
        """Carry out a transaction's map operations in memory, and remember it as weak."""
        self.seq = transaction.seq
        for operation in transaction.map_operations:
            self._apply(operation)
        for number in transaction.mailbox_operations:
            if folder := self.folders.get(number):
                folder.touched = transaction.seq
        self.weak.append(transaction)

    def _apply(self, operation: ops.MapOperation) -> None:  # noqa: C901 - one case for each
        match operation:
            case ops.AddMessage():
                self._add_message(operation)
            case ops.ChangeRefcounts(changes):
                self._change_refcounts(changes)
            case ops.MoveMessage(map_uid, place):
                self._move_message(map_uid, place)
            case ops.DropMessages(map_uids):
                for map_uid in map_uids:
                    self.table.remove(map_uid)
            case ops.AddFile():
                self.files[operation.number] = MailFile(*operation, end=operation.start)
                self.next_file = max(self.next_file, operation.number + 1)
            case ops.TombstonesWritten(instances, written_at):
                self.owed_tombstones.difference_update(instances)
                if written_at:
                    self._extend_file(written_at)
            case ops.Discard(files, links):
                self._discard(files, links)
            case ops.GarbageRemoved():
                self.garbage_files = []
                self.garbage_links = []
            case ops.CreateFolder():
                self._create_folder(operation)
            case ops.RenameFolders(new_names):
                self._rename_folders(new_names)
            case ops.DeleteFolder(number):
                if folder := self.folders.pop(number, None):
                    self.named.pop(folder.name, None)
            case ops.Subscribe(name, wanted):
                if wanted:
                    self.subscriptions.add(name)
                else:
                    self.subscriptions.discard(name)
            case ops.SetUidValidity(number, uidvalidity):
                if folder := self.folders.get(number):
                    folder.uidvalidity = uidvalidity
                    folder.is_replica = False
            case ops.AddNote(note):
                self.owed_notes.append(note)
            case ops.NotesWritten(seq):
                self.owed_notes = [note for note in self.owed_notes if note.seq > seq]
            case _:
                assert_never(operation)

    def _add_message(self, operation: ops.AddMessage) -> None:
        map_uid, place, size, instance, has_references = operation
        refcount = 1
        self.table.add(MapRow(map_uid, refcount, *place, size, instance, has_references))
        self.next_map_uid = map_uid + 1
        self.messages += 1
        self.usage += size
        self._extend_file(place)

    def _extend_file(self, place: Place) -> None:
        """Move the end of an m.* file past this record, so that no writer cuts the record off."""
        file = None if place.is_sdbox else self.files.get(place.file)
        if file:
            file.end = max(file.end, place.offset + place.length)

    def _change_refcounts(self, changes: Mapping[int, int]) -> None:
        for map_uid, change in changes.items():
            if row := self.table.get(map_uid):
                refcount = row.refcount + change
                self.table.update(row._replace(refcount=refcount))
                self.messages += change
                self.usage += change * row.size
                if refcount == 0:
                    self.owed_tombstones.add(row.instance)

    def _move_message(self, map_uid: int, place: Place) -> None:
        if row := self.table.get(map_uid):
            self.table.update(row._replace(**place._asdict()))
        self._extend_file(place)

    def _discard(self, files: Iterable[FileName], links: Iterable[str]) -> None:
        for name in files:
            if not name.is_sdbox:
                # The number is never used again, or a new file might be removed as garbage.
                self.next_file = max(self.next_file, name.number + 1)
                known = self.files.get(name.number)
                if known and known.tier == name.tier:
                    del self.files[name.number]
            self.garbage_files.append(name)
        self.garbage_links += links

    def _create_folder(self, operation: ops.CreateFolder) -> None:
        folder = Folder(*operation, first=self.seq, touched=self.seq, committed=self.seq)
        self.folders[folder.number] = folder
        self.named[folder.name] = folder
        self.next_folder = max(self.next_folder, folder.number + 1)

    def _rename_folders(self, new_names: Mapping[int, str]) -> None:
        for number, name in new_names.items():
            if folder := self.folders.get(number):
                folder.name = name
        self.named = {folder.name: folder for folder in self.folders.values()}
