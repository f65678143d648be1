"""An account's indexes, and the weak/commit transactions that change them.

A change is made once its transaction is synced in the map log. It is then copied to the logs of
the mailboxes that it touches, and resolve() later syncs those and commits. An intact transaction
is always finished and never undone. Until then, readers apply it in memory.
"""

import logging
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from posixpath import basename, dirname
from typing import Any

from store import fs, header, names
from store.dbox.account import home_marker, identity
from store.dbox.account.group_sync import SYNC_DONE, SYNC_NEXT, Steps, postponing
from store.dbox.account.identity import Identity
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.map_index import Folder, MapIndex, MapOp, Operation
from store.dbox.volumes.home import INBOX_NUMBER, Home, folder_directory
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import AccountEntry, Progress
from store.dbox.volumes.roots import DATA
from store.errors import BusyError, DamagedError, NotFoundError, StoreError, UnavailableError
from store.index import log
from store.index.index import Index

COMMIT_EVERY = 64
_OPEN_BOXES = 4
_FOLDER_OPS = {MapOp.FOLDER, MapOp.RENAME, MapOp.DELETE, MapOp.SUBSCRIBE, MapOp.VALIDITY}
logger = logging.getLogger("store")


@dataclass
class Transaction:
    own: list[Operation] = field(default_factory=list)
    boxes: dict[int, list[Operation]] = field(default_factory=dict)
    may_be_logged: bool = False
    """Once this is set, whatever the transaction names must stay, even after an error."""

    def to_map(self, *operation: Any) -> None:
        self.own.append(operation)

    def to_box(self, folder: Folder, *operation: Any) -> None:
        self.boxes.setdefault(folder.number, []).append(operation)


def progress_of(index: MapIndex) -> Progress:
    return Progress(index.seq, index.next_uid, max(index.messages, 0), max(index.usage, 0))


class OpenAccount:
    """`map` and box() may be used only inside reading() or locked()."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.name = home.account
        self.roots = home.roots
        self.identity = Identity(home)
        self.has_written = False
        self._gate = threading.Lock()  # this process's queue for the account lock
        self._state = threading.RLock()
        self._ready: MailboxIndex | None = None  # it has been looked at since the lock was taken
        self._holder: int | None = None  # the thread that is inside locked()
        self._map: MapIndex | None = None
        self._boxes: dict[int, MailboxIndex] = {}

    @property
    def map(self) -> MapIndex:
        return self._map or self._refresh()

    def exists(self) -> bool:
        """An account that has lost its files still exists, and must not be started afresh."""
        if fs.exists(f"{self.home.map_index}.log"):
            return True
        self.roots.verify(reading=True)
        return self.roots.registry.knows(self.home.account) or self.home.has_files()

    def require_present(self) -> None:
        """Raise UnavailableError if a volume or a part of the account is away, or is replaced."""
        self.roots.verify(reading=True)
        with self._state:
            self.identity.verify()
            if self.identity.is_alt_part_missing:
                self.identity.require_own()

    def require_writable(self) -> None:
        """Raise unless the account is all there, and is this store's to change."""
        with self._state:
            self._refresh_identity()
            self.identity.close()
            self.identity.require_writable()

    def damaged(self, problem: object) -> DamagedError:
        account = self.home.account
        return DamagedError(f"{account}: {problem}; run 'lmtp-deliver rebuild {account}'")

    def forget(self) -> None:
        """Drop what is in memory, which an exception may have left half changed."""
        self._map, self._boxes = None, {}

    def _refresh(self) -> MapIndex:
        try:
            self._map = self._read_map()
        except BaseException as error:
            self.forget()
            if isinstance(error, DamagedError):
                self.require_present()
                raise self.damaged(error) from None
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
        elif self.exists():
            index = MapIndex(self.home.map_index, writable=not self.roots.read_only)
        else:
            raise NotFoundError(f"there is no account {self.home.account}")
        self.require_own_file(index.log.path, index.log.fields)
        self._compare_with_progress(index)
        return index

    def require_own_file(self, path: str, fields: header.Fields) -> None:
        """Raise if a file's header names another account. Those of version 1 name none."""
        if fields.get("account", self.identity.id) != self.identity.id:
            raise UnavailableError(
                f"{self.home.account}: {path} belongs to another account; move it out of the "
                "store, and put back any file that it has replaced"
            )

    def _compare_with_progress(self, index: MapIndex) -> None:
        reached = self.identity.progress.seq
        if index.seq < reached and not index.log.damage:
            index.log.damage = (
                f"{index.log.path} ends at transaction {index.seq} of {reached}, so it is damaged "
                "or comes from an older copy. If there are newer files, put them back instead"
            )
            index.read_log(all_synced=True)

    @contextmanager
    def peeking(self) -> Iterator[MapIndex]:
        """The map as it is now, durable or not. Nothing of it may be shown to a reader."""
        with self._state:
            yield self.map if self._holder else self._refresh()

    @contextmanager
    def reading(self) -> Iterator[MapIndex]:
        """Takes no lock that another process could hold."""
        with self._state:
            self._refresh()
            self._settle()
            yield self.map

    def record_progress(self) -> None:
        """For an account that has just been registered, and so has no transaction to do this."""
        with self.frozen() as index:
            if self.identity.entry and not (index.log.sealed or index.log.damage):
                self.identity.note_progress(progress_of(index))

    def _settle(self) -> None:
        """A UID that anyone has seen must survive a power cut, even if its writer has died."""
        if self.map.weak and not self.map.log.sealed:
            try:
                self.map.log.sync()
            except BaseException:
                self.forget()
                raise

    @contextmanager
    def account_lock(self, *, wait: bool = True) -> Iterator[None]:
        timeout = self.roots.options.lock_timeout if wait else 0
        if not self._gate.acquire(timeout=min(timeout, threading.TIMEOUT_MAX)):
            raise BusyError(f"{self.home.account} is busy; try again later")
        try:
            with self._open_lock_file() as file:
                file.lock(timeout)
                with self._state:
                    self._refresh_identity()
                    try:
                        yield
                    finally:
                        self.identity.close()
        finally:
            self._gate.release()

    def _open_lock_file(self) -> fs.File:
        path = f"{self.home.data}/account.lock"
        try:
            return fs.File(path)
        except FileNotFoundError:
            with self._state:
                self.forget()  # the account may have been renamed or given up
            self.require_present()  # or the file might be created below a mount point
            if not fs.exists(self.home.data):
                raise self.damaged(f"{self.home.data} is missing") from None
            return fs.File.open_or_create(path)

    def _refresh_identity(self) -> None:
        try:
            self.identity.refresh()
        except BaseException:
            self.identity.close()
            self.forget()
            raise

    @contextmanager
    def frozen(self) -> Iterator[MapIndex]:
        """As reading(), but under the account lock, so that all indexes show the same instant."""
        with self.account_lock(), self.reading() as index:
            self._compare_with_progress(index)
            yield index

    @contextmanager
    def locked(self, *, wait: bool = True) -> Iterator[MapIndex]:
        """Hold the account lock, with the map current and ready for a transaction. May be nested.

        A caller that will not wait has just verified the roots itself.
        """
        if self._holder == threading.get_ident():
            yield self.map
            return
        if wait:
            self.roots.verify()
        if not self._map and not self.exists():
            raise NotFoundError(f"there is no account {self.home.account}")
        with self.account_lock(wait=wait):
            if self._refresh().log.torn:
                for folder in list(self.map.folders.values()):
                    self.box(folder)  # one that has more than the map proves the tail damaged
            self._compare_with_progress(self.map)
            self.identity.claim()
            self._holder = threading.get_ident()
            try:
                self._make_appendable(self.map)
                yield self.map
            finally:
                self._holder = self._ready = None

    def _make_appendable(self, index: Index[Any]) -> None:
        if index.log.damage:
            self.forget()  # the right file may be copied over this one, which keeps its inode
            raise self.damaged(index.log.damage)
        if not index.log.appendable:
            try:
                if index.log.is_hard_linked:
                    self.identity.update()  # the entry is then shared with the other store too
                if tail := index.log.tail():
                    self.home.quarantine(f"{basename(index.log.path)}.tail", [tail])
                index.log.renew()
                index.refresh()
            except BaseException:
                self.forget()
                raise

    def create(
        self, replica_of: Folder | None = None, *, source: bytes = b"", wait: bool = True
    ) -> None:
        """Make the account, with its INBOX, unless it is there. `source` is for a backup."""
        if self._map or self.exists():
            return
        self.roots.verify()
        self.require_writable()
        parts = tuple(dict.fromkeys((DATA, self.home.index_role)))
        for role in parts:
            require_mounted(self.home, role)
        with self.roots.account_creation(shared=True):
            if not self.exists():  # a rename may have taken the name meanwhile
                self.home.make_directory(DATA, "storage")
            with self.account_lock(wait=wait):
                if not self.exists():
                    entry = AccountEntry(self.home.account, identity.new_id(), parts, source=source)
                    self._start_account(entry, replica_of)

    def _start_account(self, entry: AccountEntry, replica_of: Folder | None) -> None:
        """The entry comes last, or a crash would leave a known account that seems lost."""
        self.identity.id = entry.id
        for role in entry.parts:
            home_marker.write(self.home, role, entry.id)
        inbox = self.start_box(INBOX_NUMBER, names.INBOX, 1, replica_of)
        fields = {"id": secrets.token_bytes(8), "first": 0, "base": 0, "account": entry.id}
        first: list[object] = [(1, [inbox], {})] * 2  # twice, as in run()
        log.create(f"{self.home.map_index}.log", fields, [*first, (1, {})])
        self.roots.registry.write(entry, Progress())

    def free_folder_numbers(self) -> Iterator[int]:
        """A directory that a crash has left is passed over."""
        numbers = count(self.map.next_folder)
        return (n for n in numbers if not fs.exists(dirname(self.home.mailbox_index(n))))

    def start_box(
        self, number: int, name: str, seq: int, replica_of: Folder | None = None
    ) -> Operation:
        """Make a mailbox's empty log. It counts once transaction `seq` has the operation."""
        guid = replica_of.guid if replica_of else secrets.token_bytes(16)
        uidvalidity = replica_of.uidvalidity if replica_of else self.home.next_uidvalidity()
        self.home.make_directory(self.home.index_role, folder_directory(number))
        fields = {"id": guid, "first": seq, "base": seq, "name": name, "uidvalidity": uidvalidity}
        log.create(f"{self.home.mailbox_index(number)}.log", fields | {"account": self.identity.id})
        return (MapOp.FOLDER, number, guid, name, uidvalidity, bool(replica_of))

    def folder(self, name: str) -> Folder:
        if not (folder := self.map.named.get(name)):
            if self.map.log.damage:
                raise self.damaged(self.map.log.damage)
            raise NotFoundError(f"{self.home.account} has no mailbox {name!r}")
        return folder

    def current(self, folder: Folder) -> Folder:
        """The same mailbox as the map has it now."""
        now = self.map.folders.get(folder.number)
        if not now or now.guid != folder.guid:
            raise NotFoundError(f"the mailbox {folder.name!r} has been deleted or rebuilt")
        return now

    def box(self, folder: Folder) -> MailboxIndex:
        """The mailbox's index, with all that the map log holds for it."""
        box = self._boxes.pop(folder.number, None)
        try:
            if box and box.log.fields["id"] == folder.guid:
                box.refresh()
            else:
                path = self.home.mailbox_index(folder.number)
                box = MailboxIndex(path, writable=not self.roots.read_only)
            if box.seq != folder.touched or box.log.fields["id"] != folder.guid:
                self._catch_up(box, folder)
        except DamagedError as error:
            self._refresh()
            self.current(folder)
            self.require_present()
            raise self.damaged(error) from None
        self._boxes[folder.number] = box
        if len(self._boxes) > _OPEN_BOXES:
            del self._boxes[next(iter(self._boxes))]
        return box

    def _catch_up(self, box: MailboxIndex, folder: Folder) -> None:
        if box.log.fields["id"] != folder.guid:
            raise DamagedError(f"{box.log.path} belongs to another mailbox")
        while box.seq > folder.touched:  # a writer got in between, or the map log has lost its end
            self._refresh()
            if box.seq > (folder := self.current(folder)).touched:
                if not self.map.log.damage:
                    self.map.log.damage = f"{self.map.log.path} lacks transaction {box.seq}"
                    self.map.read_log(all_synced=True)
                return
            box.refresh()
        if box.seq < folder.committed:
            box.read_log(all_synced=True)
            box.log.damage = box.log.damage or f"{box.log.path} is cut short"
        self._settle()
        for seq, boxes in self.map.weak:
            if folder.number in boxes:
                box.apply(seq, boxes[folder.number])

    def writable_mailbox(self, folder: Folder) -> MailboxIndex:
        """Inside locked(): the mailbox's index, with every weak transaction in its log."""
        if (box := self._boxes.get(folder.number)) and box is self._ready:
            return box
        box = self.box(folder)
        if self.map.log.damage:
            raise self.damaged(self.map.log.damage)
        self._make_appendable(box)
        if box.logged < folder.touched:
            for seq, boxes in self.map.weak:
                if seq > box.logged and folder.number in boxes:
                    box.write(seq, boxes[folder.number])
        self._ready = box
        return box

    def run(self, transaction: Transaction) -> None:
        """Inside locked(): make the change, durably."""
        for _ in self.steps(transaction, in_company=False):
            pass

    def steps(self, transaction: Transaction, in_company: bool) -> Steps:
        """As run(), in lockstep with other accounts."""
        self._make_appendable(self.map)  # an earlier transaction may have left it sealed
        boxes = {n: self.writable_mailbox(self.map.folders[n]) for n in transaction.boxes}
        index, seq, start = self.map, self.map.seq + 1, self.map.log.end
        self.has_written = transaction.may_be_logged = True
        try:
            try:
                index.log.append((seq, transaction.own, transaction.boxes))
            except OSError:
                transaction.may_be_logged = False
                raise
            if in_company:
                index.log.start_sync()
            yield SYNC_NEXT
            with postponing() as failures:
                index.log.sync()  # from here, resolve() finishes it whatever happens
            if failures:
                index.log.cut(start)  # no reader may see it, though it may be on disk after a crash
            yield SYNC_DONE
            if failures:
                raise failures[0]
            index.apply(seq, transaction.own, transaction.boxes)
        except BaseException:
            self.forget()
            raise
        with self.best_effort():
            self.identity.note_progress(progress_of(index))
            if any(operation[0] in _FOLDER_OPS for operation in transaction.own):
                # Twice, or one bad byte would hide a whole mailbox or undo its UIDVALIDITY.
                index.log.append((seq, transaction.own, transaction.boxes))
            for number, box in boxes.items():
                box.write(seq, transaction.boxes[number])
            long_logs = index.wants_rotation() or any(
                map(MailboxIndex.wants_rotation, boxes.values())
            )
            if long_logs or len(index.weak) >= COMMIT_EVERY:
                self.resolve()

    @contextmanager
    def best_effort(self) -> Iterator[None]:
        """For steps that follow a durable transaction: a failure only leaves them for later."""
        try:
            yield
        except BaseException as error:
            with self._state:
                self.forget()
            if not isinstance(error, OSError | StoreError):
                raise
            logger.warning("%s: left for later: %s", self.home.account, error)

    def resolve(self) -> None:
        """Inside locked(), with the map log synced: commit all that is weak; rotate long logs."""
        index = self.map
        if not index.weak:
            return
        try:
            counts = {}
            for folder in index.weak_folders():
                box = self.writable_mailbox(folder)
                counts[folder.number] = box.counts
                box.log.sync()
                if box.wants_rotation():
                    box.rotate()
            index.log.append((index.seq, counts))  # if a crash drops this, the work is repeated
            index.note_commit(counts)
            if index.wants_rotation():
                index.rotate()
        except BaseException:
            self.forget()
            raise
