"""An index on disk, kept current in memory.

NAME         The snapshot. It holds all transactions up to its `seq`.
NAME.log     The log. It holds all transactions after its `base`.
NAME.backup  The previous snapshot.
NAME.log.2   The previous log. With the backup and the log, it can stand in for NAME.

A transaction is a tuple that begins with its sequence number, and those numbers rise.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from posixpath import dirname
from typing import Any, Generic, Self

from store import fs, header
from store.errors import DamagedError
from store.index import log, snapshot
from store.index.log import Log
from store.index.snapshot import Snapshot
from store.index.table import Row, Table

# A longer log makes opening slower; a shorter one has a large snapshot rewritten too often.
MIN_LOG = 64 << 10
MAX_LOG = 256 << 10
_LOG_BYTES_PER_PAGE = 1 << 10  # Between those limits, the log may grow with the snapshot.
MAX_CHANGES = 3000


class Index(ABC, Generic[Row]):
    """The files and the rows of an index. A subclass says what its transactions mean.

    An index must not be used by two threads at once. After an exception, other than one from
    reading rows, open it anew.
    """

    table: Table[Row]
    log: Log

    def __init__(self, path: str, *, writable: bool) -> None:
        self.path = path
        self.seq = 0
        self._writable = writable
        self._snapshot: Snapshot | None = None
        self._snapshot_paths = _snapshot_paths_of(path)
        self._load()

    @classmethod
    def detached(cls, stored: Snapshot | None, seq: int) -> Self:
        """Return an index with no files, to which recovery applies the transactions it finds."""
        index = cls.__new__(cls)
        index.path = "an index"  # For error messages.
        index.seq = seq
        index._restore(stored)
        return index

    @abstractmethod
    def _restore(self, stored: Snapshot | None) -> None:
        """Set the table and all other state from a snapshot, or to nothing."""

    @abstractmethod
    def _state(self) -> header.Fields:
        """Return the header fields that a snapshot holds beside the rows."""

    @abstractmethod
    def _replay(self, transaction: Any) -> None:
        """Apply a logged transaction, and advance `seq`. It may have been applied before."""

    def refresh(self) -> None:
        """Catch up with the files. Load again if the log was replaced or a page was damaged."""
        if self._snapshot and self._snapshot.damaged:
            self._snapshot_paths.remove(self._snapshot.path)
            self._load()
        elif self.log.is_current():
            self.read_log()
        else:
            self._snapshot_paths = _snapshot_paths_of(self.path)
            self._load()

    def read_log(self, *, all_synced: bool = False) -> None:
        """Apply the log's new transactions. See Log.read() for `all_synced`."""
        for transaction in self.log.read(all_synced=all_synced):
            self._replay(transaction)

    def _load(self) -> None:
        """Open the log, and load the first snapshot that is intact and fits it."""
        while True:
            try:
                # The log is opened first. rotate() replaces the snapshot before the log, so a
                # snapshot that is opened later is never older than the log's base.
                self.log = Log(f"{self.path}.log", writable=self._writable)
            except FileNotFoundError:
                raise DamagedError(f"{self.path}.log is missing") from None
            transactions = self.log.read()
            problems = []
            for snapshot_path in self._snapshot_paths:
                try:
                    self._load_from(snapshot_path, transactions)
                    return
                except FileNotFoundError as error:
                    problems.append(f"{error.filename} is missing")
                except DamagedError as error:
                    problems.append(str(error))
            # If a writer has replaced the log meanwhile, the files may be fine, so we try again.
            if self.log.is_current():
                raise DamagedError(problems[0])

    def _load_from(self, snapshot_path: str | None, transactions: list[Any]) -> None:
        self._snapshot = Snapshot(snapshot_path) if snapshot_path else None
        if self._snapshot and not _belongs_to(self.log, self._snapshot.fields, "seq"):
            raise DamagedError(f"{snapshot_path} belongs to another log")
        self.seq = self._snapshot.fields["seq"] if self._snapshot else self.log.fields["first"]
        self._restore(self._snapshot)
        self._needs_older_log = self.seq < self.log.fields["base"]
        if self._needs_older_log:
            for transaction in self.older_transactions(self.seq):
                self._replay(transaction)
        for transaction in transactions:
            self._replay(transaction)

    def older_transactions(self, since: int) -> list[Any]:
        """Return the transactions of the previous log.

        Raise DamagedError unless they cover everything from `since` to the present log's base.
        """
        older = Log(f"{self.path}.log.2")
        transactions = older.read()
        last_seq = transactions[-1][0] if transactions else older.fields["base"]
        is_related = _belongs_to(self.log, older.fields, "base")
        if older.damage:
            raise DamagedError(older.damage)
        if not is_related or older.fields["base"] > since:
            raise DamagedError(f"{older.path} does not follow the backup")
        if last_seq < self.log.fields["base"]:
            raise DamagedError(f"{older.path} is cut short")
        return transactions

    def wants_rotation(self) -> bool:
        """Return whether enough has changed since the snapshot to make rotate() worthwhile."""
        if self.table.changes > MAX_CHANGES:  # One short transaction can change every row.
            return True
        if self.log.end < MIN_LOG:
            return False
        page_count = len(self._snapshot.first_keys) if self._snapshot else 0
        return self.log.end >= min(page_count * _LOG_BYTES_PER_PAGE, MAX_LOG)

    def rotate(self) -> None:
        """Write a new snapshot and start a new log. The present log must be synced."""
        old = self._snapshot
        fields = (old.fields if old else {}) | self._state()
        fields |= {"id": self.log.fields["id"], "seq": self.seq, "row size": self.table.row_size}
        pages = self.table.pages()
        directory = dirname(self.path)
        if self._needs_older_log:
            # The backup is of no use without the older log, which is about to be replaced.
            fs.replace(f"{self.path}.backup", snapshot.encode(fields, pages, old))
        with fs.staged(directory, snapshot.encode(fields, pages, old)) as file:
            if old and old.path == self.path and not self._needs_older_log:
                fs.rename(self.path, f"{self.path}.backup")
            fs.rename(file.path, self.path)
        # The new snapshot must be durable before the logs that could stand in for it are replaced.
        fs.sync_directory(directory)
        fs.replace(f"{self.path}.log.2", [self.log.good_bytes()])
        log.create(self.log.path, self.log.fields | {"base": self.seq})
        self.refresh()


def _snapshot_paths_of(path: str) -> list[str | None]:
    """Return the snapshots to try, in order. None stands for an empty index and the logs alone."""
    return [path, f"{path}.backup", None]


def _belongs_to(current: Log, fields: header.Fields, seq_field: str) -> bool:
    """Return whether the file with these header fields is of the same index as a log.

    The id is not enough. A rebuild keeps a mailbox's id, but starts the new index at a sequence
    number after all earlier ones.
    """
    if fields["id"] != current.fields["id"]:
        return False
    return bool(fields[seq_field] >= current.fields["first"])


def find_damage(path: str) -> Iterator[str]:
    """Yield what is wrong in any of an index's files, even in those that it can do without."""
    for suffix in ("", ".backup", ".log", ".log.2"):
        try:
            if suffix.startswith(".log"):
                _verify_log(Log(path + suffix))
            else:
                Snapshot(path + suffix).verify()
        except FileNotFoundError:
            continue
        except DamagedError as error:
            yield str(error)


def _verify_log(checked: Log) -> None:
    checked.read()
    if not checked.has_both_headers:
        raise DamagedError(f"one copy of the header is damaged in {checked.path}")
    if checked.damage:
        raise DamagedError(checked.damage)
    # The previous log is written whole, so no crash can explain a torn tail there.
    if checked.torn and checked.path.endswith(".2"):
        raise DamagedError(f"checksum mismatch in {checked.path} at {checked.end}")
