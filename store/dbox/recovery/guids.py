"""Recognise a lost message of which only the map had kept a trace.

The map has no GUIDs. So a rebuild lists such a message under a made-up GUID: its instance, and then
zeros. Unless the record was a clone, its instance is the first half of its true GUID.
"""

from store.dbox.account.note import UNKNOWN_HALF
from store.dbox.account.rows import MailboxRow

_HALF = len(UNKNOWN_HALF)


def made_up_guid(instance: bytes) -> bytes:
    """Return the GUID under which a lost message with this instance is listed."""
    return instance + UNKNOWN_HALF


def has_no_guid(row: MailboxRow) -> bool:
    """Return whether the row stands for a lost message, and has only a made-up GUID."""
    return row.guid.endswith(UNKNOWN_HALF)


def first_half(guid: bytes) -> bytes:
    """Return the part of a GUID by which a made-up one can be matched to the true one."""
    return guid[:_HALF]
