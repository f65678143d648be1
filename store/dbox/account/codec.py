"""Turn the entries of the logs into the arrays that are stored, and back.

A stored operation is its number, followed by its fields. The numbers are never reused.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from store.dbox.account import operations as ops
from store.dbox.account.note import Note
from store.dbox.account.operations import MailboxOperation, MapOperation
from store.dbox.account.rows import MailboxCounts, Place
from store.dbox.volumes.home import FileName
from store.errors import NewerFormatError

Stored: TypeAlias = Sequence[Any]
"""An array as MessagePack gives or takes it. Only this module looks inside one."""

_MAP_OPERATIONS: dict[int, type[MapOperation]] = {
    1: ops.AddMessage,
    2: ops.ChangeRefcounts,
    3: ops.MoveMessage,
    4: ops.DropMessages,
    5: ops.AddFile,
    6: ops.TombstonesWritten,
    7: ops.Discard,
    8: ops.GarbageRemoved,
    9: ops.CreateFolder,
    10: ops.RenameFolders,
    11: ops.DeleteFolder,
    12: ops.Subscribe,
    13: ops.SetUidValidity,
    14: ops.AddNote,
    15: ops.NotesWritten,
}
_MAILBOX_OPERATIONS: dict[int, type[MailboxOperation]] = {
    1: ops.Append,
    2: ops.SetFlags,
    3: ops.Expunge,
    4: ops.Repoint,
    5: ops.SkipUids,
    6: ops.SetName,
}
_NUMBERS: dict[type, int] = {
    kind: number
    for table in (_MAP_OPERATIONS, _MAILBOX_OPERATIONS)
    for number, kind in table.items()
}


class MapTransaction(NamedTuple):
    """An entry of the map log: one whole change to the account."""

    seq: int
    map_operations: Sequence[MapOperation]
    mailbox_operations: Mapping[int, Sequence[MailboxOperation]]
    """By folder number."""


class Commit(NamedTuple):
    """An entry of the map log: all transactions up to `seq` are durable in the mailbox logs."""

    seq: int
    counts: Mapping[int, MailboxCounts]
    """By folder number, for the mailboxes that those transactions changed."""


class MailboxTransaction(NamedTuple):
    """An entry of a mailbox's log: its share of the map's transaction with the same `seq`."""

    seq: int
    operations: Sequence[MailboxOperation]


def encode(entry: MapTransaction | Commit | MailboxTransaction) -> Stored:
    """Return what is appended to a log for this entry."""
    if isinstance(entry, MapTransaction):
        by_folder = {number: _encode_all(own) for number, own in entry.mailbox_operations.items()}
        return entry.seq, _encode_all(entry.map_operations), by_folder
    if isinstance(entry, MailboxTransaction):
        return entry.seq, _encode_all(entry.operations)
    return entry


def _encode_all(operations: Sequence[MapOperation | MailboxOperation]) -> list[Stored]:
    return [(_NUMBERS[type(operation)], *operation) for operation in operations]


def seq_of(stored: Stored) -> int:
    """Return the sequence number of any entry, without the work of decoding the rest."""
    seq: int = stored[0]
    return seq


def decode_map_entry(stored: Stored, path: str) -> MapTransaction | Commit:
    """Return the entry of a map log. `path` is only for the error about an unknown operation."""
    if len(stored) == len(Commit._fields):
        seq, counts = stored
        return Commit(seq, {number: MailboxCounts._make(own) for number, own in counts.items()})
    seq, for_map, by_folder = stored
    return MapTransaction(
        seq,
        [_decode_map_operation(operation, path) for operation in for_map],
        {number: _decode_mailbox_operations(own, path) for number, own in by_folder.items()},
    )


def decode_mailbox_entry(stored: Stored, path: str) -> MailboxTransaction:
    """Return the entry of a mailbox's log."""
    seq, operations = stored
    return MailboxTransaction(seq, _decode_mailbox_operations(operations, path))


def _decode_map_operation(stored: Stored, path: str) -> MapOperation:
    number, *fields = stored
    kind = _MAP_OPERATIONS.get(number)
    if not kind:
        raise _unknown_operation(path)
    # Fields that have a type of their own come back as plain arrays.
    if kind in (ops.AddMessage, ops.MoveMessage, ops.TombstonesWritten):
        fields[1] = fields[1] and Place._make(fields[1])
    elif kind is ops.Discard:
        fields[0] = [FileName._make(name) for name in fields[0]]
    elif kind is ops.AddNote:
        fields[0] = Note.decode(fields[0])
    return kind(*fields)


def _decode_mailbox_operations(stored: Stored, path: str) -> list[MailboxOperation]:
    try:
        return [_MAILBOX_OPERATIONS[each[0]]._make(each[1:]) for each in stored]
    except KeyError:
        raise _unknown_operation(path) from None


def _unknown_operation(path: str) -> NewerFormatError:
    return NewerFormatError(f"a later release wrote {path}; upgrade")
