"""Group commit: the small messages that end while the disk is busy are then saved together.

That takes fewer syncs and thread switches than a thread for each. No message waits for company.
"""

import asyncio
import threading
from collections import deque
from contextlib import suppress
from itertools import islice
from queue import SimpleQueue

from lmtp_deliver.delivery.deliver import Delivery, Results
from lmtp_deliver.runtime import logs

_MOST_IN_A_BATCH = 32
_AT_ONCE, _MOST_AT_ONCE = 2, 64
_PATIENCE = 0.02  # a batch that takes longer may be waiting for a lock, so another is started
_Batch = dict[Delivery, bytes]


class GroupCommit:
    """For use from one event loop."""

    def __init__(self) -> None:
        self._waiting: _Batch = {}
        self._futures: dict[Delivery, asyncio.Future[Results]] = {}
        self._batches: SimpleQueue[_Batch] = SimpleQueue()
        self._answers: deque[tuple[Delivery, Results]] = deque()
        self._running = self._threads = 0
        self._has_moved = True
        self._timer: asyncio.TimerHandle | None = None

    def finish(self, delivery: Delivery, last: bytes) -> asyncio.Future[Results]:
        self._loop = asyncio.get_running_loop()
        self._waiting[delivery] = last
        self._futures[delivery] = future = self._loop.create_future()
        self._start(_AT_ONCE)
        return future

    def _start(self, limit: int) -> None:
        if self._waiting and self._running < limit and self._has_thread():
            self._running += 1
            first = list(islice(self._waiting, _MOST_IN_A_BATCH))
            self._batches.put({each: self._waiting.pop(each) for each in first})
        if not self._timer and (self._waiting or len(self._futures) > self._running):
            self._timer = self._loop.call_later(_PATIENCE, self._lose_patience)

    def _has_thread(self) -> bool:
        if self._running == self._threads:
            with suppress(RuntimeError):  # the timer tries again
                threading.Thread(target=self._work, daemon=True).start()
                self._threads += 1
        return self._running < self._threads

    def _lose_patience(self) -> None:
        self._timer = None
        self._answer()
        stalled, self._has_moved = not self._has_moved, False
        self._start(_MOST_AT_ONCE if stalled else _AT_ONCE)

    def _work(self) -> None:
        while True:
            batch = self._batches.get()
            try:
                Delivery.finish_all(batch, lambda *answer: self._answers.append(answer))
            except Exception as error:
                logs.bug(error)
            self._loop.call_soon_threadsafe(self._done, batch)

    def _done(self, batch: _Batch) -> None:
        self._running -= 1
        self._has_moved = True
        self._answer()
        for lost in filter(None, (self._futures.pop(each, None) for each in batch)):
            if not lost.done():
                lost.set_exception(RuntimeError("a delivery was left without a result"))
        self._start(self._running + 1)

    def _answer(self) -> None:
        """When a batch ends, and by the timer for one that is kept waiting for a lock."""
        while self._answers:
            delivery, results = self._answers.popleft()
            if not (future := self._futures.pop(delivery)).done():
                future.set_result(results)
