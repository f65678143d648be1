"""What an account knows of its expunged mail: enough to bring it back, and to prove the expunge.

A note goes through three places.
1. The map has it from the transaction that expunges.
2. It is then written beside the tombstones, where it survives the loss of all indexes.
3. Once it has expired, purge keeps only the start of each GUID, for good, in `storage/expunged`.
   A backup needs that evidence however late it runs.
"""

import time
from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

from store import fs, header
from store.dbox.account.index_copy import Entry
from store.dbox.account.note import UNKNOWN_HALF, Note, NotedMessage, NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.operations import AddNote
from store.dbox.account.rows import TOMBSTONES, Folder, MailFile
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files import inventory, mailfile
from store.dbox.records import record
from store.dbox.volumes.home import Home
from store.errors import DamagedError

EVIDENCE_FILE = "storage/expunged"
_MAGIC = b"LDEX"
_KEY_SIZE = 8
MESSAGES_IN_A_NOTE = 5000  # keeps a record's metadata far below its limit


class Deleted(NamedTuple):
    """One expunged copy of a message."""

    note: Note
    message: NotedMessage


class Evidence(NamedTuple):
    """The messages that are known to have been expunged."""

    keys: set[bytes]
    seq: int
    """That of the newest note in it."""

    def proves(self, guid: bytes) -> bool:
        return guid[:_KEY_SIZE] in self.keys

    def after(self, notes: list[Note]) -> "Evidence":
        """With these newer notes, which must be in order."""
        keys = set(self.keys)
        for note in notes:
            noted = {message.guid[:_KEY_SIZE] for message in note.messages}
            if note.kind == NoteKind.EXPUNGED:
                keys |= noted
            elif any(message.guid.endswith(UNKNOWN_HALF) for message in note.messages):
                keys.clear()  # the lost message may be a copy of any that was expunged
            else:
                keys -= noted
        return Evidence(keys, max([self.seq, *(note.seq for note in notes)]))

    def without(self, guids: Iterable[bytes]) -> "Evidence":
        """Leave out these messages, which are still in some mailbox."""
        return Evidence(self.keys - {guid[:_KEY_SIZE] for guid in guids}, self.seq)


def note_removal(
    indexes: WriteHandle,
    transaction: Transaction,
    folder: Folder,
    entries: Iterable[Entry],
    kind: NoteKind = NoteKind.EXPUNGED,
) -> None:
    """Note in a transaction that it takes these out of their mailbox."""
    messages = []
    for row, flags in entries:
        stored = indexes.map.table.get(row.map_uid)
        is_clone = stored is not None and stored.instance != row.guid[:_KEY_SIZE]
        own_instance = stored.instance if stored and is_clone else b""
        messages.append(
            NotedMessage(row.uid, row.guid, own_instance, *flags, row.received, row.bare)
        )
    add_note(indexes, transaction, kind, folder.name, folder.guid, messages)


def add_note(
    indexes: WriteHandle,
    transaction: Transaction,
    kind: NoteKind,
    mailbox: str,
    mailbox_guid: bytes,
    messages: list[NotedMessage],
) -> None:
    """Add a note to the transaction that will run next."""
    seq, now = indexes.map.seq + 1, time.time()
    for at in range(0, len(messages), MESSAGES_IN_A_NOTE):
        some = tuple(messages[at : at + MESSAGES_IN_A_NOTE])
        transaction.to_map(AddNote(Note(seq, kind.value, now, mailbox, mailbox_guid, some)))


def read_notes(account: OpenAccount) -> list[Note]:
    """All that have not been purged, in order. The caller has the maintenance lock."""
    with account.reading() as indexes:
        notes = set(indexes.map.owed_notes)
        files = [copy(each) for each in indexes.map.files.values() if each.kind == TOMBSTONES]
    for known in files:
        notes.update(_notes_in(account, known))
    return in_order(notes)


def in_order(notes: Iterable[Note]) -> list[Note]:
    return sorted(set(notes))


def _notes_in(account: OpenAccount, known: MailFile) -> Iterator[Note]:
    """A note that was passed over would have its mail purged too early, so damage is an error."""
    try:
        file = mailfile.open_file(account.home, known.name)
    except DamagedError as error:
        raise account.home.damaged(error) from None
    sound = 0
    with file:
        for found in record.scan(file, known.start, known.end, known.salt):
            sound += found.end - found.offset
            yield from map(Note.decode, found.record.notes)
    if sound != known.end - known.start:
        raise account.home.damaged(f"a tombstone is damaged in {known.name}")


def still_deleted(notes: list[Note]) -> list[Deleted]:
    """The copies that were expunged and have not been undeleted, each as it last left."""
    deleted: dict[tuple[bytes, bytes], Deleted] = {}
    for note in notes:
        for message in note.messages:
            deleted.pop((note.mailbox_guid, message.guid), None)
            if note.kind == NoteKind.EXPUNGED:
                deleted[note.mailbox_guid, message.guid] = Deleted(note, message)
    return list(deleted.values())


def unexpired(notes: list[Note], keep: float) -> list[Note]:
    """Those from the last `keep` seconds. With 0, none, whatever the clock has done."""
    oldest = time.time() - keep
    return [note for note in notes if keep and note.time > oldest]


def due_rows(account: OpenAccount, keep: float) -> set[int]:
    """The map UIDs of the expunged records that need not be kept any longer."""
    # The rows are read before the notes. A row that dies in between is left for the next time.
    dead = {row.map_uid: row.instance for row in inventory.map_rows(account) if not row.refcount}
    notes = unexpired(read_notes(account), keep) if dead and keep else []
    kept = {each.message.instance for each in still_deleted(notes)}
    return {map_uid for map_uid, instance in dead.items() if instance not in kept}


def read_evidence(account: OpenAccount) -> Evidence:
    """Of all that was ever expunged. The caller has the maintenance lock."""
    return read_purged(account.home).after(read_notes(account))


def read_purged(home: Home) -> Evidence:
    """The evidence whose notes are gone. Without it, a backup only keeps more than it need."""
    try:
        return verify_purged(home)
    except DamagedError:
        return Evidence(set(), 0)


def verify_purged(home: Home) -> Evidence:
    """As read_purged(), but damage raises DamagedError."""
    try:
        with fs.File(f"{home.data}/{EVIDENCE_FILE}") as file:
            fields, _ = header.decode(_MAGIC, file, file.path)
    except FileNotFoundError:
        return Evidence(set(), 0)
    packed: bytes = fields["guids"]
    keys = {packed[at : at + _KEY_SIZE] for at in range(0, len(packed), _KEY_SIZE)}
    return Evidence(keys, fields["seq"])


def write_purged(home: Home, evidence: Evidence) -> None:
    """Under the account lock, which keeps the sweep off the temporary file."""
    fields = {"guids": b"".join(sorted(evidence.keys)), "seq": evidence.seq}
    fs.replace(f"{home.data}/{EVIDENCE_FILE}", [header.encode(_MAGIC, fields)])
