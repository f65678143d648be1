"""The map index: where each stored message is, and the account's files and folders.

Its log is the account's write-ahead log. A transaction is `(seq, map operations, {folder:
mailbox operations})`. It is weak until a commit, `(seq, {folder: counts})`, says that the
mailbox logs have it. With those counts the folder table is the mailbox list index.
"""

from dataclasses import astuple, dataclass
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from store import header
from store.dbox.account.note import Note
from store.dbox.volumes.home import FileName
from store.errors import DamagedError, NewerFormatError
from store.index.index import Index
from store.index.snapshot import Snapshot
from store.index.table import Table

Operation: TypeAlias = tuple[Any, ...]
COLUMNS = "<IIBIIQQQ8s?"
MAIL, TOMBSTONES, COMPACT = 0, 1, 2  # what an m.* file holds


class MapOp(IntEnum):
    """The first item of an operation. The rest are the arguments of the method of that name."""

    ADD = 1
    COUNT = 2
    MOVE = 3
    DROP = 4
    FILE = 5
    BURY = 6
    DISCARD = 7
    COLLECTED = 8
    FOLDER = 9
    RENAME = 10
    DELETE = 11
    SUBSCRIBE = 12
    VALIDITY = 13
    NOTE = 14
    NOTED = 15


class Place(NamedTuple):
    tier: int
    folder: int
    file: int
    offset: int
    length: int

    @property
    def name(self) -> FileName:
        return FileName(*self[:3])


class MapRow(NamedTuple):
    map_uid: int
    refcount: int
    tier: int
    folder: int
    file: int
    offset: int
    length: int
    size: int
    instance: bytes
    has_references: bool
    extension: bytes = b""

    @property
    def name(self) -> FileName:
        return FileName(*self[2:5])

    @property
    def place(self) -> Place:
        return Place(*self[2:7])


@dataclass(slots=True)
class MailFile:
    number: int
    tier: int
    kind: int
    salt: int
    created: int
    start: int
    end: int

    @property
    def name(self) -> FileName:
        return FileName(self.tier, 0, self.number)


@dataclass(slots=True)
class Folder:
    number: int
    guid: bytes
    name: str
    uidvalidity: int
    is_replica: bool  # its UIDs are those of a mailbox in another store, whose backup it is
    first: int  # the transaction that created it
    touched: int  # the last transaction that changed it
    committed: int  # the last one that its own log surely has
    counts: tuple[int, ...] = (1, 0, 0, 0, 0)  # as of `committed`; see MailboxIndex.counts


class MapIndex(Index[MapRow]):
    def _restore(self, stored: Snapshot | None) -> None:
        state = stored.fields if stored else {}
        self.table = Table(COLUMNS, MapRow, stored)
        self.next_uid, self.next_file, self.next_folder = state.get("next", (1, 1, 1))
        self.messages, self.usage = state.get("usage", (0, 0))
        self.files = {file[0]: MailFile(*file) for file in state.get("files", ())}
        self.folders = {folder[0]: Folder(*folder) for folder in state.get("folders", ())}
        self.named = {folder.name: folder for folder in self.folders.values()}
        self.subscriptions: set[str] = set(state.get("subscriptions", ()))
        self.owed_tombstones: set[bytes] = set(state.get("unburied", ()))
        self.owed_notes = [Note.decode(note) for note in state.get("owed notes", ())]
        self.garbage_files = [FileName(*name) for name in state.get("garbage files", ())]
        self.garbage_links: list[str] = list(state.get("garbage links", ()))
        self.weak: list[tuple[int, dict[int, list[Operation]]]] = []

    def _state(self) -> header.Fields:
        assert not self.weak
        return {
            "next": (self.next_uid, self.next_file, self.next_folder),
            "usage": (self.messages, self.usage),
            "files": list(map(astuple, self.files.values())),
            "folders": list(map(astuple, self.folders.values())),
            "subscriptions": sorted(self.subscriptions),
            "unburied": sorted(self.owed_tombstones),
            "owed notes": self.owed_notes,
            "garbage files": self.garbage_files,
            "garbage links": self.garbage_links,
        }

    def _replay(self, transaction: Any) -> None:
        if len(transaction) == 2:
            self.note_commit(transaction[1])
        elif transaction[0] > self.seq:
            if transaction[0] != self.seq + 1 and not self.log.damage:
                raise DamagedError(f"transaction {self.seq + 1} is missing from {self.log.path}")
            self.apply(*transaction)

    def apply(self, seq: int, own: list[Operation], boxes: dict[int, list[Operation]]) -> None:
        self.seq = seq
        for operation in own:
            if not (method := _METHODS.get(operation[0])):
                raise NewerFormatError(f"a later release wrote {self.path}; upgrade")
            method(self, *operation[1:])
        for number in boxes.keys() & self.folders.keys():
            self.folders[number].touched = seq
        self.weak.append((seq, boxes))

    def weak_folders(self) -> list[Folder]:
        numbers = {number for _, boxes in self.weak for number in boxes}
        return [self.folders[number] for number in sorted(numbers) if number in self.folders]

    def note_commit(self, counts: dict[int, tuple[int, ...]]) -> None:
        for folder in self.weak_folders():
            folder.committed = folder.touched
            folder.counts = counts.get(folder.number, folder.counts)
        self.weak = []

    # Rows and files may be missing in what follows: a reader goes on past a damaged frame.

    def _add(self, map_uid: int, place: Any, size: int, instance: bytes, split: bool) -> None:
        self.table.add(MapRow._make((map_uid, 1, *place, size, instance, split, b"")))
        self.next_uid = map_uid + 1
        self.messages += 1
        self.usage += size
        self._occupy(*place)

    def _occupy(self, tier: int, folder: int, number: int, offset: int, length: int) -> None:
        if not folder and (file := self.files.get(number)):
            file.end = max(file.end, offset + length)

    def _count(self, changes: dict[int, int]) -> None:
        for map_uid, change in changes.items():
            if row := self.table.get(map_uid):
                self.table.update(row._replace(refcount=row.refcount + change))
                self.messages += change
                self.usage += change * row.size
                if not row.refcount + change:
                    self.owed_tombstones.add(row.instance)

    def _move(self, map_uid: int, place: Any) -> None:
        if row := self.table.get(map_uid):
            self.table.update(MapRow._make((*row[:2], *place, *row[7:])))
        self._occupy(*place)

    def _drop(self, map_uids: list[int]) -> None:
        for map_uid in map_uids:
            self.table.remove(map_uid)

    def _file(self, number: int, tier: int, kind: int, salt: int, created: int, start: int) -> None:
        self.files[number] = MailFile(number, tier, kind, salt, created, start, start)
        self.next_file = max(self.next_file, number + 1)

    def _bury(self, instances: list[bytes], place: Any) -> None:
        self.owed_tombstones.difference_update(instances)
        if place:
            self._occupy(*place)

    def _note(self, note: Any) -> None:
        self.owed_notes.append(Note.decode(note))

    def _noted(self, seq: int) -> None:
        self.owed_notes = [note for note in self.owed_notes if note.seq > seq]

    def _discard(self, files: list[Any], links: list[str]) -> None:
        for name in map(FileName._make, files):
            if not name.folder:
                self.next_file = max(self.next_file, name.number + 1)
                if (file := self.files.get(name.number)) and file.tier == name.tier:
                    del self.files[name.number]
            self.garbage_files.append(name)
        self.garbage_links += links

    def _collected(self) -> None:
        self.garbage_files, self.garbage_links = [], []

    def _folder(
        self, number: int, guid: bytes, name: str, validity: int, is_replica: bool = False
    ) -> None:
        folder = Folder(number, guid, name, validity, is_replica, self.seq, self.seq, self.seq)
        self.folders[number] = self.named[name] = folder
        self.next_folder = max(self.next_folder, number + 1)

    def _rename(self, new_names: dict[int, str]) -> None:
        for number in new_names.keys() & self.folders.keys():
            self.folders[number].name = new_names[number]
        self.named = {folder.name: folder for folder in self.folders.values()}

    def _delete(self, number: int) -> None:
        if folder := self.folders.pop(number, None):
            self.named.pop(folder.name, None)

    def _validity(self, number: int, uidvalidity: int) -> None:
        if folder := self.folders.get(number):
            folder.uidvalidity, folder.is_replica = uidvalidity, False

    def _subscribe(self, name: str, wanted: bool) -> None:
        (self.subscriptions.add if wanted else self.subscriptions.discard)(name)


_METHODS = {op.value: getattr(MapIndex, f"_{op.name.lower()}") for op in MapOp}
