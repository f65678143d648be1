"""The operations that a transaction is made of. The order of the fields is the format on disk.

codec.py gives each its number. MapIndex.apply() and MailboxIndex.apply() carry them out.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from store.dbox.account.flags import Flags
from store.dbox.account.note import Note
from store.dbox.account.rows import MailboxRow, Place
from store.dbox.records.record import Record
from store.dbox.volumes.home import FileName


class AddMessage(NamedTuple):
    """Add a stored message to the map, with a refcount of 1."""

    map_uid: int
    place: Place
    size: int
    instance: bytes
    has_references: bool

    @classmethod
    def of_record(cls, map_uid: int, place: Place, record: Record) -> "AddMessage":
        """Return the operation for a record that has just been written."""
        return cls(map_uid, place, record.size, record.instance, bool(record.references))


class ChangeRefcounts(NamedTuple):
    """Add to the refcounts of these map UIDs. A message that reaches 0 is owed a tombstone."""

    changes: Mapping[int, int]


class MoveMessage(NamedTuple):
    """Point a stored message at a copy of its record."""

    map_uid: int
    place: Place


class DropMessages(NamedTuple):
    """Remove the rows of purged messages."""

    map_uids: Sequence[int]


class AddFile(NamedTuple):
    """List an m.* file, which must be durable already."""

    number: int
    tier: int
    kind: int
    salt: int
    created: int
    start: int


class TombstonesWritten(NamedTuple):
    """Record that the tombstones of these instances are durable, at this place."""

    instances: Sequence[bytes]
    place: Place | None


class Discard(NamedTuple):
    """Make garbage of files and attachment links. They are removed after the transaction."""

    files: Sequence[FileName]
    links: Sequence[str]


class GarbageRemoved(NamedTuple):
    """Record that all that was discarded has been removed."""


class CreateFolder(NamedTuple):
    """List a mailbox, whose empty log must be durable already."""

    number: int
    guid: bytes
    name: str
    uidvalidity: int
    is_replica: bool = False


class RenameFolders(NamedTuple):
    """Give mailboxes new names, by their numbers."""

    new_names: Mapping[int, str]


class DeleteFolder(NamedTuple):
    """Unlist a mailbox. The same transaction must lower the refcounts of its messages."""

    number: int


class Subscribe(NamedTuple):
    """Subscribe to a name, or unsubscribe from it."""

    name: str
    wanted: bool


class SetUidValidity(NamedTuple):
    """Give a mailbox another UIDVALIDITY. If it was a replica, it is none any longer."""

    number: int
    uidvalidity: int


class AddNote(NamedTuple):
    """Keep a note in the map until it has been written beside the tombstones."""

    note: Note


class NotesWritten(NamedTuple):
    """Record that the notes of all transactions up to this one are durable in an m.* file."""

    seq: int


MapOperation: TypeAlias = (
    AddMessage
    | ChangeRefcounts
    | MoveMessage
    | DropMessages
    | AddFile
    | TombstonesWritten
    | Discard
    | GarbageRemoved
    | CreateFolder
    | RenameFolders
    | DeleteFolder
    | Subscribe
    | SetUidValidity
    | AddNote
    | NotesWritten
)


class Append(NamedTuple):
    """Add a stored message to a mailbox. The UID must be above all that it has had."""

    uid: int
    flag_bits: int
    keywords: Sequence[str]
    map_uid: int
    guid: bytes
    size: int
    received: int
    bare: int

    @classmethod
    def of_record(
        cls, uid: int, map_uid: int, flags: Flags, source: Record | MailboxRow
    ) -> "Append":
        """Return the operation for a new record, or for a copy of a message that is listed."""
        return cls(
            uid,
            flags.bits,
            flags.keywords,
            map_uid,
            source.guid,
            source.size,
            source.received,
            source.bare,
        )


class SetFlags(NamedTuple):
    """Replace all flags of these messages."""

    uids: Sequence[int]
    flag_bits: int
    keywords: Sequence[str]


class Expunge(NamedTuple):
    """Remove messages from a mailbox. The same transaction must settle their refcounts."""

    uids: Sequence[int]


class Repoint(NamedTuple):
    """Make a UID stand for another stored message, which has the same bytes."""

    uid: int
    map_uid: int


class SkipUids(NamedTuple):
    """Give out no UID below this one."""

    uidnext: int


class SetName(NamedTuple):
    """Repeat a rename in the mailbox's own log, so that a rebuild without the map knows it."""

    name: str


MailboxOperation: TypeAlias = Append | SetFlags | Expunge | Repoint | SkipUids | SetName
