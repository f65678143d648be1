"""The accounts that a process keeps open: as many as its descriptor limit allows."""

import logging
import resource
import threading
from collections.abc import Iterator

from store.dbox.account.open_account import OpenAccount
from store.dbox.volumes.home import Home, homes
from store.dbox.volumes.roots import Roots
from store.errors import InvalidError, StoreError

_DESCRIPTORS_EACH = 8  # an account needs two to four, and connections need theirs
_MOST = 512


def _may_exist(account: OpenAccount) -> bool:
    try:
        return account.exists()
    except OSError:  # whoever uses it meets the error again, and can name the account
        return True


class OpenAccounts:
    """One that is dropped while in use is still safe: the account lock is a file lock."""

    def __init__(self, roots: Roots) -> None:
        self.roots = roots
        self._open: dict[str, OpenAccount] = {}
        self._lock = threading.Lock()
        self._closed = False
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._limit = min(descriptors // _DESCRIPTORS_EACH, _MOST) if descriptors > 0 else _MOST

    def get(self, name: str) -> OpenAccount:
        with self._lock:
            if self._closed:
                raise InvalidError(f"the store in {self.roots.data} has been closed")
            account = self._open.pop(name, None) or OpenAccount(Home(self.roots, name))
            self._open[name] = account
            if len(self._open) > self._limit:
                del self._open[next(iter(self._open))]
        return account

    def all(self) -> Iterator[OpenAccount]:
        """Every account that is known or has files, whether or not it can be used."""
        self.roots.verify(reading=True)
        names = {*filter(None, homes(self.roots).values()), *self.roots.registry.accounts()}
        return filter(_may_exist, map(self.get, sorted(names)))

    def close(self) -> None:
        with self._lock:
            accounts, self._open, self._closed = self._open, {}, True
        for name, account in accounts.items():
            try:
                if account.has_written:
                    with account.locked(), account.reading():
                        account.resolve()
            except (OSError, StoreError) as error:  # nothing is lost: the next writer resolves
                logging.getLogger("store").warning("%s: left for later: %s", name, error)
            account.forget()
        self.roots.close()
