"""Give an account new indexes, made from what is left. The caller has the maintenance lock.

Each mailbox's new log is published on its own, and the map's last. A crash in between leaves an
account that is loudly damaged, and from which the next rebuild gets the same result.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from store import frames, fs, names
from store.dbox.account import codec
from store.dbox.account import operations as ops
from store.dbox.account.codec import Commit, MailboxTransaction, MapTransaction
from store.dbox.account.entry_editor import EntryEditor
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.note import Note, NotedMessage, NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import mailfile
from store.dbox.mailbox import expunge
from store.dbox.maintenance.rewrite import hold
from store.dbox.recovery import loss
from store.dbox.recovery.damaged_indexes import MailboxRemains, Remains
from store.dbox.recovery.reattach import mend_markers
from store.dbox.recovery.salvage import Salvage, Stored
from store.dbox.volumes.home import INBOX_NUMBER, FileName, Home, folder_directory
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import Progress
from store.dbox.volumes.roots import DATA
from store.errors import DamagedError
from store.index import log
from store.index.index import damage_in

_SUFFIXES = ("", ".backup", ".log.2", ".log")
_COPIES = 2  # one frame holds a whole index, and no other log repeats it


@dataclass
class Rebuilt:
    messages: int = 0
    recovered: int = 0
    """Of those, the ones that no index listed. They are in their first mailbox, without flags."""
    new_uidvalidity: list[str] = field(default_factory=list)
    """The mailboxes that mail clients will download again."""
    problems: list[str] = field(default_factory=list)


def rebuild(account: OpenAccount) -> Rebuilt:
    home = account.home
    for path in (home.map_index, *map(home.mailbox_index, home.folder_numbers())):
        list(damage_in(path))  # raises for a later release's index, before anything is touched
    _prepare_home(account)
    with _still(account) as entry:
        account.forget()
        entry.claim()
        progress = account.identity.progress
        salvage = Salvage(home, Remains(home, progress.seq))
        salvage.run()
        boxes = _arrange(salvage)
        result = Rebuilt(sum(salvage.holders.values()), len(salvage.homeless), [], salvage.problems)
        result.new_uidvalidity = _revalidate(home, boxes)
        if missing := _count_missing(salvage, progress):
            loss.note_missing(entry, missing)
        _publish(salvage, boxes, account.identity.id)
        with account.reading() as indexes:
            entry.note_progress(indexes.map.progress())
    expunge.write_tombstones(account)
    return result


def _prepare_home(account: OpenAccount) -> None:
    """Raise unless every file is the account's own: a rebuild would take over the others."""
    home = account.home
    mend_markers(home)
    account.require_present()
    account.require_writable()
    for path in (home.map_index, *map(home.mailbox_index, home.folder_numbers())):
        with suppress(FileNotFoundError, DamagedError):
            found = log.Log(f"{path}.log")
            account.identity.require_own_file(found.path, found.fields)
    for name in home.mail_files():
        with suppress(FileNotFoundError), fs.File(home.path(name)) as file:
            account.identity.require_own_file(file.path, mailfile.header_fields(file))
            home.require_one_name(name)
    if not account.identity.entry:
        for role in {DATA, home.index_role}:
            require_mounted(home, role)
            home.make_directory(role, "storage")


def _count_missing(salvage: Salvage, progress: Progress) -> int:
    """How many messages came after the copy that the indexes are from, and are in no file now."""
    old = salvage.remains
    if not old.is_rolled_back:
        return 0
    newest_note = max([salvage.purged.seq, *(note.seq for note in salvage.notes)])
    mail_files_are_newer = salvage.newly_found or newest_note > old.map.seq
    size = sum(each.size * count for each, count in salvage.holders.items())
    if mail_files_are_newer and (salvage.holders.total(), size) == (
        progress.messages,
        progress.size,
    ):
        return 0  # the others have been expunged and purged since
    added = progress.next_map_uid - old.map.next_uid
    return max(min(added - salvage.newly_found, progress.messages), 0)


@contextmanager
def _still(account: OpenAccount) -> Iterator[EntryEditor]:
    """The account lock, with every m.* file sealed, so that no record is on its way in."""

    def unsealed() -> list[FileName]:
        shared = (name for name in account.home.mail_files() if not name.folder)
        statuses = ((name, fs.stat(account.home.path(name))) for name in shared)
        return [name for name, status in statuses if status and not fs.is_sealed(status)]

    while True:
        for name in unsealed():
            with ExitStack() as stack:
                if file := hold(account, stack, name):
                    file.seal()
        with account.account_lock() as entry:
            if not unsealed():
                yield entry
                return


def _arrange(salvage: Salvage) -> list[MailboxRemains]:
    """Every mailbox under a name of its own, with the homeless messages in their first ones."""
    named: dict[str, MailboxRemains] = {}
    for box in sorted(salvage.remains.boxes, key=lambda box: (not box.proven, -box.number)):
        while not box.name or box.name in named:
            box.name = f"{box.name} (recovered {box.number})".strip()
        named[box.name] = box
    taken = {*salvage.home.folder_numbers(), salvage.remains.map.next_folder - 1, INBOX_NUMBER}
    taken.update(box.number for box in named.values())

    def box_named(name: str) -> MailboxRemains:
        if name not in named:
            if "/" in name:
                box_named(name.rpartition("/")[0])
            first = name == names.INBOX and all(x.number != INBOX_NUMBER for x in named.values())
            taken.add(number := INBOX_NUMBER if first else max(taken) + 1)
            named[name] = MailboxRemains(number, name)
        return named[name]

    box_named(names.INBOX)
    for each in salvage.homeless:
        salvage.rehome(box_named(each.mailbox), each)
    return sorted(named.values(), key=lambda box: box.number)


def _revalidate(home: Home, boxes: list[MailboxRemains]) -> list[str]:
    doubtful = [box for box in boxes if not box.proven]
    if doubtful and not home.last_uidvalidity():
        time.sleep(2)  # with the counter lost, only the clock is above what it gave
    for box in doubtful:
        box.guid = secrets.token_bytes(16)
        box.uidvalidity = home.next_uidvalidity(box.uidvalidity)
    return [box.name for box in doubtful]


def _publish(salvage: Salvage, boxes: list[MailboxRemains], account_id: bytes) -> None:
    home, old = salvage.home, salvage.remains
    newest = max([old.seq, salvage.purged.seq, *(note.seq for note in salvage.notes)])
    seq = newest + 2  # so that every old snapshot is from before the new logs' start
    used = (entry.row.map_uid + 1 for box in old.boxes for entry in box.entries)
    map_uids = {
        each: n for n, each in enumerate(salvage.stored.values(), max([old.map.next_uid, *used]))
    }
    own = _map_operations(salvage, map_uids, seq)
    counts = {}
    for box in boxes:
        operations: list[ops.MailboxOperation] = [
            ops.Append.of_record(row.uid, map_uids[each], flags, row)
            for (row, flags), each in salvage.placed.get(box.number, ())
        ]
        operations.append(ops.SkipUids(box.uidnext))
        transaction = MailboxTransaction(seq, operations)
        index = MailboxIndex.detached(None, 0)
        index.apply(transaction)
        counts[box.number] = index.counts
        own.append(
            ops.CreateFolder(box.number, box.guid, box.name, box.uidvalidity, box.is_replica)
        )
        home.make_directory(home.index_role, folder_directory(box.number))
        fields: dict[str, Any] = {"id": box.guid, "name": box.name, "uidvalidity": box.uidvalidity}
        fields["account"] = account_id
        _replace(home, home.mailbox_index(box.number), fields, [transaction] * _COPIES)
    whole_map = MapTransaction(seq, own, dict.fromkeys(counts, ()))
    fields = {"id": secrets.token_bytes(8), "account": account_id}
    _replace(home, home.map_index, fields, [*[whole_map] * _COPIES, Commit(seq, counts)])


def _map_operations(
    salvage: Salvage, map_uids: dict[Stored, int], seq: int
) -> list[ops.MapOperation]:
    """The operations that make a map with all files, messages, subscriptions and notes."""
    operations: list[ops.MapOperation] = [
        ops.AddFile(file.number, file.tier, file.kind, file.salt, file.created, file.start)
        for file in salvage.files
    ]
    changes = {}
    for stored, map_uid in map_uids.items():
        operations.append(
            ops.AddMessage(
                map_uid, stored.place, stored.size, stored.instance, stored.has_references
            )
        )
        if salvage.holders[stored] != 1:
            changes[map_uid] = salvage.holders[stored] - 1
    operations.append(ops.ChangeRefcounts(changes))
    operations += [ops.Subscribe(name, True) for name in salvage.remains.map.subscriptions]
    # The notes are written again with the tombstones, into a file whose end the map knows.
    operations += [ops.AddNote(note) for note in sorted(salvage.notes)]
    operations += [ops.AddNote(note) for note in _lost_notes(salvage, seq)]
    return operations


def _lost_notes(salvage: Salvage, seq: int) -> Iterator[Note]:
    """New notes for expunged records that have none, so that they can still be undeleted."""
    noted = {message.guid for note in salvage.notes for message in note.messages}
    accounted_for = noted | {each.guid for each in salvage.holders}
    for each in salvage.stored.values():
        is_expunged = each.sound and each.instance in salvage.dead
        if is_expunged and each.guid not in accounted_for and not salvage.purged.proves(each.guid):
            message = NotedMessage(0, each.guid, each.instance, 0, (), each.received, each.bare)
            yield Note(seq, NoteKind.EXPUNGED.value, time.time(), each.mailbox, b"", (message,))


def _replace(
    home: Home,
    path: str,
    fields: dict[str, Any],
    entries: list[MapTransaction | Commit | MailboxTransaction],
) -> None:
    old = [path + suffix for suffix in _SUFFIXES if fs.exists(path + suffix)]
    for each in old:
        with fs.File(each) as file:
            label = (
                each.removeprefix(f"{home.indexes}/").replace("/dbox-Mails", "").replace("/", "-")
            )
            home.quarantine(label, frames.chunks_of(file, 0, file.stat().st_size))
    start = entries[0].seq - 1
    log.create(f"{path}.log", fields | {"first": start, "base": start}, map(codec.encode, entries))
    for suffix in (*_SUFFIXES[:-1], ".cache"):
        fs.unlink(path + suffix)
