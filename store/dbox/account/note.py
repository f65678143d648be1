"""A note that messages have left a mailbox, or are back. Fields are in their order on disk."""

from enum import IntEnum
from typing import Any, NamedTuple

from store.dbox.records.record import INSTANCE_SIZE

UNKNOWN_HALF = bytes(8)
"""Ends the made-up GUID of a lost message of which only the map had kept a trace."""


class NoteKind(IntEnum):
    """What has happened to the messages of a note."""

    EXPUNGED = 1
    UNDELETED = 2
    GIVEN_UP = 3
    """They were lost, and not deleted. So a backup must go on keeping them."""
    RESTORED = 4
    """They are back from a backup, and were among those that are known to be lost."""


class NotedMessage(NamedTuple):
    """All that is needed to list a message again."""

    uid: int
    guid: bytes
    own_instance: bytes
    """As in its record: empty if the instance is the start of the GUID."""
    bits: int
    keywords: tuple[str, ...]
    received: int
    bare: int

    @property
    def instance(self) -> bytes:
        """The id of the stored message, as Record.instance gives it."""
        return self.own_instance or self.guid[:INSTANCE_SIZE]


class Note(NamedTuple):
    """What one transaction did to some messages of one mailbox."""

    seq: int
    """The number of its transaction. Unlike the clock, this puts notes in their true order."""
    kind: int
    """The value of a NoteKind."""
    time: float
    mailbox: str
    mailbox_guid: bytes
    messages: tuple[NotedMessage, ...]

    @classmethod
    def decode(cls, stored: Any) -> "Note":
        """Return the note that was stored as these nested arrays."""
        note = cls._make(stored)
        return note._replace(messages=tuple(map(NotedMessage._make, note.messages)))
