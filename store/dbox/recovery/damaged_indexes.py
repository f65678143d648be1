"""Read what is left of an account's indexes, passing over whatever is damaged or missing.

Most changes stand in both the map's logs and a mailbox's, so either can fill the other's gaps.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from store.dbox.account import codec
from store.dbox.account.codec import Commit, MailboxTransaction, MapTransaction
from store.dbox.account.index_copy import Entry, entries_of
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.map_index import MapIndex
from store.dbox.account.rows import Folder, MapRow
from store.dbox.volumes.home import Home
from store.errors import DamagedError
from store.index.log import Log
from store.index.snapshot import Snapshot


@dataclass
class MailboxRemains:
    number: int
    name: str
    guid: bytes = b""
    uidvalidity: int = 0
    uidnext: int = 1
    entries: list[Entry] = field(default_factory=list)
    is_replica: bool = False
    proven: bool = False
    """An unbroken log shows that no UID from `uidnext` on has been given out."""
    complete: bool = False
    """No change to it has been lost."""


class _Pieces:
    """An index's newest sound snapshot, and the transactions of its logs by sequence number."""

    def __init__(self, path: str) -> None:
        logs = list(filter(None, (_log(f"{path}.log"), _log(f"{path}.log.2"))))
        snapshots = list(filter(None, (_snapshot(path), _snapshot(f"{path}.backup"))))
        self.has_log = bool(logs) and logs[0].path.endswith(".log")
        self.fields: dict[str, Any] = [
            *(x.fields for x in logs),
            *(x.fields for x in snapshots),
            {},
        ][0]
        self.snapshot = next((x for x in snapshots if self._belongs(x.fields, "seq")), None)
        self.start: int = (
            self.snapshot.fields["seq"] if self.snapshot else self.fields.get("first", 0)
        )
        self.path = path
        self.transactions: dict[int, codec.Stored] = {}
        self.in_order: list[codec.Stored] = []
        self.torn = False
        self.unbroken: list[tuple[int, int]] = []
        for log in reversed([x for x in logs if self._belongs(x.fields, "base")]):
            self.in_order += (read := log.read(all_synced=True))
            self.transactions |= {codec.seq_of(each): each for each in reversed(read)}
            if read and not log.damage:
                self.unbroken.append((log.fields["base"], codec.seq_of(read[-1])))
            self.torn = log.torn
        self.newest = max((self.start, self.fields.get("base", 0), *self.transactions))

    def _belongs(self, fields: dict[str, Any], position: str) -> bool:
        same = fields["id"] == self.fields["id"]
        return bool(same and fields[position] >= self.fields.get("first", 0))


def _log(path: str) -> Log | None:
    with suppress(FileNotFoundError, DamagedError):
        return Log(path)
    return None


def _snapshot(path: str) -> Snapshot | None:
    with suppress(FileNotFoundError, DamagedError):
        snapshot = Snapshot(path)
        snapshot.verify()
        return snapshot
    return None


class Remains:
    """The caller has the account lock. `reached` is the last transaction known to have run."""

    def __init__(self, home: Home, reached: int = 0) -> None:
        self._home = home
        self._pieces = pieces = _Pieces(home.map_index)
        self.map = MapIndex.detached(pieces.snapshot, pieces.start)
        self._changes: dict[int, MapTransaction] = {}
        self._commits: list[int] = []
        for stored in pieces.in_order:
            entry = codec.decode_map_entry(stored, pieces.path)
            if isinstance(entry, Commit):
                self._commits.append(entry.seq)
                self.map.apply_commit(entry)
            else:
                self._changes[entry.seq] = entry
                if entry.seq > self.map.seq:
                    self.map.apply(entry)
        self.rows: dict[int, MapRow] = {row.map_uid: row for row in self.map.table.rows()}
        self._lost = set(range(pieces.start + 1, pieces.newest + 1)) - self._changes.keys()
        self._witnessed: set[int] = set()
        self.seq = pieces.newest
        numbers = sorted({*home.folder_numbers(), *self.map.folders})
        found = {number: _Pieces(home.mailbox_index(number)) for number in numbers}
        for each in found.values():
            self._witnessed |= self._lost & each.transactions.keys()
        self.seq = max([self.seq, *(each.newest for each in found.values() if each.transactions)])
        self.is_rolled_back = pieces.has_log and not pieces.torn and self.seq < reached
        """All the indexes end cleanly, but too early."""
        ends_in_time = pieces.newest == self.seq >= reached
        self._end_is_sure = pieces.has_log and ends_in_time and self._ends_unbroken()
        self.boxes = list(filter(None, (self._box(*each) for each in found.items())))
        self.seq = max([self.seq, reached, *(each.newest for each in found.values())])

    @property
    def map_is_whole(self) -> bool:
        return self._end_is_sure and not self._lost

    def is_purged(self, map_uid: int) -> bool:
        return not self._lost and map_uid < self.map.next_uid and map_uid not in self.rows

    def _ends_unbroken(self) -> bool:
        """Whatever the map has lost is in a mailbox's log, if only since a commit says so."""
        committed = max((self._pieces.fields["base"], *self._commits))
        return all(seq <= committed for seq in self._lost - self._witnessed)

    def _box(self, number: int, pieces: _Pieces) -> MailboxRemains | None:
        folder = self.map.folders.get(number)
        if folder and pieces.fields.get("id") != folder.guid:
            if pieces.fields.get("first", 0) >= self.map.seq and pieces.transactions:
                folder = None  # from a rebuild that was cut short
            else:
                pieces = _Pieces(f"{self._home.mailbox_index(number)}.none")
        elif not folder and (not pieces.fields or self.map_is_whole):
            return None  # deleted, or never quite created
        box = self._replay(number, pieces, folder)
        return self._judge(number, box, pieces, folder)

    def _replay(self, number: int, pieces: _Pieces, folder: Folder | None) -> MailboxIndex:
        box = MailboxIndex.detached(pieces.snapshot, pieces.start)
        box.name = box.name or pieces.fields.get("name", "")
        changes: dict[int, MailboxTransaction] = {}
        if folder or self._lost:
            for seq, in_map in self._changes.items():
                if number in in_map.mailbox_operations:
                    changes[seq] = MailboxTransaction(seq, in_map.mailbox_operations[number])
        for seq, stored in pieces.transactions.items():
            changes[seq] = codec.decode_mailbox_entry(stored, pieces.path)
        for seq in sorted(changes):
            box.apply(changes[seq])
        return box

    def _judge(
        self, number: int, box: MailboxIndex, pieces: _Pieces, folder: Folder | None
    ) -> MailboxRemains:
        # Where the map has lost a transaction, that may have been a rename.
        named_by_map = folder and not (box.name and self._lost & pieces.transactions.keys())
        found = MailboxRemains(number, folder.name if folder and named_by_map else box.name)
        found.entries = entries_of(box)
        found.guid = folder.guid if folder else pieces.fields["id"]
        found.uidvalidity = folder.uidvalidity if folder else pieces.fields.get("uidvalidity", 0)
        found.uidnext = max(box.uidnext, folder.counts.uidnext if folder else 1)
        found.is_replica = bool(folder and folder.is_replica)
        reach = pieces.start
        for base, last in pieces.unbroken:
            reach = max(reach, last) if base <= reach else reach
        after = range(max(reach, folder.first if folder else 0) + 1, self.seq + 1)
        sure = self._end_is_sure and bool(folder)
        whole = bool(folder and pieces.has_log and reach >= folder.touched and not pieces.torn)
        found.complete = sure and (whole or all(seq in self._changes for seq in after))
        found.proven = found.complete or (sure and not self._lost)
        return found
