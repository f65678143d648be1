"""Keep an account's map, and a few of its mailbox indexes, current in memory.

Only the handles and OpenAccount use this, and only while they hold `mutex`.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from store.dbox.account.codec import MailboxTransaction
from store.dbox.account.identity import Identity
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.map_index import MapIndex
from store.dbox.account.rows import Folder
from store.dbox.volumes.home import Home
from store.errors import DamagedError, NotFoundError, StoreError

_OPEN_MAILBOXES = 4  # Each keeps one or two descriptors open.
logger = logging.getLogger("store")


class OpenIndexes:
    """What this process has read of one account's indexes."""

    def __init__(self, home: Home, identity: Identity) -> None:
        self.home = home
        self.identity = identity
        self.mutex = threading.RLock()
        self.has_written = False
        """Whether this process may have left weak transactions, and should commit on closing."""
        self._map: MapIndex | None = None
        self._mailboxes: dict[int, MailboxIndex] = {}

    @property
    def is_open(self) -> bool:
        """Whether the map is in memory, which shows that the account has existed."""
        return self._map is not None

    @property
    def map(self) -> MapIndex:
        """The map as it was last read. After forget(), it is read again."""
        return self._map or self.refresh_map()

    def forget(self) -> None:
        """Drop what is in memory, which an exception may have left half changed."""
        self._map = None
        self._mailboxes = {}

    @contextmanager
    def best_effort(self) -> Iterator[None]:
        """Run steps that follow a durable transaction. A failure only leaves them for later."""
        try:
            yield
        except BaseException as error:
            with self.mutex:
                self.forget()
            if not isinstance(error, OSError | StoreError):
                raise
            logger.warning("%s: left for later: %s", self.home.account, error)

    def refresh_map(self) -> MapIndex:
        """Read whatever has been added to the map log, and return the map."""
        try:
            self._map = self._read_map()
        except BaseException as error:
            self.forget()
            if isinstance(error, DamagedError):
                self.identity.require_present()  # A missing volume must not pass for damage.
                raise self.home.damaged(error) from None
            raise
        return self._map

    def _read_map(self) -> MapIndex:
        index = self._map
        if index:
            log_before = index.log
            index.refresh()
            if index.log is log_before:
                return index
        # The log is new to us, so it may be anybody's. The progress is read before the log,
        # since a writer advances the log first.
        self.identity.verify()
        if index and index.path == self.home.map_index:
            index.refresh()
        elif self.home.account_exists():
            index = MapIndex(self.home.map_index, writable=not self.home.roots.read_only)
        else:
            raise NotFoundError(f"there is no account {self.home.account}")
        self.identity.require_own_file(index.log.path, index.log.fields)
        self.detect_rollback(index)
        return index

    def detect_rollback(self, index: MapIndex) -> None:
        """Mark the map as damaged if the registry knows of later transactions than it has."""
        reached = self.identity.progress.seq
        if index.seq < reached and not index.log.damage:
            index.log.damage = (
                f"{index.log.path} ends at transaction {index.seq} of {reached}, so it is damaged "
                "or comes from an older copy. If there are newer files, put them back instead"
            )
            index.read_log(all_synced=True)

    def sync_weak_transactions(self) -> None:
        """Make durable all that has been read from the map log.

        Its writer may have died before syncing, and a UID that anyone has seen must survive a
        power cut. A sealed log is not synced: its sync has failed, and a retry would lie.
        """
        if self.map.weak and not self.map.log.sealed:
            try:
                self.map.log.sync()
            except BaseException:
                self.forget()
                raise

    def current(self, folder: Folder) -> Folder:
        """Return the same mailbox as the map has it now."""
        now = self.map.folders.get(folder.number)
        if not now or now.guid != folder.guid:
            raise NotFoundError(f"the mailbox {folder.name!r} has been deleted or rebuilt")
        return now

    def is_in_memory(self, folder: Folder, mailbox: MailboxIndex) -> bool:
        """Whether this is still the object that holds the mailbox's index."""
        return self._mailboxes.get(folder.number) is mailbox

    def mailbox(self, folder: Folder) -> MailboxIndex:
        """Return a mailbox's index, with all that the map log holds for it."""
        # It is taken out meanwhile, so that an exception drops it and a success makes it newest.
        mailbox = self._mailboxes.pop(folder.number, None)
        try:
            if mailbox and mailbox.log.fields["id"] == folder.guid:
                mailbox.refresh()
            else:
                path = self.home.mailbox_index(folder.number)
                mailbox = MailboxIndex(path, writable=not self.home.roots.read_only)
            if mailbox.log.fields["id"] != folder.guid:
                raise DamagedError(f"{mailbox.log.path} belongs to another mailbox")
            if mailbox.seq != folder.touched:
                self._catch_up(mailbox, folder)
        except DamagedError as error:
            # It is no damage if the mailbox has just been deleted, or if a volume is away.
            self.refresh_map()
            self.current(folder)
            self.identity.require_present()
            raise self.home.damaged(error) from None
        self._mailboxes[folder.number] = mailbox
        if len(self._mailboxes) > _OPEN_MAILBOXES:
            del self._mailboxes[next(iter(self._mailboxes))]
        return mailbox

    def _catch_up(self, mailbox: MailboxIndex, folder: Folder) -> None:
        """Bring a mailbox and the map to the same transaction."""
        while mailbox.seq > folder.touched:
            self.refresh_map()  # Usually a writer has got in between our two reads.
            folder = self.current(folder)
            if mailbox.seq > folder.touched:
                # A mailbox log is written only after the map log is synced, so this is corruption.
                if not self.map.log.damage:
                    self.map.log.damage = f"{self.map.log.path} lacks transaction {mailbox.seq}"
                    self.map.read_log(all_synced=True)
                return
            mailbox.refresh()
        if mailbox.seq < folder.committed:
            mailbox.read_log(all_synced=True)
            mailbox.log.damage = mailbox.log.damage or f"{mailbox.log.path} is cut short"
        self.sync_weak_transactions()  # A writer goes on to copy them to the mailbox's log.
        for transaction in self.weak_transactions(folder):
            mailbox.apply(transaction)

    def weak_transactions(self, folder: Folder) -> list[MailboxTransaction]:
        """Return a mailbox's share of each transaction that is not committed yet."""
        return [
            MailboxTransaction(weak.seq, weak.mailbox_operations[folder.number])
            for weak in self.map.weak
            if folder.number in weak.mailbox_operations
        ]
