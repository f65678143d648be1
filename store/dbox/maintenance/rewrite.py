"""Rewrite mail files: copy out the records that stay, and discard the files. None is truncated.

Purge, compaction, altmove and conversion differ only in which files they choose and where records
go. The caller has the maintenance lock. Each batch of files goes through these steps.

1. Lock each m.* file against appends, and quarantine whatever it holds that no row names.
2. Copy the records that stay, verified, and sync the copies. A crash leaves copies that no index
   names, which a later purge drops.
3. In one transaction, point the rows at the copies, drop the other rows, and list the old files
   and the dropped records' links as garbage. A copy takes over the links of its original.
4. Remove the garbage. A crash only delays that.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby

from store import fs
from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import COMPACT, MapRow
from store.dbox.account.transaction import Transaction
from store.dbox.files import inventory, mailfile
from store.dbox.mailbox import expunge_notes
from store.dbox.maintenance import release
from store.dbox.maintenance.orphan_records import OrphanRecords
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.maintenance.rewrite_copy import EditRecord, RecordCopier
from store.dbox.maintenance.rewrite_plan import RewritePlan, file_size
from store.dbox.read import reader
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

_SDBOX_FILES_AT_ONCE = 200

Destination = Callable[[MapRow], FileName]
"""Gives the tier and folder that a record is to be copied to, and for a u.* file its number too."""


def _same_directory(row: MapRow) -> FileName:
    return row.name


class FileRewriter:
    """Rewrites files of one account. A damaged file is skipped, and named in the run's problems."""

    def __init__(
        self,
        account: OpenAccount,
        run: MaintenanceRun,
        wanted: Callable[[MapRow], bool] | None = None,
        edit_record: EditRecord | None = None,
    ) -> None:
        """Remove what earlier runs and crashes have left, and make the plan.

        `wanted` chooses the rows whose files go into `plan.wanted_files`. By default those are the
        rows that are due for purging. `edit_record` may change each record that is copied.
        """
        self._account = account
        self._run = run
        self._edit_record = edit_record
        self._orphans = OrphanRecords(account)
        self._old_files: set[FileName] = set()
        self._destination: Destination = _same_directory
        self.is_complete = True
        """Whether no file has been skipped because of damage."""
        self.moved = 0
        """How many live records have gone to another tier or folder."""
        self.edited = 0
        """How many records `edit_record` has given other references."""

        with account.locked() as indexes:
            # No refcount is trusted beside a damaged index, and this raises for one.
            for folder in list(indexes.map.folders.values()):
                indexes.writable_mailbox(folder)
        release.remove_garbage(account, run)
        self._due = expunge_notes.purgeable_map_uids(account, run.keep_deleted)
        self.plan = RewritePlan(account, wanted or self._is_due)
        for name in self.plan.unknown_files:
            with self._reporting_damage():
                self._remove_unknown_file(name)

    def rewrite(self, files: set[FileName], destination: Destination = _same_directory) -> None:
        """Copy the records that stay to their destination, and remove these files."""
        self._old_files = files
        self._destination = destination
        rows = self.plan.rows_in(files)

        def live_bytes(name: FileName) -> int:
            return sum(row.length for row in rows[name] if row.refcount)

        # On a full disk, the files that need least room to be emptied make room for the rest.
        in_order = sorted(rows, key=live_bytes)
        with self._account.reading() as indexes:
            known_files = indexes.map.files.values()
            compact_files = {file.name for file in known_files if file.kind == COMPACT}
        for batch in _batches(in_order):
            is_compact = batch[0] in compact_files  # An m.* file is alone in its batch.
            with self._reporting_damage():
                self._rewrite_batch({name: rows[name] for name in batch}, compact=is_compact)

    def compact(self, batches: list[list[FileName]]) -> None:
        """Make one compact file of each batch of m.* files."""
        self._old_files = {name for batch in batches for name in batch}
        self._destination = _same_directory
        rows = self.plan.rows_in(self._old_files)
        for batch in batches:
            with self._reporting_damage():
                self._rewrite_batch({name: rows[name] for name in batch}, compact=True)

    def _is_due(self, row: MapRow) -> bool:
        return row.map_uid in self._due

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedError as error:
            problem = f"{self._account.name}: {error}; run 'lmtp-deliver check --repair'"
            self._run.result.problems.append(problem)
            self.is_complete = False

    def _remove_unknown_file(self, name: FileName) -> None:
        path = self._account.home.path(name)
        with fs.File(path) as file:
            self._require_own(name, file)
            self._run.result.quarantined += self._orphans.quarantine(name, file, rows=[])
            self._run.result.bytes += file.stat().st_size
        fs.remove_durably([path])

    def _require_own(self, name: FileName, file: fs.File) -> None:
        """Raise if a symbolic link leads to another account's file, or to another of our own."""
        self._account.identity.require_own_file(file.path, mailfile.header_fields(file))
        self._account.home.require_one_name(name)

    def _rewrite_batch(self, planned_rows: dict[FileName, list[MapRow]], compact: bool) -> None:
        """Take these files through the four steps in the module's docstring."""
        account = self._account
        names = list(planned_rows)
        transaction = Transaction()
        with ExitStack() as stack:  # It holds the old files' locks, and the copies' writers.
            rows: list[MapRow] = []
            for name in names:
                if name.is_sdbox:
                    rows += self._prepare_sdbox_file(planned_rows[name])
                else:
                    rows += self._prepare_mdbox_file(stack, name, planned_rows[name])
            dropped_uids = {row.map_uid for row in rows if self._is_to_be_dropped(row)}
            kept = [row for row in rows if row.map_uid not in dropped_uids]
            dropped = [row for row in rows if row.map_uid in dropped_uids]
            # No u.* file may be discarded unless its row is among those that are moved or dropped.
            assert {row.name for row in rows} >= {name for name in names if name.is_sdbox}

            copier = RecordCopier(account, stack, transaction, self._old_files, self._edit_record)
            self._copy_records(copier, kept, compact)

            links = self._links_of(dropped)
            for replaced in copier.replaced_links:
                links += sorted(replaced)
            old_size = sum(file_size(account, name) for name in names)
            self._log_rewrite(transaction, copier, dropped, ops.Discard(names, links))

        self.edited += len(copier.replaced_links)
        self._run.result.messages += len(dropped)
        self._run.result.bytes += old_size - copier.bytes_written
        for row in kept:
            if row.refcount and self._new_directory(row) != (row.tier, row.folder):
                self.moved += 1
        release.remove_garbage(account, self._run)

    def _prepare_sdbox_file(self, rows: list[MapRow]) -> list[MapRow]:
        """Verify that a u.* file is the account's own, and return its row as it is now."""
        for row in rows:
            with suppress(FileNotFoundError), fs.File(self._account.home.path(row.name)) as file:
                self._require_own(row.name, file)
        return self._current_rows(rows)

    def _prepare_mdbox_file(
        self, stack: ExitStack, name: FileName, rows: list[MapRow]
    ) -> list[MapRow]:
        """Lock an m.* file, quarantine its orphans, and return all its rows as they are then."""
        file = lock_mdbox_file(self._account, stack, name)
        with self._account.locked():  # Taking the lock settles an append whose sync had failed.
            since_the_plan = inventory.map_rows(self._account, self.plan.next_map_uid)
            appended = [row for row in since_the_plan if row.name == name]
        rows = self._current_rows(rows + appended)
        if file:
            self._require_own(name, file)
            self._run.result.quarantined += self._orphans.quarantine(name, file, rows)
        return rows

    def _current_rows(self, rows: list[MapRow]) -> list[MapRow]:
        """Look these rows up again, since their refcounts may have changed."""
        with self._account.reading() as indexes:
            current = (indexes.map.table.get(row.map_uid) for row in rows)
            return [row for row in current if row]

    def _is_to_be_dropped(self, row: MapRow) -> bool:
        """Expunged mail goes when it is due. It goes earlier only if it cannot be read anyway."""
        if row.refcount:
            return False
        if row.map_uid in self._due or not self._run.keep_deleted:
            return True
        [(_, stored)] = inventory.records(self._account, [row])
        if isinstance(stored, DamagedError):
            return True
        try:
            reader.verify_body(self._account.roots, stored, str(row.name))
        except DamagedError:
            return True
        return False

    def _new_directory(self, row: MapRow) -> tuple[int, int]:
        """Return the tier and the folder number that a record goes to. Folder 0 means m.* files."""
        target = self._destination(row)
        return target.tier, target.folder

    def _copy_records(self, copier: RecordCopier, rows: list[MapRow], compact: bool) -> None:
        in_order = sorted(rows, key=self._new_directory)
        for (tier, folder_number), group in groupby(in_order, key=self._new_directory):
            is_sdbox = folder_number != 0
            if compact and not is_sdbox:
                copier.copy_compacted(list(group), tier)
            else:
                copier.copy(list(group), tier, folder_number)

    def _links_of(self, rows: list[MapRow]) -> list[str]:
        """Return the links of these records. Those of an unreadable one are left to the sweep."""
        links = []
        with_references = (row for row in rows if row.has_references)
        for _, stored in inventory.records(self._account, with_references):
            if isinstance(stored, StoredRecord):
                links += stored.record.links
        return links

    def _log_rewrite(
        self,
        transaction: Transaction,
        copier: RecordCopier,
        dropped: list[MapRow],
        discard: ops.Discard,
    ) -> None:
        """Give the copies their final names, and run the transaction that switches to them."""
        with self._account.locked() as indexes:
            for writer, places in copier.written:
                for row, provisional in places.items():
                    place = writer.publish(indexes, provisional, self._destination(row).number)
                    transaction.to_map(ops.MoveMessage(row.map_uid, place))
                writer.sync_names()
            transaction.to_map(ops.DropMessages([row.map_uid for row in dropped]))
            transaction.to_map(discard)
            indexes.run(transaction)


def lock_mdbox_file(account: OpenAccount, stack: ExitStack, name: FileName) -> fs.File | None:
    """Open an m.* file, and lock it until the stack ends. Return None if the file is missing.

    The caller must not have the account lock, since a writer that has the file may be waiting
    for that lock.
    """
    with suppress(FileNotFoundError):
        file = stack.enter_context(fs.File(account.home.path(name)))
        file.lock(2 * account.roots.options.lock_timeout)
        return file
    return None


def _batches(names: list[FileName]) -> Iterator[list[FileName]]:
    """Yield the files for each transaction: every m.* file alone, and then u.* files in groups."""
    for name in names:
        if not name.is_sdbox:
            yield [name]
    sdbox_files = [name for name in names if name.is_sdbox]
    for start in range(0, len(sdbox_files), _SDBOX_FILES_AT_ONCE):
        yield sdbox_files[start : start + _SDBOX_FILES_AT_ONCE]
