"""Wake the connections that are in IDLE when their account changes, in whichever process."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from store import Account, StoreError

_POLL_SECONDS = 0.2


class Watcher:
    """Polls accounts for changes, at one stat() for each account. Use it from one event loop."""

    def __init__(self) -> None:
        # For each future: its account, and the stamp that the account had when the watch began.
        self._watches: dict[asyncio.Future[None], tuple[Account, object]] = {}
        self._timer: asyncio.TimerHandle | None = None

    @contextmanager
    def watch(self, account: Account) -> Iterator[asyncio.Future[None]]:
        """Give a future that is resolved if the account changes during the block."""
        loop = asyncio.get_running_loop()
        changed = loop.create_future()
        self._watches[changed] = (account, _stamp(account))
        if not self._timer:
            self._timer = loop.call_later(_POLL_SECONDS, self._poll)
        try:
            yield changed
        finally:
            del self._watches[changed]

    def _poll(self) -> None:
        stamps: dict[str, object] = {}
        for changed, (account, old_stamp) in self._watches.items():
            if account.name not in stamps:
                stamps[account.name] = _stamp(account)
            if stamps[account.name] != old_stamp and not changed.done():
                changed.set_result(None)
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(_POLL_SECONDS, self._poll) if self._watches else None


def _stamp(account: Account) -> object:
    try:
        return account.stamp()
    except (OSError, StoreError):
        return None
