"""Verify one account, and change nothing. The caller has the maintenance lock, at least shared."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

from store import fs
from store.dbox.account import index_copy
from store.dbox.account.flags import DELETED, SEEN
from store.dbox.account.index_copy import IndexCopy, MailboxCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, Folder, MailFile, MapRow
from store.dbox.files import inventory, mailfile
from store.dbox.mailbox import expunge_notes
from store.dbox.read import reader
from store.dbox.records import record
from store.dbox.recovery.damaged_indexes import Remains
from store.dbox.recovery.finding import Finding
from store.dbox.recovery.salvage import has_no_guid
from store.dbox.recovery.unlisted import UnlistedMail
from store.dbox.volumes.home import FileName
from store.errors import ArchivedError, BusyError, DamagedError, NewerFormatError, UnavailableError
from store.index import index


class Checker:
    """The account must be new, so that all comes from the disk."""

    def __init__(self, account: OpenAccount, advance: Callable[[int], None]) -> None:
        self._account = account
        self._advance = advance
        self._name = account.name
        self._unreadable: set[bytes] = set()
        self.could_read = False
        """Whether the account was there, and its indexes could be read."""
        self.bad_links: set[str] = set()
        self.bad_files: set[FileName] = set()
        self.has_bad_evidence = False
        self.has_unlisted_mail = False

    def run(self) -> list[Finding]:
        findings: list[Finding] = []
        try:
            self._account.require_present()
            findings += self._identity()
            findings += self._contents()
        except NewerFormatError:
            raise
        except UnavailableError as error:
            if self.could_read or isinstance(error, BusyError):
                raise  # the trouble is not this account's, and every other would meet it too
            findings.append(self._finding("account", error))
        return findings

    def _finding(self, kind: str, problem: object) -> Finding:
        return Finding(kind, str(problem).removeprefix(f"{self._name}: "), self._name)

    def _identity(self) -> Iterator[Finding]:
        identity = self._account.identity
        for problem in filter(None, (identity.objection, identity.loss)):
            yield self._finding("account", problem)
        if not identity.is_whole:
            yield self._finding("marker", "one copy of its entry, or of a marker, is damaged")

    def _contents(self) -> list[Finding]:
        # Listed first, so that no file is among them that a later delivery has made.
        on_disk = set(self._account.home.mail_files())
        try:
            taken = index_copy.take(self._account)
        except DamagedError as error:
            return [self._index(str(error).partition("; run '")[0]), *self._hit_by_index()]
        self.could_read = True
        return [
            *map(self._index, self._index_files(taken)),
            *map(self._index, _miscounts(taken)),
            *self._messages(taken),
            *self._files(taken, on_disk - taken.garbage),
            *self._kept(taken),
            *self._evidence(),
        ]

    def _index(self, problem: str) -> Finding:
        return self._finding("index", problem)

    def _kept(self, taken: IndexCopy) -> Iterator[Finding]:
        """Expunged mail is not read, but the loss of a whole file of it is worth knowing."""
        dead = [row for row in taken.rows.values() if not row.refcount]
        paths = {name: self._account.home.path(name) for name in {row.name for row in dead}}
        missing = {name for name, path in paths.items() if not fs.exists(path)}
        if not missing or not self._account.roots.keep_deleted:
            return
        with suppress(DamagedError):  # the tombstones have a finding of their own
            due = expunge_notes.due_rows(self._account, self._account.roots.keep_deleted)
            kept = {row.name for row in dead if row.map_uid not in due}
            for name in sorted(missing & kept):
                problem = f"{name} is missing, so its expunged mail cannot be undeleted"
                yield self._finding("notice", problem)

    def _evidence(self) -> Iterator[Finding]:
        try:
            expunge_notes.verify_purged(self._account.home)
        except DamagedError as error:
            self.has_bad_evidence = True
            yield self._finding("file", error)

    def _hit_by_index(self) -> Iterator[Finding]:
        """The messages that the remains of the indexes know, and that cannot be read now."""
        if not fs.exists(self._account.home.data):  # only its indexes are left, on the index root
            return
        with self._account.account_lock():
            boxes = Remains(self._account.home).boxes
        for box in boxes:
            for row, _ in box.entries:
                folder = Folder(box.number, box.guid, box.name, 0)
                if not reader.is_sound(self._account, folder, row.uid, if_archived=True):
                    where = (self._name, box.name, row.uid, row.guid.hex())
                    yield Finding("message", "cannot be read until the index is rebuilt", *where)
                self._advance(1)

    def _index_files(self, taken: IndexCopy) -> Iterator[str]:
        home = self._account.home
        for path in (
            home.map_index,
            *(home.mailbox_index(x.folder.number) for x in taken.mailboxes),
        ):
            yield from index.damage_in(path)

    def _messages(self, taken: IndexCopy) -> Iterator[Finding]:
        holders: dict[int, list[tuple[MailboxCopy, index_copy.Entry]]] = {}
        for listing in taken.mailboxes:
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
                where = (self._name, listing.folder.name, row.uid, row.guid.hex())
                if isinstance(result, ArchivedError):
                    yield Finding("archived", str(result), *where)
                elif result != (row.guid, row.size):
                    self._unreadable.add(row.guid)
                    if not isinstance(result, str) and has_no_guid(row):
                        yield self._index("a lost message is back, and must be listed again")
                    problem = result if isinstance(result, str) else "its record is another's"
                    yield Finding("message", problem, *where)

    def _verify(self, row: MapRow) -> str | ArchivedError | tuple[bytes, int]:
        """What is wrong, or else the GUID and size of the message."""
        links = []
        try:
            [(_, found)] = inventory.records(self._account, [row])
            if isinstance(found, DamagedError):
                raise found
            links = found.record.links
            for _piece in reader.assemble(self._account.roots, found, str(row.name)).content():
                pass
        except ArchivedError as error:  # nothing is damaged, so there is nothing to heal
            return ArchivedError(str(error))  # without the traceback, which holds files open
        except (DamagedError, OSError) as error:  # one bad sector must not hide the next
            self.bad_links.update(links)
            return str(error)
        return found.record.guid, found.record.size

    def _files(self, taken: IndexCopy, on_disk: set[FileName]) -> Iterator[Finding]:
        home = self._account.home
        known = {file.name: file for file in taken.files}
        live = {row.name for row in taken.rows.values() if row.refcount}
        for name in sorted(known.keys() - on_disk):
            if known[name].kind == TOMBSTONES and not fs.exists(home.path(name)):
                yield self._index(f"{name}, which holds tombstones, is missing")
        unlisted = UnlistedMail(self._account, taken, self._unreadable)
        for name in sorted(on_disk):
            # A u.* file that was on its way in may have been taken back since the listing.
            with suppress(FileNotFoundError), fs.File(home.path(name)) as file:
                try:
                    self._account.identity.require_own_file(file.path, mailfile.header_fields(file))
                    if name not in live:
                        home.require_one_name(name)
                except UnavailableError as error:
                    yield self._finding("account", error)
                    continue
                if name in live or name in known:
                    yield from self._file(name, file, known.get(name))
                for finding in unlisted.in_file(name, file):
                    self.has_unlisted_mail = True
                    yield finding

    def _file(self, name: FileName, file: fs.File, known: MailFile | None) -> Iterator[Finding]:
        try:
            mailfile.verify_front(file, str(name))
        except DamagedError as error:
            self.bad_files.add(name)
            yield Finding("file", str(error), self._name)
        if not known:
            return
        # A rebuild writes them again. Until it has, repair must not drop the file.
        if known.kind == TOMBSTONES and (name in self.bad_files or _lacks_tombstones(file, known)):
            yield self._index(f"a tombstone is damaged in {name}")


def _lacks_tombstones(file: fs.File, known: MailFile) -> bool:
    found = record.scan(file, known.start, known.end, known.salt)
    return sum(each.end - each.offset for each in found) != known.end - known.start


def _miscounts(taken: IndexCopy) -> Iterator[str]:
    holders = Counter(entry.row.map_uid for each in taken.mailboxes for entry in each.entries)
    for map_uid in sorted(holders.keys() | taken.rows.keys()):
        row = taken.rows.get(map_uid)
        if (count := row.refcount if row else 0) != holders[map_uid]:
            yield f"message {map_uid} has refcount {count}, but {holders[map_uid]} copies"
    stored = taken.rows.values()
    if taken.usage != (sum(r.refcount for r in stored), sum(r.refcount * r.size for r in stored)):
        yield "the map's totals are wrong"
    for folder, entries, counts in taken.mailboxes:
        rows = [entry.row for entry in entries]
        actual = (
            max(counts.uidnext, rows[-1].uid + 1 if rows else 1),
            len(rows),
            sum(not row.bits & SEEN for row in rows),
            sum(bool(row.bits & DELETED) for row in rows),
            sum(row.size for row in rows),
        )
        if counts != actual or (folder.committed == folder.touched and folder.counts != actual):
            yield f"the counts of {folder.name} are wrong"
