"""The accounts that a process keeps open: as many as its descriptor limit allows."""

import logging
import resource
import threading
from collections.abc import Iterator

from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes.find_homes import find_homes
from store.dbox.volumes.home import Home
from store.dbox.volumes.roots import Roots
from store.errors import InvalidError, StoreError

_DESCRIPTORS_PER_ACCOUNT = 8  # An account needs two to four. The rest are left for connections.
_MAX_OPEN = 512


class OpenAccounts:
    """A cache of OpenAccount objects, which drops the one that was used longest ago.

    One that is dropped while in use is still safe, since the account lock is a file lock.
    """

    def __init__(self, roots: Roots) -> None:
        self.roots = roots
        self._open: dict[str, OpenAccount] = {}
        self._lock = threading.Lock()
        self._is_closed = False
        self._limit = _MAX_OPEN
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if descriptors > 0:
            self._limit = min(descriptors // _DESCRIPTORS_PER_ACCOUNT, _MAX_OPEN)

    def get(self, name: str) -> OpenAccount:
        """Return the account with this name, whether or not it exists."""
        with self._lock:
            if self._is_closed:
                raise InvalidError(f"the store in {self.roots.data} has been closed")
            account = self._open.pop(name, None) or OpenAccount(Home(self.roots, name))
            self._open[name] = account
            if len(self._open) > self._limit:
                del self._open[next(iter(self._open))]
        return account

    def all(self) -> Iterator[OpenAccount]:
        """Yield every account that is known or has files, whether or not it can be used."""
        self.roots.verify(reading=True)
        names = {name for name in find_homes(self.roots).values() if name}
        names.update(self.roots.registry.accounts())
        return filter(_may_exist, map(self.get, sorted(names)))

    def close(self) -> None:
        """Commit what this process has left weak, and close all files."""
        with self._lock:
            accounts = list(self._open.values())
            self._open = {}
            self._is_closed = True
        for account in accounts:
            try:
                account.commit_own_transactions()
            except (OSError, StoreError) as error:  # Nothing is lost: the next writer resolves.
                logging.getLogger("store").warning("%s: left for later: %s", account.name, error)
            account.forget()
        self.roots.close()


def _may_exist(account: OpenAccount) -> bool:
    try:
        return account.exists()
    except OSError:  # Whoever uses the account meets the error again, and can name the account.
        return True
