"""A mailbox's cache: named fields by UID, and the decisions on which fields are worth keeping.

A field is cached from when it is first asked for. At first it is *temporary*, and kept only for
recent messages. Once it is asked of an old message it is *permanent*, and kept for all.

An unreadable, damaged or busy cache file is not an error. The caller just gets a cache miss.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from posixpath import dirname
from typing import Any, NamedTuple

from store import fs, header
from store.errors import DamagedError, StoreError
from store.index.cachefile import CacheFile

DAY = 86400
_RECENT_FOR = 7 * DAY
_DROP_UNUSED_AFTER = 30 * DAY
MAX_VALUE = 64 << 10
MAX_FIELDS = 100
MAX_NAME = 64
DERIVED = ":"
"""The prefix of field names that our code chooses. MAX_FIELDS limits only those of clients."""
_DECISIONS_UID = 0
"""The decisions are stored like a message's fields, under a UID that no message has."""
Entry = tuple[int, dict[str, Any]]


class Decision(NamedTuple):
    """Says that a field is cached, and for which messages. The order is the format on disk."""

    last_used: int
    permanent: bool


class Cache:
    """The cache of one mailbox, which `owner` identifies. Threads may share it."""

    def __init__(self, path: str, owner: bytes, *, writable: bool) -> None:
        self._path = path
        self._owner = owner
        self._writable = writable
        self._file: CacheFile | None = None
        self._decisions: dict[str, Decision] = {}
        self._lock = threading.Lock()

    def _close_after(self, error: Exception) -> None:
        """Let go of the file after an error, and delete the file if it is damaged."""
        self._file = None
        if self._writable and isinstance(error, DamagedError):
            fs.discard(self._path)

    def _open(self) -> CacheFile:
        if not self._file:
            file = fs.File.for_append(self._path) if self._writable else fs.File(self._path)
            self._file = CacheFile(file, self._owner)
            stored = self._file.read(_DECISIONS_UID)
            self._decisions = {name: Decision(*value) for name, value in stored.items()}
        return self._file

    def get(self, uid: int, fields: Iterable[str], received: int) -> dict[str, Any]:
        """Return all cached fields of a message, and note that `fields` are in use.

        `received` is when the message arrived, which decides whether those fields become permanent.
        """
        with self._lock:
            try:
                values = self._open().read(uid)
            except (OSError, StoreError) as error:
                values = {}
                self._close_after(error)
        now = int(time.time())
        is_old = received < now - _RECENT_FOR
        revised = {}
        for name in fields:
            if decision := self._revised_decision(name, now, is_old):
                revised[name] = decision
        if revised:
            self._append(_DECISIONS_UID, revised)
            # The dict is replaced and not updated, since wanted() iterates it without the lock.
            self._decisions = self._decisions | revised
        return values

    def _revised_decision(self, name: str, now: int, permanent: bool) -> Decision | None:
        """Return the decision to store for a field that was just used, or None for no change."""
        old = self._decisions.get(name)
        if not old:
            has_room = len(self._decisions) < MAX_FIELDS or name.startswith(DERIVED)
            return Decision(now, permanent) if has_room and len(name) <= MAX_NAME else None
        becomes_permanent = permanent and not old.permanent
        if becomes_permanent or old.last_used < now - DAY:
            return Decision(now, old.permanent or permanent)
        return None

    def wanted(self, received: int) -> set[str]:
        """Return the fields worth caching for a message of this age, while it is open anyway."""
        recent = received >= time.time() - _RECENT_FOR
        return {name for name, decision in self._decisions.items() if recent or decision.permanent}

    def add(self, uid: int, values: dict[str, Any]) -> None:
        """Cache fields of a message, except those that nobody has asked for or are too large."""
        kept = {
            name: value
            for name, value in values.items()
            if name in self._decisions and _is_small(value)
        }
        if kept:
            self._append(uid, kept)

    def _append(self, uid: int, entry: dict[str, Any]) -> None:
        """Append an entry, or drop it if another writer has the file's lock."""
        if not self._writable:
            return
        with self._lock:
            try:
                cache_file = self._open_for_append()
                if cache_file.file.try_lock():
                    try:
                        cache_file.append(uid, entry)
                    finally:
                        cache_file.file.unlock()
            except (OSError, StoreError) as error:
                self._close_after(error)

    def _open_for_append(self) -> CacheFile:
        """Return the file that the path leads to now. Ours may have been removed or replaced."""
        status = fs.stat(self._path)
        if not status:
            self._replace(())
        elif self._file and not fs.same_file(status, self._file.file.stat()):
            self._file = None
        return self._open()

    def _replace(self, entries: Iterable[Entry]) -> None:
        """Put a new file in place, with the decisions and these entries."""
        self._file = None
        new = CacheFile.create(dirname(self._path), self._owner)
        try:
            for uid, entry in chain([(_DECISIONS_UID, self._decisions)], entries):
                new.append(uid, entry)
            fs.rename(new.file.path, self._path)
        finally:
            fs.discard(new.file.path)

    def compact(self, received: Callable[[int], int | None]) -> None:
        """Rewrite the file without expunged messages and fields that are no longer wanted.

        `received` returns when the message with a UID arrived, or None if it is gone.
        """
        try:
            with self._lock:
                self._compact(received)
        except (OSError, StoreError):
            # Nothing of an expunged message may stay, so the whole file goes instead.
            fs.unlink(self._path)

    def _compact(self, received: Callable[[int], int | None]) -> None:
        # The file is rewritten even if nothing seems to change, since it may hold entries that
        # no link leads to.
        old = self._open()
        cutoff = time.time() - _DROP_UNUSED_AFTER
        self._decisions = {
            name: decision
            for name, decision in self._decisions.items()
            if decision.last_used >= cutoff
        }
        entries = self._still_wanted(old, received)
        if first := next(entries, None):
            self._replace(chain([first], entries))
        else:
            fs.unlink(self._path)

    def _still_wanted(
        self, old: CacheFile, received: Callable[[int], int | None]
    ) -> Iterator[Entry]:
        for uid in old.uids():
            if uid == _DECISIONS_UID:
                continue
            received_at = received(uid)
            names = () if received_at is None else self.wanted(received_at)
            values = {name: value for name, value in old.read(uid).items() if name in names}
            if values:
                yield uid, values


def _is_small(value: object) -> bool:
    return len(header.pack(value)) <= MAX_VALUE
