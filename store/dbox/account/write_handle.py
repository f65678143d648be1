"""Change an account's indexes by weak/commit transactions. OpenAccount.locked() gives the handle.

1. log_weak() appends the transaction to the map log. A crash leaves it whole or absent.
2. sync_weak() makes it durable. From here on it is always finished, and never undone.
3. finish_weak() copies it to the logs of its mailboxes, without a sync. After a crash, readers
   apply it in memory, and the next writer copies it again.
4. resolve(), now and then, syncs those logs and appends a commit for all that was weak.
"""

from collections.abc import Iterator
from itertools import count
from posixpath import basename, dirname
from typing import NamedTuple

from store import fs
from store.dbox.account import codec
from store.dbox.account import operations as ops
from store.dbox.account.codec import Commit, MailboxTransaction, MapTransaction
from store.dbox.account.entry_editor import EntryEditor
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.map_index import MapIndex
from store.dbox.account.new_mailbox import create_mailbox_log
from store.dbox.account.open_indexes import OpenIndexes
from store.dbox.account.read_handle import ReadHandle
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction

COMMIT_EVERY = 64  # Weak transactions. Each reader that opens a mailbox may have to apply them.
# No mailbox log repeats these operations, so the map log has their transactions twice.
_FOLDER_OPERATIONS = (
    ops.CreateFolder,
    ops.RenameFolders,
    ops.DeleteFolder,
    ops.Subscribe,
    ops.SetUidValidity,
)


class WeakTransaction(NamedTuple):
    """A transaction that is in the map log, and has yet to be synced and finished."""

    entry: MapTransaction
    offset: int
    """Where it begins in the map log."""
    map: MapIndex
    mailboxes: dict[int, MailboxIndex]


class WriteHandle(ReadHandle):
    """The indexes of one account, while this thread holds the account lock."""

    def __init__(self, indexes: OpenIndexes, entry: EntryEditor) -> None:
        super().__init__(indexes)
        self.entry = entry
        self._checked_mailbox: MailboxIndex | None = None
        self._has_unfinished = False

    def close(self) -> None:
        """End the handle, just before the account lock is released."""
        if self._has_unfinished:  # The log has a transaction that the map in memory lacks.
            self._indexes.forget()
        super().close()

    def run(self, transaction: Transaction) -> None:
        """Make the change. It is durable when this returns."""
        weak = self.log_weak(transaction)
        self.sync_weak(weak)
        self.finish_weak(weak)

    def log_weak(self, transaction: Transaction) -> WeakTransaction:
        """Append a transaction to the map log. It is not durable yet."""
        self.make_appendable(self.map)  # An earlier transaction may have left the log sealed.
        folders = self.map.folders
        mailboxes = {n: self.writable_mailbox(folders[n]) for n in transaction.mailbox_operations}
        index = self.map
        entry = MapTransaction(
            index.seq + 1, transaction.map_operations, transaction.mailbox_operations
        )
        weak = WeakTransaction(entry, index.log.end, index, mailboxes)
        self._indexes.has_written = True
        self._has_unfinished = True
        transaction.may_be_logged = True
        try:
            index.log.append(codec.encode(entry))
        except OSError:
            transaction.may_be_logged = False  # append() has taken back whatever it wrote.
            self._indexes.forget()
            raise
        return weak

    def sync_weak(self, weak: WeakTransaction) -> None:
        """Make the transaction durable. Another thread may call this while the holder waits."""
        log = weak.map.log
        try:
            log.sync()
        except Exception:
            # No reader may see it now. It can still be on disk after a crash, so its records stay.
            log.cut(weak.offset)
            self._indexes.forget()
            raise

    def finish_weak(self, weak: WeakTransaction) -> None:
        """Apply a durable transaction. A failing disk cannot make this raise."""
        index = weak.map
        entry = weak.entry
        index.apply(entry)
        self._has_unfinished = False
        with self._indexes.best_effort():
            self.entry.note_progress(index.progress())
            if any(isinstance(each, _FOLDER_OPERATIONS) for each in entry.map_operations):
                # Otherwise one bad byte could hide a whole mailbox, or undo its UIDVALIDITY.
                index.log.append(codec.encode(entry))
            is_due = len(index.weak) >= COMMIT_EVERY or index.wants_rotation()
            for number, mailbox in weak.mailboxes.items():
                mailbox.write(MailboxTransaction(entry.seq, entry.mailbox_operations[number]))
                is_due = is_due or mailbox.wants_rotation()
            if is_due:
                self.resolve()

    def resolve(self) -> None:
        """Commit all weak transactions, and rotate long logs. The map log must be synced."""
        index = self.map
        if not index.weak:
            return
        try:
            counts = {}
            for folder in index.weak_folders():
                mailbox = self.writable_mailbox(folder)
                counts[folder.number] = mailbox.counts
                mailbox.log.sync()
                if mailbox.wants_rotation():
                    mailbox.rotate()
            commit = Commit(index.seq, counts)
            index.log.append(codec.encode(commit))  # If a crash drops this, the work is repeated.
            index.apply_commit(commit)
            if index.wants_rotation():
                index.rotate()
        except BaseException:
            self._indexes.forget()
            raise

    def writable_mailbox(self, folder: Folder) -> MailboxIndex:
        """Return a mailbox's index, with every weak transaction in its log. Raises on damage."""
        checked = self._checked_mailbox
        if checked and self._indexes.is_in_memory(folder, checked):
            return checked  # Nobody else can have written to it while we hold the lock.
        mailbox = self.mailbox(folder)
        self.require_sound_map()
        self.make_appendable(mailbox)
        if mailbox.logged < folder.touched:
            for transaction in self._indexes.weak_transactions(folder):
                if transaction.seq > mailbox.logged:
                    mailbox.write(transaction)
        self._checked_mailbox = mailbox
        return mailbox

    def make_appendable(self, index: MapIndex | MailboxIndex) -> None:
        """Go on in a new log file if this one is torn, sealed or hard-linked. Raises on damage."""
        log = index.log
        if log.damage:
            self._indexes.forget()  # The right file may be copied over this one, with its inode.
            raise self.home.damaged(log.damage)
        if log.appendable:
            return
        try:
            if log.is_hard_linked:
                self.entry.update()  # The entry's file is then shared with the other store too.
            if tail := log.tail():
                self.home.quarantine(f"{basename(log.path)}.tail", [tail])
            log.renew()
            index.refresh()
        except BaseException:
            self._indexes.forget()
            raise

    def free_folder_numbers(self) -> Iterator[int]:
        """Yield numbers for new mailboxes. A directory that a crash has left is passed over."""
        for number in count(self.map.next_folder):
            if not fs.exists(dirname(self.home.mailbox_index(number))):
                yield number

    def start_mailbox(
        self, number: int, name: str, replica_of: Folder | None = None
    ) -> ops.CreateFolder:
        """Make a mailbox's empty log. Return the operation that the next transaction must have."""
        account_id = self._indexes.identity.id
        return create_mailbox_log(self.home, account_id, number, name, self.map.seq + 1, replica_of)
