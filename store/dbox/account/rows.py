"""What the indexes hold. The order of each type's fields is its format on disk."""

from dataclasses import dataclass
from typing import NamedTuple

from store.dbox.volumes.home import FileName

# What an m.* file holds: messages, tombstones, or messages that were compressed with a dictionary.
MAIL, TOMBSTONES, COMPACT = 0, 1, 2
MAX_UID = 0xFFFFFFFE


class Place(NamedTuple):
    """Where a record is. The first three fields are those of its FileName."""

    tier: int
    folder: int
    file: int
    offset: int
    length: int

    @classmethod
    def in_file(cls, name: FileName, offset: int, length: int) -> "Place":
        """Return the place of a range of bytes in this file."""
        return cls(name.tier, name.folder, name.number, offset, length)

    @property
    def name(self) -> FileName:
        """The file that holds the record."""
        return FileName(self.tier, self.folder, self.file)

    @property
    def is_sdbox(self) -> bool:
        """Whether the record has a u.* file of its own."""
        return self.folder != 0


class MapRow(NamedTuple):
    """One stored message. Any number of mailbox rows may name it by its map UID."""

    map_uid: int
    refcount: int
    """How many mailbox rows name it. At 0 it is expunged, and the count never rises again."""
    tier: int
    folder: int
    file: int
    offset: int
    length: int
    size: int
    instance: bytes
    has_references: bool
    """Whether the record names any attachment."""
    extension: bytes = b""
    """Columns that a later release has added. They are carried along unread."""

    @property
    def name(self) -> FileName:
        """The file that holds the record."""
        return FileName(self.tier, self.folder, self.file)

    @property
    def place(self) -> Place:
        """Where the record is."""
        return Place(self.tier, self.folder, self.file, self.offset, self.length)

    @property
    def is_sdbox(self) -> bool:
        """Whether the record has a u.* file of its own."""
        return self.folder != 0


class MailboxRow(NamedTuple):
    """One message in one mailbox."""

    uid: int
    bits: int
    """The system flags."""
    keyword_set: int
    """The number of its combination of keywords, which only its own index can look up."""
    modseq: int
    map_uid: int
    guid: bytes
    size: int
    received: int
    bare: int
    """The line feeds of the message that have no CR before them."""
    extension: bytes = b""
    """Columns that a later release has added. They are carried along unread."""


@dataclass(slots=True)
class MailFile:
    """An m.* file, as the map knows it."""

    number: int
    tier: int
    kind: int
    salt: int
    created: int
    start: int
    """Where its first record begins."""
    end: int
    """Where its last logged record ends. Anything after that was never acknowledged."""

    @property
    def name(self) -> FileName:
        """Its name among the account's files."""
        return FileName(self.tier, 0, self.number)


class MailboxCounts(NamedTuple):
    """All that STATUS needs of a mailbox."""

    uidnext: int = 1
    messages: int = 0
    unseen: int = 0
    deleted: int = 0
    size: int = 0


_EMPTY = MailboxCounts()


@dataclass(slots=True)
class Folder:
    """A mailbox, as the map lists it."""

    number: int
    guid: bytes
    name: str
    uidvalidity: int
    is_replica: bool = False
    """Its UIDs are those of a mailbox in another store, whose backup it is."""
    first: int = 0
    """The transaction that created it."""
    touched: int = 0
    """The last transaction that changed it."""
    committed: int = 0
    """The last transaction that its own log is known to have durably."""
    counts: MailboxCounts = _EMPTY
    """As they were after the transaction `committed`."""
