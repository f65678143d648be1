"""One account that this process has open, and the locks through which its indexes are reached.

| Method              | Gives       | Takes the account lock | For                              |
|---------------------|-------------|------------------------|----------------------------------|
| reading()           | ReadHandle  | No                     | All that a client may be shown   |
| frozen()            | ReadHandle  | Yes                    | Several indexes at one instant   |
| locked()            | WriteHandle | Yes                    | Transactions                     |
| locked_and_synced() | WriteHandle | Yes                    | Acting outside the logs on them  |
| peeking()           | MapIndex    | No                     | Choosing a file to append to     |
| account_lock()      | EntryEditor | Yes                    | Accounts without sound indexes   |
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from store import fs
from store.dbox.account.entry_editor import EntryEditor
from store.dbox.account.identity import Identity
from store.dbox.account.map_index import MapIndex
from store.dbox.account.open_indexes import OpenIndexes
from store.dbox.account.read_handle import ReadHandle
from store.dbox.account.write_handle import WriteHandle
from store.dbox.volumes.home import Home
from store.errors import BusyError, NotFoundError


class OpenAccount:
    """Safe between threads. Making one opens nothing, and the account need not exist."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.name = home.account
        self.roots = home.roots
        self.identity = Identity(home)
        self._indexes = OpenIndexes(home, self.identity)
        self._entry_editor = EntryEditor(home, self.identity)
        self._queue = threading.Lock()
        """Our own threads wait here for the account lock, since a flock can only be polled."""
        self._writer: WriteHandle | None = None
        self._writer_thread: int | None = None

    @property
    def is_open(self) -> bool:
        """Whether the map is in memory."""
        return self._indexes.is_open

    def exists(self) -> bool:
        """Whether the account is known or has files, even if it cannot be used."""
        return self.home.account_exists()

    def require_present(self) -> None:
        """Raise UnavailableError if a volume or a part of the account is away, or is replaced."""
        with self._indexes.mutex:
            self.identity.require_present()

    def require_writable(self) -> None:
        """Raise unless the account is all there, and is this store's to change."""
        with self._indexes.mutex:
            self._refresh_identity()
            self.identity.close()
            self.identity.require_writable()

    def forget(self) -> None:
        """Drop the indexes from memory, so that the next use reads them from the disk."""
        self._indexes.forget()

    def best_effort(self) -> AbstractContextManager[None]:
        """Run steps that follow a durable transaction. A failure only leaves them for later."""
        return self._indexes.best_effort()

    def commit_own_transactions(self) -> None:
        """Resolve what is weak, if this process has written anything."""
        if self._indexes.has_written:
            with self.locked_and_synced() as indexes:
                indexes.resolve()

    @contextmanager
    def reading(self) -> Iterator[ReadHandle]:
        """Give the indexes, with all in them durable. No other process can make this wait."""
        with self._indexes.mutex:
            self._indexes.refresh_map()
            self._indexes.sync_weak_transactions()
            handle = ReadHandle(self._indexes)
            try:
                yield handle
            finally:
                handle.close()

    @contextmanager
    def peeking(self) -> Iterator[MapIndex]:
        """Give the map as it is now, durable or not. Nothing of it may be shown to a client."""
        with self._indexes.mutex:
            # Only the holder of the account lock gets the mutex now, and its map is current.
            yield self._indexes.map if self._writer else self._indexes.refresh_map()

    @contextmanager
    def frozen(self) -> Iterator[ReadHandle]:
        """As reading(), but under the account lock, so that all indexes show the same instant."""
        with self.account_lock(), self.reading() as indexes:
            self._indexes.detect_rollback(indexes.map)
            yield indexes

    @contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[WriteHandle]:
        """Take the account lock, and give indexes that are ready for a transaction.

        A thread that has the lock gets the same handle again. Without `wait`, a lock that is
        taken raises BusyError at once, and the caller must have just verified the roots itself.
        """
        if self._writer and self._writer_thread == threading.get_ident():
            yield self._writer
            return
        if wait:
            self.roots.verify()
        if not self.is_open and not self.exists():
            raise NotFoundError(f"there is no account {self.name}")
        with self.account_lock(wait=wait) as entry:
            self._refresh_for_writing()
            entry.claim()
            handle = WriteHandle(self._indexes, entry)
            self._writer = handle
            self._writer_thread = threading.get_ident()
            try:
                handle.make_appendable(handle.map)
                yield handle
            finally:
                self._writer = self._writer_thread = None
                handle.close()

    @contextmanager
    def locked_and_synced(self) -> Iterator[WriteHandle]:
        """As locked(), with the map log durable, even if its last writer died before its sync.

        That is needed before anything outside the log is done because of it, such as a removal.
        """
        with self.locked() as indexes, self.reading():
            yield indexes

    def _refresh_for_writing(self) -> None:
        indexes = self._indexes
        if indexes.refresh_map().log.torn:
            # The tail is about to be cut off as a torn write. A mailbox log that is ahead of the
            # map log would mean corruption instead, and opening each mailbox finds that out.
            for folder in list(indexes.map.folders.values()):
                indexes.mailbox(folder)
        indexes.detect_rollback(indexes.map)

    @contextmanager
    def account_lock(self, *, wait: bool = True) -> Iterator[EntryEditor]:
        """Take the account lock without reading any index. It may not be nested."""
        timeout = self.roots.options.lock_timeout if wait else 0
        if not self._queue.acquire(timeout=min(timeout, threading.TIMEOUT_MAX)):
            raise BusyError(f"{self.name} is busy; try again later")
        try:
            with self._open_lock_file() as file:
                file.lock(timeout)
                # The mutex comes last, so that readers go on while we wait for another process.
                with self._indexes.mutex:
                    self._refresh_identity()
                    try:
                        yield self._entry_editor
                    finally:
                        self.identity.close()
        finally:
            self._queue.release()

    def _open_lock_file(self) -> fs.File:
        path = f"{self.home.data}/account.lock"
        try:
            return fs.File(path)
        except FileNotFoundError:
            with self._indexes.mutex:
                self.forget()  # The account may have been renamed or given up.
            self.require_present()  # Otherwise the file might be created below a mount point.
            if not fs.exists(self.home.data):
                raise self.home.damaged(f"{self.home.data} is missing") from None
            return fs.File.open_or_create(path)

    def _refresh_identity(self) -> None:
        try:
            self.identity.refresh()
        except BaseException:
            self.identity.close()
            self.forget()
            raise
