"""Empty mail files: copy their live records out, and drop them. Nothing is ever truncated.

Purge, altmove and conversion differ only in which files they choose and where records go.
The caller has the maintenance lock. References are handed over with their records.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import groupby

from store import fs
from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import COMPACT, MapRow
from store.dbox.account.transaction import Transaction
from store.dbox.files import inventory, mailfile
from store.dbox.mailbox import expunge_notes
from store.dbox.maintenance import release
from store.dbox.maintenance.orphan_records import Strays
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite_copy import CopyOut, Rewrite
from store.dbox.maintenance.rewrite_plan import Survey
from store.dbox.read import reader
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

_SINGLES_AT_ONCE = 200
Destination = Callable[[MapRow], FileName]
"""The tier and folder for a live row, and for a u.* file its number too."""


class Relocation:
    """`wanted` chooses rows whose files are to be emptied. By default, those due for purging."""

    def __init__(
        self,
        account: OpenAccount,
        tally: Tally,
        wanted: Callable[[MapRow], bool] | None = None,
        rewrite: Rewrite | None = None,
    ) -> None:
        self._rewrite = rewrite
        self._account = account
        self._tally = tally
        self._strays = Strays(account)
        self.complete = True
        self.moved = self.rewritten = 0
        with account.locked() as indexes:
            for folder in list(indexes.map.folders.values()):
                indexes.writable_mailbox(folder)  # no count is trusted beside a damaged index
        release.collect(account, tally)
        self._due = expunge_notes.due_rows(account, tally.keep_deleted)
        self.survey = Survey(account, wanted or (lambda row: row.map_uid in self._due))
        for name in self.survey.unknown:
            self._try(self._drop_unknown, name)

    def _try(self, action: Callable[..., None], *arguments: object) -> bool:
        try:
            action(*arguments)
        except DamagedError as error:
            account = self._account.name
            self._tally.result.problems.append(
                f"{account}: {error}; run 'lmtp-deliver check --repair'"
            )
            self.complete = False
            return False
        return True

    def _drop_unknown(self, name: FileName) -> None:
        with fs.File(path := self._account.home.path(name)) as file:
            self._require_own(name, file)
            self._tally.result.quarantined += self._strays.rescue(name, file, [])
            self._tally.result.bytes += file.stat().st_size
        fs.remove_durably([path])

    def _require_own(self, name: FileName, file: fs.File) -> None:
        """A symbolic link may lead to another account's file, or to another of this account's."""
        self._account.identity.require_own_file(file.path, mailfile.header_fields(file))
        self._account.home.require_one_name(name)

    def run(self, files: set[FileName], destination: Destination) -> None:
        self._avoid, self._destination = files, destination
        rows = self.survey.rows_in(files)
        # On a full disk, the files that need least room to be emptied make room for the rest.
        order = sorted(rows, key=lambda name: sum(r.length for r in rows[name] if r.refcount))
        with self._account.reading() as indexes:
            compact = {file.name for file in indexes.map.files.values() if file.kind == COMPACT}
        for batch in _batches(order):
            self._try(self._empty, {name: rows[name] for name in batch}, batch[0] in compact)

    def compact(self, batches: list[list[FileName]]) -> None:
        """Make one compact file of each batch of m.* files."""
        self._avoid, self._destination = {name for b in batches for name in b}, lambda row: row.name
        rows = self.survey.rows_in(self._avoid)
        for batch in batches:
            self._try(self._empty, {name: rows[name] for name in batch}, True)

    def _empty(self, files: dict[FileName, list[MapRow]], compact: bool) -> None:
        """Copy out the records that are live or kept, and then discard the files."""
        account, transaction, names = self._account, Transaction(), list(files)
        with ExitStack() as stack:
            rows = [
                row
                for name, known in files.items()
                for row in (self._single(known) if name.folder else self._hold(stack, name, known))
            ]
            dropped = {row.map_uid for row in rows if self._is_to_be_dropped(row)}
            live = [row for row in rows if row.map_uid not in dropped]
            dead = [row for row in rows if row.map_uid in dropped]
            assert {row.name for row in rows} >= {name for name in names if name.folder}
            copies = CopyOut(account, stack, transaction, self._avoid, self._rewrite)
            self._copy_out(copies, live, compact)  # a crash leaves stray copies
            links = [
                link
                for _, found in inventory.records(account, (r for r in dead if r.has_references))
                if isinstance(found, StoredRecord)  # else the sweep will find them
                for link in found.record.links
            ]
            links += (link for old in copies.replaced for link in sorted(old))
            sizes = sum(s.st_size for s in map(fs.stat, map(account.home.path, names)) if s)
            with account.locked() as indexes:
                for writer, written in copies.written:
                    for row, place in written.items():
                        place = writer.publish(indexes, place, self._destination(row).number)
                        transaction.to_map(ops.MoveMessage(row.map_uid, place))
                    writer.sync_names()
                transaction.to_map(ops.DropMessages([row.map_uid for row in dead]))
                transaction.to_map(ops.Discard(names, links))
                indexes.run(transaction)  # from here a crash only delays the removal
        self.rewritten += len(copies.replaced)
        self._tally.result.messages += len(dead)
        self._tally.result.bytes += sizes - copies.size
        self.moved += sum(
            self._destination(row)[:2] != row.name[:2] for row in live if row.refcount
        )
        release.collect(account, self._tally)

    def _is_to_be_dropped(self, row: MapRow) -> bool:
        """Expunged mail goes when it is due. It goes earlier only if it cannot be read anyway."""
        if row.refcount:
            return False
        if row.map_uid in self._due or not self._tally.keep_deleted:
            return True
        [(_, found)] = inventory.records(self._account, [row])
        if isinstance(found, StoredRecord):
            with suppress(DamagedError):
                reader.verify_body(self._account.roots, found, str(row.name))
                return False
        return True

    def _single(self, rows: list[MapRow]) -> list[MapRow]:
        """The row of a u.* file, as it is now."""
        for row in rows:
            with suppress(FileNotFoundError), fs.File(self._account.home.path(row.name)) as file:
                self._require_own(row.name, file)
        return self._now(rows)

    def _now(self, rows: list[MapRow]) -> list[MapRow]:
        with self._account.reading() as indexes:
            return list(filter(None, (indexes.map.table.get(row.map_uid) for row in rows)))

    def _hold(self, stack: ExitStack, name: FileName, rows: list[MapRow]) -> list[MapRow]:
        """Lock an m.* file against appends, and return all of its rows as they are then."""
        file = hold(self._account, stack, name)
        with self._account.locked():  # settles an append whose sync had failed
            newer = inventory.map_rows(self._account, self.survey.horizon)
            rows = [*rows, *(row for row in newer if row.name == name)]
        rows = self._now(rows)
        if file:
            self._require_own(name, file)
            self._tally.result.quarantined += self._strays.rescue(name, file, rows)
        return rows

    def _copy_out(self, copies: CopyOut, rows: list[MapRow], compact: bool) -> None:
        def where(row: MapRow) -> tuple[int, int]:
            return self._destination(row)[:2]

        for (tier, folder), group in groupby(sorted(rows, key=where), where):
            if compact and not folder:
                copies.compacted(list(group), tier)
            else:
                copies.as_they_are(list(group), tier, folder)


def hold(account: OpenAccount, stack: ExitStack, name: FileName) -> fs.File | None:
    """Lock an m.* file, unless it is missing, until the stack ends. Not under the account lock."""
    with suppress(FileNotFoundError):
        file = stack.enter_context(fs.File(account.home.path(name)))
        file.lock(2 * account.roots.options.lock_timeout)
        return file
    return None


def _batches(names: list[FileName]) -> Iterator[list[FileName]]:
    singles = [name for name in names if name.folder]
    yield from ([name] for name in names if not name.folder)
    for at in range(0, len(singles), _SINGLES_AT_ONCE):
        yield singles[at : at + _SINGLES_AT_ONCE]
