"""Verify one account, and change nothing. The caller has the maintenance lock, at least shared."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from store import fs
from store.dbox import inventory, mailfile, picture, reader, record
from store.dbox.flags import DELETED, SEEN
from store.dbox.home import FileName
from store.dbox.journal import Journal
from store.dbox.mapindex import TOMBSTONES, Folder, MailFile, MapRow
from store.dbox.picture import Listing, Picture
from store.dbox.recovery.remains import Remains
from store.errors import ArchivedError, DamagedError
from store.index import index


@dataclass(frozen=True)
class Finding:
    """`kind` is index, file, message, marker or ledger, or notice for what only costs space.

    It is archived for a message that is not lost, but whose attachment S3 withholds.
    """

    kind: str
    problem: str
    account: str | None = None
    mailbox: str | None = None
    uid: int | None = None
    guid: str | None = None
    repaired: bool = False

    @property
    def is_damage(self) -> bool:
        return self.kind != "notice" and not self.repaired

    def __str__(self) -> str:
        uid = f"uid {self.uid}" if self.uid else None
        where = " ".join(filter(None, (self.account, self.mailbox, uid)))
        return f"{where}: {self.problem}" if where else self.problem


class Checker:
    """The journal must be new, so that all comes from the disk."""

    def __init__(self, journal: Journal, advance: Callable[[int], None]) -> None:
        self._journal = journal
        self._advance = advance
        self._account = journal.home.account
        self.bad_links: set[str] = set()
        self.bad_files: set[FileName] = set()

    def run(self) -> list[Finding]:
        try:
            taken = picture.take(self._journal)
        except DamagedError as error:
            problem = str(error).removeprefix(f"{self._account}: ").partition("; run '")[0]
            return [self._index(problem), *self._hit_by_index()]
        return [
            *map(self._index, self._index_files(taken)),
            *map(self._index, _miscounts(taken)),
            *self._messages(taken),
            *self._files(taken),
        ]

    def _index(self, problem: str) -> Finding:
        return Finding("index", problem, self._account)

    def _hit_by_index(self) -> Iterator[Finding]:
        """The messages that the remains of the indexes know, and that cannot be read now."""
        with self._journal.account_lock():
            boxes = Remains(self._journal.home).boxes
        for box in boxes:
            for row, _ in box.entries:
                folder = Folder(box.number, box.guid, box.name, 0, False, 0, 0, 0)
                if not reader.is_sound(self._journal, folder, row.uid):
                    where = (self._account, box.name, row.uid, row.guid.hex())
                    yield Finding("message", "cannot be read until the index is rebuilt", *where)
                self._advance(1)

    def _index_files(self, taken: Picture) -> Iterator[str]:
        home = self._journal.home
        for path in (home.map_index, *(home.box_index(x.folder.number) for x in taken.listings)):
            yield from index.damage_in(path)

    def _messages(self, taken: Picture) -> Iterator[Finding]:
        holders: dict[int, list[tuple[Listing, picture.Entry]]] = {}
        for listing in taken.listings:
            for entry in listing.entries:
                holders.setdefault(entry.row.map_uid, []).append((listing, entry))
        rows = sorted((taken.rows[n] for n in holders if n in taken.rows), key=lambda r: r.place)
        results: dict[int, str | ArchivedError | tuple[bytes, int]] = {}
        for stored in rows:
            results[stored.map_uid] = self._verify(stored)
            self._advance(len(holders[stored.map_uid]))
        for map_uid, held in holders.items():
            result = results.get(map_uid, "the map has no such message")
            for listing, (row, _) in held:
                where = (self._account, listing.folder.name, row.uid, row.guid.hex())
                if isinstance(result, ArchivedError):
                    yield Finding("archived", str(result), *where)
                elif result != (row.guid, row.size):
                    problem = result if isinstance(result, str) else "its record is another's"
                    yield Finding("message", problem, *where)

    def _verify(self, row: MapRow) -> str | ArchivedError | tuple[bytes, int]:
        """What is wrong, or else the GUID and size of the message."""
        links = []
        try:
            [(_, found)] = inventory.records(self._journal, [row])
            if isinstance(found, DamagedError):
                raise found
            links = found.record.links
            for _piece in reader.assemble(self._journal.roots, found, str(row.name)).content():
                pass
        except ArchivedError as error:  # nothing is damaged, so there is nothing to heal
            return ArchivedError(str(error))  # without the traceback, which holds files open
        except (DamagedError, OSError) as error:  # one bad sector must not hide the next
            self.bad_links.update(links)
            return str(error)
        return found.record.guid, found.record.size

    def _files(self, taken: Picture) -> Iterator[Finding]:
        known = {file.name: file for file in taken.files}
        live = {row.name for row in taken.rows.values() if row.refcount}
        on_disk = set(self._journal.home.mail_files())
        for name in sorted(known.keys() - on_disk):
            if known[name].kind == TOMBSTONES:
                yield self._index(f"{name}, which holds tombstones, is missing")
        for name in sorted(on_disk):
            if name in live or name in known:
                with fs.File(self._journal.home.path(name)) as file:
                    yield from self._file(name, file, known.get(name))

    def _file(self, name: FileName, file: fs.File, known: MailFile | None) -> Iterator[Finding]:
        try:
            mailfile.verify_front(file, str(name))
        except DamagedError as error:
            self.bad_files.add(name)
            yield Finding("file", str(error), self._account)
        if not known:
            return
        # A rebuild writes them again. Until it has, repair must not drop the file.
        if known.kind == TOMBSTONES and (name in self.bad_files or _lacks_tombstones(file, known)):
            yield self._index(f"a tombstone is damaged in {name}")
        status = file.stat()
        tail = record.scan(file, known.end, status.st_size, known.salt)
        if fs.is_sealed(status) and known.kind != TOMBSTONES and next(tail, None):
            problem = f"{name} ends with a message that no index names; purge will quarantine it"
            yield Finding("notice", problem, self._account)


def _lacks_tombstones(file: fs.File, known: MailFile) -> bool:
    found = record.scan(file, known.start, known.end, known.salt)
    return sum(each.end - each.offset for each in found) != known.end - known.start


def _miscounts(taken: Picture) -> Iterator[str]:
    holders = Counter(entry.row.map_uid for each in taken.listings for entry in each.entries)
    for map_uid in sorted(holders.keys() | taken.rows.keys()):
        row = taken.rows.get(map_uid)
        if (count := row.refcount if row else 0) != holders[map_uid]:
            yield f"message {map_uid} has refcount {count}, but {holders[map_uid]} copies"
    stored = taken.rows.values()
    if taken.usage != (sum(r.refcount for r in stored), sum(r.refcount * r.size for r in stored)):
        yield "the map's totals are wrong"
    for folder, entries, counts in taken.listings:
        rows = [entry.row for entry in entries]
        actual = (
            max(counts[0], rows[-1].uid + 1 if rows else 1),
            len(rows),
            sum(not row.bits & SEEN for row in rows),
            sum(bool(row.bits & DELETED) for row in rows),
            sum(row.size for row in rows),
        )
        if counts != actual or (folder.committed == folder.touched and folder.counts != actual):
            yield f"the counts of {folder.name} are wrong"
