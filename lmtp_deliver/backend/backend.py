"""The store and the user directory of one process. LMTP, IMAP and `deliver` all work through it."""

import logging
import threading

from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.errors import describe
from lmtp_deliver.runtime import logs
from lmtp_deliver.settings import Settings
from lmtp_deliver.users.directory import AcceptEveryone, UserDirectory
from lmtp_deliver.users.file.lookup import UsersFile
from store import Store


def open_directory(settings: Settings) -> UserDirectory:
    """Return the user directory that the settings name. Nothing is read until it is asked."""
    if settings.users.file:
        return UsersFile(settings.users.file, settings.quota.default)
    return AcceptEveryone(settings.quota.default)


class Backend:
    """Holds a process's settings, user directory and store. Safe between threads."""

    def __init__(self, settings: Settings, *, create: bool = False) -> None:
        self.settings = settings
        self.users = open_directory(settings)
        self._create = create
        self._store: Store | None = None
        self._opening = threading.Lock()

    @property
    def store(self) -> Store:
        """The store. It is opened on first use, so that a volume which is away only defers mail."""
        with self._opening:
            if not self._store:
                self._store = open_store(self.settings, create=self._create)
            return self._store

    def close(self) -> None:
        """Close the store. A failure is only logged, since all saved mail is durable already."""
        try:
            if self._store:
                self._store.close()
        except Exception as error:
            logs.event("cannot close the store", logging.WARNING, cause=describe(error))
