"""An index on disk, kept current in memory: NAME, NAME.log, NAME.backup and NAME.log.2.

Transactions are tuples that begin with a rising sequence number. A snapshot holds all up to
its `seq`, and a log all after its `base`. The backup and the two logs can stand in for NAME.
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
MIN_LOG, MAX_LOG = 64 << 10, 256 << 10
MAX_CHANGES = 3000


class Index(ABC, Generic[Row]):
    """Not safe between threads. After an exception other than from reading rows, open it anew."""

    table: Table[Row]
    log: Log

    def __init__(self, path: str, *, writable: bool) -> None:
        self.path = path
        self.seq = 0
        self._writable = writable
        self._snapshot: Snapshot | None = None
        self._sources = [path, f"{path}.backup", None]
        self._load()

    @classmethod
    def detached(cls, stored: Snapshot | None, seq: int) -> Self:
        """In memory alone, for applying whichever transactions can be found."""
        index = cls.__new__(cls)
        index.path, index.seq = "an index", seq
        index._restore(stored)
        return index

    @abstractmethod
    def _restore(self, stored: Snapshot | None) -> None:
        """Set the table and all other state from a snapshot, or to nothing."""

    @abstractmethod
    def _state(self) -> header.Fields:
        """What a snapshot holds beside the rows."""

    @abstractmethod
    def _replay(self, transaction: Any) -> None:
        """Take in a logged transaction, and advance `seq`. It may have been taken in before."""

    def refresh(self) -> None:
        if self._snapshot and self._snapshot.damaged:
            self._sources.remove(self._snapshot.path)
            self._load()
        elif self.log.is_current():
            self.read_log()
        else:
            self._sources = [self.path, f"{self.path}.backup", None]
            self._load()

    def read_log(self, *, all_synced: bool = False) -> None:
        for transaction in self.log.read(all_synced=all_synced):
            self._replay(transaction)

    def _load(self) -> None:
        while True:
            try:
                # First the log: a snapshot that is opened later is never older than its base.
                self.log = Log(f"{self.path}.log", writable=self._writable)
            except FileNotFoundError:
                raise DamagedError(f"{self.path}.log is missing") from None
            transactions = self.log.read()
            problems = []
            for source in self._sources:
                try:
                    return self._load_from(source, transactions)
                except FileNotFoundError as error:
                    problems.append(f"{error.filename} is missing")
                except DamagedError as error:
                    problems.append(str(error))
            if self.log.is_current():
                raise DamagedError(problems[0])

    def _load_from(self, source: str | None, transactions: list[Any]) -> None:
        self._snapshot = Snapshot(source) if source else None
        if self._snapshot and not _belongs(self._snapshot.fields, "seq", self.log):
            raise DamagedError(f"{source} belongs to another log")
        self.seq = self._snapshot.fields["seq"] if self._snapshot else self.log.fields["first"]
        self._restore(self._snapshot)
        self._backup_is_behind = self.seq < self.log.fields["base"]
        if self._backup_is_behind:
            for transaction in self.older_transactions(self.seq):
                self._replay(transaction)
        for transaction in transactions:
            self._replay(transaction)

    def older_transactions(self, since: int) -> list[Any]:
        """Those of the previous log. Raises unless they reach from `since` to the present log."""
        older = Log(f"{self.path}.log.2")
        transactions = older.read()
        reach = transactions[-1][0] if transactions else older.fields["base"]
        related = _belongs(older.fields, "base", self.log)
        if older.damage or not related or older.fields["base"] > since:
            raise DamagedError(older.damage or f"{older.path} does not follow the backup")
        if reach < self.log.fields["base"]:
            raise DamagedError(f"{older.path} is cut short")
        return transactions

    def wants_rotation(self) -> bool:
        if self.table.changes > MAX_CHANGES:  # one short transaction can change every row
            return True
        if self.log.end < MIN_LOG:
            return False
        pages = len(self._snapshot.firsts) if self._snapshot else 0
        return self.log.end >= min(pages << 10, MAX_LOG)

    def rotate(self) -> None:
        """Write a snapshot and start a new log. The present log must be synced."""
        old = self._snapshot
        fields = (old.fields if old else {}) | self._state()
        fields |= {"id": self.log.fields["id"], "seq": self.seq, "row size": self.table.row_size}
        pages, directory = self.table.pages(), dirname(self.path)
        if self._backup_is_behind:  # it needs the older log, which is about to go
            fs.replace(f"{self.path}.backup", snapshot.encode(fields, pages, old))
        with fs.staged(directory, snapshot.encode(fields, pages, old)) as file:
            if old and old.path == self.path and not self._backup_is_behind:
                fs.rename(self.path, f"{self.path}.backup")
            fs.rename(file.path, self.path)
        fs.sync_directory(directory)
        fs.replace(f"{self.path}.log.2", [self.log.good_bytes()])
        log.create(self.log.path, self.log.fields | {"base": self.seq})
        self.refresh()


def _belongs(fields: header.Fields, position: str, current: Log) -> bool:
    """A rebuild keeps a mailbox's id, and starts its log after all that was before."""
    return bool(
        fields["id"] == current.fields["id"] and fields[position] >= current.fields["first"]
    )


def damage_in(path: str) -> Iterator[str]:
    """What is wrong in any of an index's files, even in those that it can do without."""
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


def _verify_log(found: Log) -> None:
    found.read()
    if not found.has_both_headers:
        raise DamagedError(f"one copy of the header is damaged in {found.path}")
    if found.damage or (found.torn and found.path.endswith(".2")):
        raise DamagedError(found.damage or f"checksum mismatch in {found.path} at {found.end}")
