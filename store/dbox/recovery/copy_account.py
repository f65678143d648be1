"""Copy messages into an account, verifying all of them on the way."""

import errno
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from store.dbox.account import operations as ops
from store.dbox.account.index_copy import Entry
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxRow, MapRow
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files import inventory
from store.dbox.save.clone import Cloner
from store.dbox.save.uids import next_uid
from store.errors import ArchivedError, DamagedError

_AT_ONCE = 500
Amend = Callable[[WriteHandle, Transaction, list[Entry]], None]
"""Adds to the transaction that lists these entries."""


@dataclass
class Transferred:
    messages: int = 0
    """All that are in place now."""
    copied: int = 0
    """Of those, the ones that were not before."""
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What else was done, or is worth knowing."""

    def add(self, other: "Transferred") -> None:
        self.messages += other.messages
        self.copied += other.copied
        self.problems += other.problems
        self.notices += other.notices


class Transfer:
    """The caller has the maintenance lock of the source, so its records stay where they are."""

    def __init__(
        self,
        source: OpenAccount,
        rows: dict[int, MapRow],
        to: OpenAccount,
        result: Transferred,
        advance: Callable[[int], None],
    ) -> None:
        """`rows` are those of the source's map. The source may be the destination itself."""
        self._source = source
        self._rows = rows
        self._to = to
        self._result = result
        self._advance = advance
        self.held: dict[bytes, int] = {}
        """The map UIDs that the destination has for GUIDs, while they are live."""

    def count_as_present(self, messages: int) -> None:
        self._result.messages += messages
        self._advance(messages)

    def append(
        self, entries: list[Entry], folder: Folder, *, mirror: bool, amend: Amend | None = None
    ) -> None:
        """Add messages to a mailbox. With `mirror` they keep their UIDs. Damaged ones are named."""
        for batch, length in self.batches(entries):
            singles = not mirror and self._to.roots.options.format == "sdbox"
            with Cloner(self._to, folder, None if singles else length) as cloner:
                for row, _ in batch:
                    if row.guid not in self.held and row.guid not in cloner:
                        self.prepare(cloner, folder.name, row)
                with cloner.locked() as indexes:
                    self._log(indexes, cloner, indexes.current(folder), batch, mirror, amend)
            self._advance(len(batch))

    def batches(self, entries: list[Entry]) -> Iterator[tuple[list[Entry], int]]:
        """As many as fit one m.* file and one transaction, with the length of their records."""
        batch: list[Entry] = []
        length, limit = 0, self._to.roots.options.rotate_size
        for entry in entries:
            row = self._rows.get(entry.row.map_uid)
            own = row.length if row else 0
            if batch and (len(batch) == _AT_ONCE or length + own > limit):
                yield batch, length
                batch, length = [], 0
            batch.append(entry)
            length += own
        if batch:
            yield batch, length

    def prepare(self, cloner: Cloner, mailbox: str, row: MailboxRow) -> None:
        """Clone a message of the source under the key of its GUID, or say why that fails."""
        try:
            if not (stored := self._rows.get(row.map_uid)):
                raise DamagedError("the map has no such message")
            [(_, found)] = inventory.records(self._source, [stored])
            if isinstance(found, DamagedError):
                raise found
            if found.record.guid != row.guid:
                raise DamagedError("its record is another's")
            cloner.prepare(row.guid, found, self._source.roots, str(stored.name))
        except (DamagedError, ArchivedError, OSError) as error:
            if isinstance(error, OSError) and not self._is_unreadable_source(error):
                raise
            name = f"{self._source.name} {mailbox} uid {row.uid}"
            self._result.problems.append(f"{name} was not copied: {error}")

    def _is_unreadable_source(self, error: OSError) -> bool:
        roots = tuple(f"{path}/" for path in self._source.roots.paths.values())
        return error.errno in (errno.EIO, errno.EACCES) and str(error.filename).startswith(roots)

    def _log(
        self,
        indexes: WriteHandle,
        cloner: Cloner,
        folder: Folder,
        batch: list[Entry],
        mirror: bool,
        amend: Amend | None,
    ) -> None:
        counts: Counter[int] = Counter()
        new: dict[bytes, int] = {}
        listed = []
        uid = 0 if mirror else next_uid(indexes, folder, len(batch))
        for entry in batch:
            row, flags = entry
            uid = row.uid if mirror else uid
            if map_uid := new.get(row.guid) or self.held.get(row.guid):
                counts[map_uid] += 1
            elif row.guid in cloner:
                uid, map_uid = cloner.publish(indexes, row.guid, uid)
                new[row.guid] = map_uid
            else:
                continue
            cloner.transaction.to_mailbox(folder, ops.Append.of_record(uid, map_uid, flags, row))
            listed.append(entry)
            uid += 1
        if not listed:
            return
        cloner.transaction.to_map(ops.ChangeRefcounts(counts))
        if amend:
            amend(indexes, cloner.transaction, listed)
        cloner.run(indexes)
        self._result.copied += len(new) if mirror else len(listed)
        self._result.messages += len(listed)
        if mirror:  # in a live store, another process could expunge them meanwhile
            self.held |= new
