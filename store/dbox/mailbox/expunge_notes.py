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
_KEY_SIZE = 8  # The evidence keeps this many bytes of each GUID.
MESSAGES_IN_A_NOTE = 5000  # This keeps a record's metadata far below its limit.


class Deleted(NamedTuple):
    """One expunged copy of a message."""

    note: Note
    message: NotedMessage


class Evidence(NamedTuple):
    """The messages that are known to have been expunged."""

    keys: set[bytes]
    """The start of the GUID of each."""
    seq: int
    """The transaction of the newest note that has been taken in."""

    def proves(self, guid: bytes) -> bool:
        """Whether the message with this GUID is known to have been expunged."""
        return guid[:_KEY_SIZE] in self.keys

    def after(self, notes: list[Note]) -> "Evidence":
        """Return the evidence with these newer notes taken in. They must be in order."""
        keys = set(self.keys)
        seq = self.seq
        for note in notes:
            seq = max(seq, note.seq)
            noted = {message.guid[:_KEY_SIZE] for message in note.messages}
            if note.kind == NoteKind.EXPUNGED:
                keys |= noted
            elif any(message.guid.endswith(UNKNOWN_HALF) for message in note.messages):
                # A lost message whose GUID is unknown may be a copy of any that was expunged.
                keys.clear()
            else:
                keys -= noted
        return Evidence(keys, seq)

    def without(self, guids: Iterable[bytes]) -> "Evidence":
        """Return the evidence without these messages, which are still in some mailbox."""
        return Evidence(self.keys - {guid[:_KEY_SIZE] for guid in guids}, self.seq)


def note_removal(
    indexes: WriteHandle,
    transaction: Transaction,
    folder: Folder,
    entries: Iterable[Entry],
    kind: NoteKind = NoteKind.EXPUNGED,
) -> None:
    """Add a note to the transaction that it takes these messages out of their mailbox."""
    messages = []
    for row, flags in entries:
        stored = indexes.map.table.get(row.map_uid)
        own_instance = b""
        if stored and stored.instance != row.guid[: record.INSTANCE_SIZE]:  # It is a clone.
            own_instance = stored.instance
        noted = NotedMessage(
            row.uid, row.guid, own_instance, flags.bits, flags.keywords, row.received, row.bare
        )
        messages.append(noted)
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
    seq = indexes.map.seq + 1
    now = time.time()
    for start in range(0, len(messages), MESSAGES_IN_A_NOTE):
        batch = tuple(messages[start : start + MESSAGES_IN_A_NOTE])
        transaction.to_map(AddNote(Note(seq, kind.value, now, mailbox, mailbox_guid, batch)))


def read_notes(account: OpenAccount) -> list[Note]:
    """Return all notes that have not been purged, in order. The caller has the maintenance lock."""
    with account.reading() as indexes:
        notes = set(indexes.map.owed_notes)
        # They are copied, since the map changes its own objects once the indexes are let go.
        files = [copy(file) for file in indexes.map.files.values() if file.kind == TOMBSTONES]
    for known in files:
        notes.update(_notes_in(account, known))
    return in_order(notes)


def in_order(notes: Iterable[Note]) -> list[Note]:
    """Return the notes in the order of their transactions, each of them once."""
    return sorted(set(notes))


def _notes_in(account: OpenAccount, known: MailFile) -> Iterator[Note]:
    """Yield the notes in a file of tombstones, and raise DamagedError if any record is damaged.

    A note that was passed over would have its mail purged too early.
    """
    try:
        file = mailfile.open_file(account.home, known.name)
    except DamagedError as error:
        raise account.home.damaged(error) from None
    sound_bytes = 0
    with file:
        for found in record.scan(file, known.start, known.end, known.salt):
            sound_bytes += found.end - found.offset
            yield from map(Note.decode, found.record.notes)
    if sound_bytes != known.end - known.start:
        raise account.home.damaged(f"a tombstone is damaged in {known.name}")


def still_deleted(notes: list[Note]) -> list[Deleted]:
    """Return the copies that were expunged and have not come back, each as it last left."""
    deleted: dict[tuple[bytes, bytes], Deleted] = {}
    for note in notes:
        for message in note.messages:
            key = (note.mailbox_guid, message.guid)
            deleted.pop(key, None)
            if note.kind == NoteKind.EXPUNGED:
                deleted[key] = Deleted(note, message)
    return list(deleted.values())


def unexpired(notes: list[Note], keep: float) -> list[Note]:
    """Return the notes of the last `keep` seconds. With 0 that is none, whatever the clock says."""
    oldest = time.time() - keep
    return [note for note in notes if keep and note.time > oldest]


def purgeable_map_uids(account: OpenAccount, keep: float) -> set[int]:
    """Return the map UIDs of the expunged records that need not be kept any longer."""
    # The rows are read before the notes. A row that dies in between is left for the next time.
    dead = {row.map_uid: row.instance for row in inventory.map_rows(account) if not row.refcount}
    notes = unexpired(read_notes(account), keep) if dead and keep else []
    kept = {deleted.message.instance for deleted in still_deleted(notes)}
    return {map_uid for map_uid, instance in dead.items() if instance not in kept}


def read_evidence(account: OpenAccount) -> Evidence:
    """Return the evidence of all that was ever expunged. The caller has the maintenance lock."""
    return read_purged(account.home).after(read_notes(account))


def read_purged(home: Home) -> Evidence:
    """Return the evidence whose notes are gone, or none if its file is damaged.

    That is safe: without the evidence, a backup only keeps more than it needs to.
    """
    try:
        return verify_purged(home)
    except DamagedError:
        return Evidence(set(), 0)


def verify_purged(home: Home) -> Evidence:
    """Do as read_purged(), but raise DamagedError for a damaged file."""
    try:
        with fs.File(f"{home.data}/{EVIDENCE_FILE}") as file:
            fields, _ = header.decode(_MAGIC, file, file.path)
    except FileNotFoundError:
        return Evidence(set(), 0)
    packed: bytes = fields["guids"]
    keys = {packed[at : at + _KEY_SIZE] for at in range(0, len(packed), _KEY_SIZE)}
    return Evidence(keys, fields["seq"])


def write_purged(home: Home, evidence: Evidence) -> None:
    """Replace the file of evidence, durably.

    The caller has the account lock, which keeps the sweep off the temporary file.
    """
    fields = {"guids": b"".join(sorted(evidence.keys)), "seq": evidence.seq}
    fs.replace(f"{home.data}/{EVIDENCE_FILE}", [header.encode(_MAGIC, fields)])
