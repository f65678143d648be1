"""Read what is left of an account's indexes, passing over whatever is damaged or missing.

Most changes stand in both the map's logs and a mailbox's, so either can fill the other's gaps.

Every transaction has a sequence number, `seq`. The header of a log has `first`, the seq at which
its index began, and `base`, the seq after which this log file begins.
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
class SalvagedMailbox:
    """What is known of one mailbox. A rebuild goes on to fill in what is missing."""

    number: int
    name: str
    guid: bytes = b""
    uidvalidity: int = 0
    uidnext: int = 1
    entries: list[Entry] = field(default_factory=list)
    is_replica: bool = False
    uids_are_proven: bool = False
    """An unbroken log shows that no UID from `uidnext` on has been given out."""
    is_complete: bool = False
    """No change to the mailbox has been lost."""


class _IndexFiles:
    """An index's newest sound snapshot, and the transactions of its logs by sequence number."""

    def __init__(self, path: str) -> None:
        self.path = path
        current_log = _open_log(f"{path}.log")
        previous_log = _open_log(f"{path}.log.2")
        logs = [log for log in (current_log, previous_log) if log]
        current_snapshot = _open_snapshot(path)
        previous_snapshot = _open_snapshot(f"{path}.backup")
        snapshots = [snapshot for snapshot in (current_snapshot, previous_snapshot) if snapshot]
        self.has_log = current_log is not None

        headers = [log.fields for log in logs] + [snapshot.fields for snapshot in snapshots]
        self.fields: dict[str, Any] = headers[0] if headers else {}
        """The header of the first file that can be read. The other files must agree with it."""
        self.snapshot = next(
            (snapshot for snapshot in snapshots if self._is_same_index(snapshot.fields, "seq")),
            None,
        )
        self.start: int = self.fields.get("first", 0)
        """The seq after which transactions have to be replayed."""
        if self.snapshot:
            self.start = self.snapshot.fields["seq"]

        self.in_order: list[codec.Stored] = []
        """All log entries, oldest first."""
        self.transactions: dict[int, codec.Stored] = {}
        self.is_torn = False
        """Whether the newest log ends in bytes that are no whole entry."""
        self._unbroken_ranges: list[tuple[int, int]] = []
        for log in reversed(logs):
            if self._is_same_index(log.fields, "base"):
                self._read_log(log)
        last_in_logs = max(self.transactions, default=0)
        self.newest: int = max(self.start, self.fields.get("base", 0), last_in_logs)
        """The highest seq that any of the files has reached."""

    def unbroken_until(self) -> int:
        """Return the seq up to which the snapshot and undamaged logs leave no gap."""
        reach = self.start
        for base, last in self._unbroken_ranges:
            if base <= reach:
                reach = max(reach, last)
        return reach

    def _is_same_index(self, fields: dict[str, Any], seq_key: str) -> bool:
        """Return False for the header of another index's file, or of one from before a rebuild."""
        if fields["id"] != self.fields["id"]:
            return False
        return bool(fields[seq_key] >= self.fields.get("first", 0))

    def _read_log(self, log: Log) -> None:
        entries = log.read(all_synced=True)
        self.in_order += entries
        # Going backwards lets the first entry with each seq win over its repetition or its commit.
        for entry in reversed(entries):
            self.transactions[codec.seq_of(entry)] = entry
        if entries and not log.damage:
            self._unbroken_ranges.append((log.fields["base"], codec.seq_of(entries[-1])))
        self.is_torn = log.torn


def _open_log(path: str) -> Log | None:
    with suppress(FileNotFoundError, DamagedError):
        return Log(path)
    return None


def _open_snapshot(path: str) -> Snapshot | None:
    with suppress(FileNotFoundError, DamagedError):
        snapshot = Snapshot(path)
        snapshot.verify()
        return snapshot
    return None


class DamagedIndexes:
    """The map and the mailboxes, as far as they can be read. The caller has the account lock."""

    def __init__(self, home: Home, reached: int = 0) -> None:
        """`reached` is the last transaction that the registry knows to have run."""
        self._home = home
        map_files = _IndexFiles(home.map_index)
        self.map = MapIndex.detached(map_files.snapshot, map_files.start)
        self._map_transactions: dict[int, MapTransaction] = {}
        self._commits: list[int] = []
        self._replay_map(map_files)
        self.rows: dict[int, MapRow] = {row.map_uid: row for row in self.map.table.rows()}
        expected = range(map_files.start + 1, map_files.newest + 1)
        self._lost_from_map = set(expected) - self._map_transactions.keys()

        numbers = sorted(set(home.folder_numbers()) | self.map.folders.keys())
        mailbox_files = {number: _IndexFiles(home.mailbox_index(number)) for number in numbers}
        self._last_logged = map_files.newest
        """The last transaction of the map, or of any mailbox that has transactions in its logs."""
        for files in mailbox_files.values():
            if files.transactions:
                self._last_logged = max(self._last_logged, files.newest)

        ends_cleanly = map_files.has_log and not map_files.is_torn
        self.is_rolled_back = ends_cleanly and self._last_logged < reached
        """All the indexes end cleanly, but too early: they were put back from an older copy."""
        map_has_last = map_files.newest == self._last_logged and self._last_logged >= reached
        self._end_is_sure = (
            map_files.has_log
            and map_has_last
            and self._gaps_are_covered(map_files, list(mailbox_files.values()))
        )
        """The map ends with the account's last transaction, and mailbox logs cover its gaps."""

        self.mailboxes: list[SalvagedMailbox] = []
        self.seq = max(self._last_logged, reached)
        """The highest sequence number that is known to have been used."""
        for number, files in mailbox_files.items():
            if mailbox := self._salvage_mailbox(number, files):
                self.mailboxes.append(mailbox)
            self.seq = max(self.seq, files.newest)

    @property
    def map_is_whole(self) -> bool:
        """Whether the map has every transaction that the account has run."""
        return self._end_is_sure and not self._lost_from_map

    def is_purged(self, map_uid: int) -> bool:
        """Return whether the map shows that it once had this message, and has dropped it."""
        if self._lost_from_map:
            return False
        return map_uid < self.map.next_map_uid and map_uid not in self.rows

    def _replay_map(self, files: _IndexFiles) -> None:
        for stored in files.in_order:
            entry = codec.decode_map_entry(stored, files.path)
            if isinstance(entry, Commit):
                self._commits.append(entry.seq)
                self.map.apply_commit(entry)
            else:
                self._map_transactions[entry.seq] = entry
                if entry.seq > self.map.seq:
                    self.map.apply(entry)

    def _gaps_are_covered(self, map_files: _IndexFiles, mailbox_files: list[_IndexFiles]) -> bool:
        """Return whether all that the map has lost is in a mailbox's log, or a commit says so."""
        last_committed = max([map_files.fields["base"], *self._commits])
        unseen = set(self._lost_from_map)
        for files in mailbox_files:
            unseen -= files.transactions.keys()
        return all(seq <= last_committed for seq in unseen)

    def _salvage_mailbox(self, number: int, files: _IndexFiles) -> SalvagedMailbox | None:
        folder = self.map.folders.get(number)
        if folder and files.fields.get("id") != folder.guid:
            if files.fields.get("first", 0) >= self.map.seq and files.transactions:
                # The log is from a rebuild that was cut short, and so is newer than the map.
                folder = None
            else:
                # The files are missing or another mailbox's. A path with no files stands in.
                files = _IndexFiles(f"{self._home.mailbox_index(number)}.none")
        elif not folder and (not files.fields or self.map_is_whole):
            return None  # The mailbox was deleted, or never quite created.
        index = self._replay_mailbox(number, files, folder)
        if folder:
            return self._mailbox_in_map(folder, index, files)
        return SalvagedMailbox(
            number,
            index.name,
            guid=files.fields["id"],
            uidvalidity=files.fields.get("uidvalidity", 0),
            uidnext=max(index.uidnext, 1),
            entries=entries_of(index),
        )

    def _replay_mailbox(
        self, number: int, files: _IndexFiles, folder: Folder | None
    ) -> MailboxIndex:
        """Apply a mailbox's transactions from the map's logs and from its own, which prevail."""
        index = MailboxIndex.detached(files.snapshot, files.start)
        index.name = index.name or files.fields.get("name", "")
        transactions: dict[int, MailboxTransaction] = {}
        if folder or self._lost_from_map:
            for seq, in_map in self._map_transactions.items():
                if number in in_map.mailbox_operations:
                    transactions[seq] = MailboxTransaction(seq, in_map.mailbox_operations[number])
        for seq, stored in files.transactions.items():
            transactions[seq] = codec.decode_mailbox_entry(stored, files.path)
        for seq in sorted(transactions):
            index.apply(transactions[seq])
        return index

    def _mailbox_in_map(
        self, folder: Folder, index: MailboxIndex, files: _IndexFiles
    ) -> SalvagedMailbox:
        """Describe a mailbox that the map lists, and decide how far it can be trusted."""
        # Where the map has lost a transaction of this mailbox, that may have been a rename.
        map_may_lack_rename = bool(self._lost_from_map & files.transactions.keys())
        name = index.name if index.name and map_may_lack_rename else folder.name

        unbroken_until = files.unbroken_until()
        own_log_is_whole = files.has_log and unbroken_until >= folder.touched and not files.is_torn
        later = range(max(unbroken_until, folder.first) + 1, self._last_logged + 1)
        is_complete = self._end_is_sure and (
            own_log_is_whole or all(seq in self._map_transactions for seq in later)
        )
        return SalvagedMailbox(
            folder.number,
            name,
            guid=folder.guid,
            uidvalidity=folder.uidvalidity,
            uidnext=max(index.uidnext, folder.counts.uidnext),
            entries=entries_of(index),
            is_replica=folder.is_replica,
            uids_are_proven=is_complete or self.map_is_whole,
            is_complete=is_complete,
        )
