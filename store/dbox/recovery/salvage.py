"""Find every record in an account's mail files, and decide which mailboxes it belongs in.

Mailbox indexes are believed first, then the map, and then the record's own first mailbox.
"""

import secrets
from collections import Counter
from dataclasses import dataclass, field
from posixpath import dirname

from store import fs, names
from store.dbox.account.flags import Flags
from store.dbox.account.index_copy import Entry
from store.dbox.account.note import UNKNOWN_HALF, Note
from store.dbox.account.rows import COMPACT, MAIL, TOMBSTONES, MailboxRow, MailFile, Place
from store.dbox.files import mailfile
from store.dbox.mailbox import expunge_notes
from store.dbox.read import reader
from store.dbox.records import record
from store.dbox.records.record import StoredRecord
from store.dbox.recovery.damaged_indexes import MailboxRemains, Remains
from store.dbox.volumes.home import FileName, Home
from store.errors import DamagedError

_NOWHERE = Place(0, 0, 0, 0, 0)


def has_no_guid(row: MailboxRow) -> bool:
    """Whether it stands for a lost message of which only the map had kept a trace.

    In place of its GUID it then has its instance, and zeros.
    """
    return row.guid.endswith(UNKNOWN_HALF)


@dataclass(eq=False, slots=True)
class Stored:
    place: Place
    instance: bytes
    size: int
    has_references: bool
    sound: bool = False
    guid: bytes = b""
    mailbox: str = ""
    received: int = 0
    saved: int = 0
    bare: int = 0


@dataclass
class Salvage:
    home: Home
    remains: Remains
    files: list[MailFile] = field(default_factory=list)
    stored: dict[bytes, Stored] = field(default_factory=dict)
    dead: set[bytes] = field(default_factory=set)
    placed: dict[int, list[tuple[Entry, Stored]]] = field(default_factory=dict)
    """By folder number."""
    homeless: list[Stored] = field(default_factory=list)
    """Live, but in no mailbox's index."""
    problems: list[str] = field(default_factory=list)
    notes: set[Note] = field(default_factory=set)
    newly_found: int = 0
    """The records, live or dead, that the old map does not have."""

    def run(self) -> None:
        rows = self.remains.rows.values()
        self.dead = self.remains.map.owed_tombstones | {
            row.instance for row in rows if not row.refcount
        }
        self._mapped = {row.place for row in rows}
        self.notes = set(self.remains.map.owed_notes)
        self.purged = expunge_notes.read_purged(self.home)
        paths = {name: self.home.path(name) for name in sorted(self.home.mail_files())}
        for name, path in paths.items():
            with fs.File(path) as file:
                file.sync()  # a writer that died may have left what we are about to list unsynced
                self._scan(name, file)
        for directory in sorted(set(map(dirname, paths.values()))):
            fs.sync_directory(directory)
        self.newly_found = len(self.stored.keys() - {row.instance for row in rows})
        for row in rows:  # one whose record is unreadable stays, so that the damage is loud
            self.stored.setdefault(row.instance, Stored(row.place, row.instance, row.size, True))
        self._by_guid: dict[bytes, list[Stored]] = {}
        for each in self.stored.values():
            self._by_guid.setdefault(each.guid, []).append(each)
        self.holders: Counter[Stored] = Counter()
        self._superseded: set[bytes] = set()  # unreadable, and replaced by a sound record
        for box in self.remains.boxes:
            pairs = ((entry, self._match(box, entry.row)) for entry in box.entries)
            self.placed[box.number] = [(entry, each) for entry, each in pairs if each]
        self._find_homeless()
        self._keep_missing_files()

    def _scan(self, name: FileName, file: fs.File) -> None:
        known = None if name.folder else self.remains.map.files.get(name.number)
        try:
            salt, start = mailfile.read_salt(file)
        except DamagedError:
            if not known:
                return self._note(name, file.stat().st_size)
            salt, start = known.salt, known.start
        kind, used = MAIL, start
        for found in record.scan(file, start, size := file.stat().st_size, salt):
            used += found.end - found.offset
            if not found.record.is_message:
                kind = TOMBSTONES
                self.dead.update(found.record.tombstones)
                self.notes.update(map(Note.decode, found.record.notes))
            else:
                kind = COMPACT if found.record.dictionary else kind
                self._add(name, found)
        self._note(name, size - used)
        if not name.folder:
            self.files.append(MailFile(name.number, name.tier, kind, salt, 0, start, start))

    def _note(self, name: FileName, unreadable: int) -> None:
        if unreadable > 0 and not self.remains.rows:  # else check names the messages
            self.problems.append(f"{unreadable} bytes of {name} are not part of any sound record")

    def _add(self, name: FileName, found: StoredRecord) -> None:
        try:
            reader.verify_body(self.home.roots, found, str(name))
            sound = True
        except DamagedError:
            sound = False
        place, it = Place(*name, found.offset, found.end - found.offset), found.record
        facts = (sound, it.guid, it.mailbox, it.received, it.saved, it.bare)
        new = Stored(place, it.instance, it.size, bool(it.references), *facts)
        old = self.stored.get(it.instance)  # a move that was cut short leaves two copies
        if not old or (sound, place in self._mapped) > (old.sound, old.place in self._mapped):
            self.stored[it.instance] = new

    def _match(self, box: MailboxRemains, row: MailboxRow) -> Stored | None:
        """The record for a row of a mailbox. None if the message has been expunged since."""
        mapped = self.remains.rows.get(row.map_uid)
        found = self.stored[mapped.instance] if mapped else None
        if found and found.guid and has_no_guid(row):
            return None  # the lost record is back, and is listed again as homeless
        if not found or found.guid != row.guid:
            unreadable = found if found and not found.guid else None
            found = self._best_with_guid(box, row, is_for_lost=bool(unreadable)) or unreadable
        if found and found.instance in self.dead and not box.complete:
            return None
        if not (found and found.guid) and not box.complete:
            was_purged = self.remains.is_purged(row.map_uid) and not found
            if was_purged or self.purged.proves(row.guid):
                self.dead.update([found.instance] if found else [])
                return None
        if not found:
            found = Stored(_NOWHERE, secrets.token_bytes(8), row.size, True, guid=row.guid)
            self.stored[found.instance] = found
        if mapped and mapped.instance != found.instance:
            self._superseded.add(mapped.instance)
        self.holders[found] += 1
        return found

    def _best_with_guid(
        self, box: MailboxRemains, row: MailboxRow, is_for_lost: bool
    ) -> Stored | None:
        candidates = self._by_guid.get(row.guid, [])
        if is_for_lost:
            candidates = [each for each in candidates if each.instance not in self.dead]
        return min(
            candidates,
            key=lambda each: (
                each.place[1:3] != (box.number, row.uid),
                each.instance in self.dead,
                self.holders[each],
            ),
            default=None,
        )

    def _find_homeless(self) -> None:
        listed = {each.guid for each in self.holders}
        if self.remains.map_is_whole:  # a clone that a crash left must not undo an expunge
            listed.update(each.guid for each in self.stored.values() if each.instance in self.dead)
        mapped = {row.instance for row in self.remains.rows.values()}
        for each in list(self.stored.values()):
            if each in self.holders or each.instance in self.dead:
                continue
            if each.sound and (each.guid not in listed or each.instance in mapped):
                self.homeless.append(each)
            elif each.instance in mapped and each.instance not in self._superseded:
                self._keep_as_lost(each)
            else:
                if not each.sound and each.guid:
                    place = f"{each.place.name} at {each.place.offset}"
                    self.problems.append(f"a message in {place} is damaged")
                del self.stored[each.instance]  # purge puts it in quarantine
        self.homeless.sort(key=lambda each: (each.saved, each.place))

    def _keep_as_lost(self, each: Stored) -> None:
        """A message that only the map knows is listed all the same, or its loss would be silent."""
        if not each.guid:
            in_folder = (box.name for box in self.remains.boxes if box.number == each.place.folder)
            each.mailbox = next(in_folder, names.INBOX)
            each.guid = each.instance + UNKNOWN_HALF
        self.homeless.append(each)

    def _keep_missing_files(self) -> None:
        """A missing m.* file keeps its number while it is needed, so that it can be put back."""
        needed = {each.place.name for each in (*self.holders, *self.homeless)}
        taken = {file.number for file in self.files}
        for file in self.remains.map.files.values():
            if file.name in needed and file.number not in taken:
                self.files.append(file)

    def rehome(self, box: MailboxRemains, each: Stored) -> None:
        row = MailboxRow(box.uidnext, 0, 0, 0, 0, each.guid, each.size, each.received, each.bare)
        self.placed.setdefault(box.number, []).append((Entry(row, Flags()), each))
        self.holders[each] += 1
        box.uidnext += 1
        box.proven &= not box.is_replica  # in a backup, the original may have given that UID out
