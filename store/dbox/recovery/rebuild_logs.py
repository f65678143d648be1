"""Write the indexes that a rebuild has decided on. The caller has the account lock.

Each index becomes a new log with a single transaction, and its old files go to quarantine. Each
mailbox's log is published on its own, and the map's last. A crash in between leaves an account that
is loudly damaged, and from which the next rebuild gets the same result.
"""

import secrets
import time
from collections.abc import Iterator, Sequence
from typing import Any

from store import frames, fs
from store.dbox.account import codec
from store.dbox.account import operations as ops
from store.dbox.account.codec import Commit, MailboxTransaction, MapTransaction
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.note import Note, NotedMessage, NoteKind
from store.dbox.account.rows import MailboxCounts
from store.dbox.recovery.damaged_indexes import SalvagedMailbox
from store.dbox.recovery.salvage import Salvage, SalvagedRecord
from store.dbox.volumes.home import Home, folder_directory
from store.index import log

_OLDER_FILE_SUFFIXES = ("", ".backup", ".log.2")  # Both snapshots, and the previous log.
# The transaction is written twice, since one frame holds a whole index and no other log repeats it.
_COPIES = 2


def write_indexes(salvage: Salvage, mailboxes: list[SalvagedMailbox], account_id: bytes) -> None:
    """Replace the index of each of these mailboxes, and then the map."""
    newest = max(salvage.old_indexes.seq, salvage.newest_note_seq())
    # The new logs start at seq - 1. Adding 2 puts that after every old snapshot, so that one which
    # a crash leaves behind is not taken for a part of the new index.
    seq = newest + 2
    map_uids = _new_map_uids(salvage)
    operations = _map_operations(salvage, map_uids, seq)
    counts = {}
    for mailbox in mailboxes:
        counts[mailbox.number] = _write_mailbox(salvage, mailbox, map_uids, seq, account_id)
        operations.append(
            ops.CreateFolder(
                mailbox.number, mailbox.guid, mailbox.name, mailbox.uidvalidity, mailbox.is_replica
            )
        )
    transaction = MapTransaction(seq, operations, dict.fromkeys(counts, ()))
    entries: list[MapTransaction | Commit] = [transaction] * _COPIES
    entries.append(Commit(seq, counts))
    fields = {"id": secrets.token_bytes(8), "account": account_id}
    _replace_index(salvage.home, salvage.home.map_index, fields, entries)


def _new_map_uids(salvage: Salvage) -> dict[SalvagedRecord, int]:
    """Number the records, from above every map UID that the old indexes have used."""
    first = salvage.old_indexes.map.next_map_uid
    for mailbox in salvage.old_indexes.mailboxes:
        highest = max((entry.row.map_uid for entry in mailbox.entries), default=0)
        first = max(first, highest + 1)
    return {record: map_uid for map_uid, record in enumerate(salvage.records.values(), first)}


def _write_mailbox(
    salvage: Salvage,
    mailbox: SalvagedMailbox,
    map_uids: dict[SalvagedRecord, int],
    seq: int,
    account_id: bytes,
) -> MailboxCounts:
    """Replace one mailbox's index. Return its counts, which the map's commit must have."""
    operations: list[ops.MailboxOperation] = []
    for (row, flags), record in salvage.contents.get(mailbox.number, ()):
        operations.append(ops.Append.of_record(row.uid, map_uids[record], flags, row))
    operations.append(ops.SkipUids(mailbox.uidnext))
    transaction = MailboxTransaction(seq, operations)
    index = MailboxIndex.detached(None, 0)
    index.apply(transaction)

    home = salvage.home
    home.make_directory(home.index_role, folder_directory(mailbox.number))
    fields = {
        "id": mailbox.guid,
        "name": mailbox.name,
        "uidvalidity": mailbox.uidvalidity,
        "account": account_id,
    }
    _replace_index(home, home.mailbox_index(mailbox.number), fields, [transaction] * _COPIES)
    return index.counts


def _map_operations(
    salvage: Salvage, map_uids: dict[SalvagedRecord, int], seq: int
) -> list[ops.MapOperation]:
    """Return the operations that make a map with all files, messages, subscriptions and notes."""
    operations: list[ops.MapOperation] = [
        ops.AddFile(file.number, file.tier, file.kind, file.salt, file.created, file.start)
        for file in salvage.files
    ]
    refcount_changes = {}
    for record, map_uid in map_uids.items():
        operations.append(
            ops.AddMessage(
                map_uid, record.place, record.size, record.instance, record.has_references
            )
        )
        refcount = salvage.refcounts[record]
        if refcount != 1:  # AddMessage has given the row a refcount of 1.
            refcount_changes[map_uid] = refcount - 1
    operations.append(ops.ChangeRefcounts(refcount_changes))
    subscriptions = salvage.old_indexes.map.subscriptions
    operations += [ops.Subscribe(name, wanted=True) for name in subscriptions]
    # The notes are written again with the tombstones, into a file whose end the map knows.
    operations += [ops.AddNote(note) for note in sorted(salvage.notes)]
    operations += [ops.AddNote(note) for note in _replacement_notes(salvage, seq)]
    return operations


def _replacement_notes(salvage: Salvage, seq: int) -> Iterator[Note]:
    """Yield new notes for expunged records that have none, so that they can still be undeleted."""
    noted = {message.guid for note in salvage.notes for message in note.messages}
    listed = {record.guid for record in salvage.refcounts}
    for record in salvage.records.values():
        if not record.is_sound or record.instance not in salvage.expunged:
            continue
        if record.guid in noted or record.guid in listed or salvage.purged.proves(record.guid):
            continue
        message = NotedMessage(
            uid=0,
            guid=record.guid,
            own_instance=record.instance,
            bits=0,
            keywords=(),
            received=record.received,
            bare=record.bare,
        )
        yield Note(
            seq=seq,
            kind=NoteKind.EXPUNGED.value,
            time=time.time(),
            mailbox=record.first_mailbox,
            mailbox_guid=b"",
            messages=(message,),
        )


def _replace_index(
    home: Home,
    path: str,
    fields: dict[str, Any],
    entries: Sequence[MapTransaction | Commit | MailboxTransaction],
) -> None:
    """Copy an index's files to quarantine, put a new log in place, and remove the other files."""
    log_path = f"{path}.log"
    older_files = [path + suffix for suffix in _OLDER_FILE_SUFFIXES]
    existing = [old_path for old_path in (*older_files, log_path) if fs.exists(old_path)]
    for old_path in existing:
        relative = old_path.removeprefix(f"{home.indexes}/")
        label = relative.replace("/dbox-Mails", "").replace("/", "-")
        with fs.File(old_path) as file:
            home.quarantine(label, frames.chunks_of(file, 0, file.stat().st_size))
    start = entries[0].seq - 1
    log.create(log_path, fields | {"first": start, "base": start}, map(codec.encode, entries))
    for old_path in older_files:
        fs.unlink(old_path)
    fs.unlink(f"{path}.cache")
