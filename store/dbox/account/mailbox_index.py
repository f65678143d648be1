"""A mailbox's index: its UIDs, with their flags and the map UIDs that they stand for.

Its log holds `(seq, operations)`, copied from the map log. That `seq` is the modification
sequence of whatever the transaction changed.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from store import header
from store.dbox.account.flags import DELETED, SEEN, Flags
from store.dbox.account.map_index import Operation
from store.errors import NewerFormatError
from store.index.index import Index
from store.index.snapshot import Snapshot
from store.index.table import Table

COLUMNS = "<IBIQI16sQqQ"
MAX_UID = 0xFFFFFFFE
_flags = lru_cache(256)(Flags)


class BoxOp(IntEnum):
    """The first item of an operation. The rest are the arguments of the method of that name."""

    APPEND = 1
    FLAGS = 2
    EXPUNGE = 3
    REPOINT = 4
    SKIP = 5
    NAME = 6


class MailboxRow(NamedTuple):
    uid: int
    bits: int
    keyword_set: int
    modseq: int
    map_uid: int
    guid: bytes
    size: int
    received: int
    bare: int  # as in its record
    extension: bytes = b""

    @property
    def facts(self) -> tuple[bytes, int, int, int]:
        """What is the same in every copy."""
        return self.guid, self.size, self.received, self.bare


class MailboxIndex(Index[MailboxRow]):
    """`seq` runs ahead of `logged` while weak transactions are applied only in memory."""

    def _restore(self, stored: Snapshot | None) -> None:
        state = stored.fields if stored else {}
        self.table = Table(COLUMNS, MailboxRow, stored)
        self.logged = self.history_base = self.seq
        self.history: list[tuple[int, Sequence[Operation]]] = []
        self.name: str = state.get("name", "")  # once it has been renamed; only for a rebuild
        counts: tuple[int, ...] = state.get("counts", (1, 0, 0, 0, 0))
        self.uidnext, self.messages, self.unseen, self.deleted, self.size = counts
        # Few combinations of keywords occur, so a row holds the number of its combination.
        self._sets: list[tuple[str, ...]] = list(state.get("keyword sets", [()]))
        self._set_numbers = {keywords: number for number, keywords in enumerate(self._sets)}
        self.keywords = {word.lower(): word for keywords in self._sets for word in keywords}

    def _state(self) -> header.Fields:
        assert self.logged == self.seq
        return {"name": self.name, "counts": self.counts, "keyword sets": self._sets}

    @property
    def counts(self) -> tuple[int, ...]:
        return self.uidnext, self.messages, self.unseen, self.deleted, self.size

    def _replay(self, transaction: Any) -> None:
        self.logged = max(self.logged, transaction[0])
        self.apply(*transaction)

    def write(self, seq: int, operations: Sequence[Operation]) -> None:
        """Append to the log, unsynced."""
        self.log.append((seq, operations))
        self._replay((seq, operations))

    def apply(self, seq: int, operations: Sequence[Operation]) -> None:
        """Doing so twice changes nothing."""
        if seq > self.seq:
            self.seq = seq
            for operation in operations:
                if not (method := _METHODS.get(operation[0])):
                    raise NewerFormatError(f"a later release wrote {self.path}; upgrade")
                method(self, *operation[1:])
            self.history.append((seq, [operation[:2] for operation in operations]))

    def flags_of(self, row: MailboxRow) -> Flags:
        return _flags(row.bits, self._sets[row.keyword_set])

    def _set_number(self, keywords: Sequence[str]) -> int:
        if not keywords:
            return 0
        spelled = tuple(sorted(self.keywords.setdefault(word.lower(), word) for word in keywords))
        if spelled not in self._set_numbers:
            self._set_numbers[spelled] = len(self._sets)
            self._sets.append(spelled)
        return self._set_numbers[spelled]

    def _tally(self, row: MailboxRow, sign: int) -> None:
        self.messages += sign
        self.size += sign * row.size
        if not row.bits & SEEN:
            self.unseen += sign
        if row.bits & DELETED:
            self.deleted += sign

    def _append(self, uid: int, bits: int, keywords: Sequence[str], *rest: Any) -> None:
        """The rest are the map UID and the facts."""
        row = MailboxRow(uid, bits, self._set_number(keywords), self.seq, *rest)
        self.table.add(row)
        self._tally(row, 1)
        self.uidnext = uid + 1

    def _flags(self, uids: Sequence[int], bits: int, keywords: Sequence[str]) -> None:
        number = self._set_number(keywords)
        for old in filter(None, map(self.table.get, uids)):
            row = old._replace(bits=bits, keyword_set=number, modseq=self.seq)
            self.table.update(row)
            self._tally(old, -1)
            self._tally(row, 1)

    def _expunge(self, uids: Sequence[int]) -> None:
        for row in filter(None, map(self.table.get, uids)):
            self.table.remove(row.uid)
            self._tally(row, -1)

    def _repoint(self, uid: int, map_uid: int) -> None:
        if row := self.table.get(uid):
            self.table.update(row._replace(map_uid=map_uid))

    def _skip(self, uidnext: int) -> None:
        self.uidnext = max(self.uidnext, uidnext)

    def _name(self, name: str) -> None:
        self.name = name


_METHODS = {op.value: getattr(MailboxIndex, f"_{op.name.lower()}") for op in BoxOp}
