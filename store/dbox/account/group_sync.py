"""Take several accounts through their steps side by side.

Steps are generators that yield before and after each sync. What lies between those two yields does
nothing but sync, and keeps its error for later, so it may run in any thread.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

SYNC_NEXT, SYNC_DONE = "sync next", "sync done"
Steps: TypeAlias = Generator[str, None, None]
_SLOW = 0.003  # on a disk that is faster, a thread costs more than it saves


@contextmanager
def postponing() -> Iterator[list[Exception]]:
    caught: list[Exception] = []
    try:
        yield caught
    except Exception as error:
        caught.append(error)


def sync_all(syncs: Sequence[Callable[[], object]]) -> None:
    """One after another while that is quick, and else all at once, so that they share flushes."""
    threads = []
    slow = False
    try:
        for sync in syncs:
            if slow and (thread := _started(sync)):
                threads.append(thread)
            else:
                started = time.monotonic()
                sync()
                slow = time.monotonic() - started > _SLOW
    finally:
        for thread in threads:
            thread.join()


def _started(action: Callable[[], object]) -> threading.Thread | None:
    try:
        (thread := threading.Thread(target=action)).start()
    except RuntimeError:  # there are no more to be had
        return None
    return thread
