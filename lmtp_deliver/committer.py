"""Group commit: the small messages that end while the disk is busy are then saved together.

That takes fewer syncs and thread switches than a thread for each. No message waits for company.
"""

import asyncio
import threading
from queue import SimpleQueue

from lmtp_deliver.delivery import Delivery
from store import Saved

_MOST_IN_A_BATCH = 32
_AT_ONCE, _MOST_AT_ONCE = 2, 16
_PATIENCE = 0.02  # a batch that takes longer may be waiting for a lock, so another is started
_Results = list[Saved | Exception]
_Batch = list[tuple[Delivery, bytes, "asyncio.Future[_Results]"]]


class Committer:
    """For use from one event loop."""

    def __init__(self) -> None:
        self._waiting: _Batch = []
        self._batches: SimpleQueue[_Batch] = SimpleQueue()
        self._running = self._threads = 0
        self._timer: asyncio.TimerHandle | None = None

    def finish(self, delivery: Delivery, last: bytes) -> "asyncio.Future[_Results]":
        self._loop = asyncio.get_running_loop()
        self._waiting.append((delivery, last, future := self._loop.create_future()))
        self._start(_AT_ONCE)
        return future

    def _start(self, limit: int) -> None:
        if self._waiting and self._running < limit:
            if self._running == self._threads:
                threading.Thread(target=self._work, daemon=True).start()
                self._threads += 1
            self._running += 1
            self._batches.put(self._waiting[:_MOST_IN_A_BATCH])
            del self._waiting[:_MOST_IN_A_BATCH]
            if self._timer:
                self._timer.cancel()
                self._timer = None
        if self._waiting and not self._timer:
            self._timer = self._loop.call_later(_PATIENCE, self._lose_patience)

    def _lose_patience(self) -> None:
        self._timer = None
        self._start(_MOST_AT_ONCE)

    def _work(self) -> None:
        while True:
            batch = self._batches.get()
            try:
                results: list[_Results] | Exception = Delivery.finish_all([x[:2] for x in batch])
            except Exception as error:
                results = error
            self._loop.call_soon_threadsafe(self._done, batch, results)

    def _done(self, batch: _Batch, results: list[_Results] | Exception) -> None:
        self._running -= 1
        self._start(self._running + 1)
        for number, (_, _, future) in enumerate(batch):
            if isinstance(results, Exception):
                future.set_exception(results)
            else:
                future.set_result(results[number])
