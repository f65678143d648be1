"""Run each of several tasks in a process of its own, a few at a time.

Threads would share one core. A worker may be killed at any moment, since an import survives that.
"""

import ctypes
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

from lmtp_deliver.transfer.report import Advance

T = TypeVar("T")

_PR_SET_PDEATHSIG = 1


class _Progressed(NamedTuple):
    messages: int


class _Printed(NamedTuple):
    text: str


class _Finished(NamedTuple):
    result: Any


def run_all(
    tasks: Sequence[Callable[[Advance], T]], at_once: int, advance: Advance
) -> list[T | None]:
    """Return each task's result, or None if its process died. No store may be open yet."""
    results: list[T | None] = [None] * len(tasks)
    waiting = deque(enumerate(tasks))
    running: dict[Any, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                number, task = waiting.popleft()
                pipe, process = _start(task)
                running[pipe] = (number, process)
            for ready in wait(list(running)):
                number, process = running[ready]
                event = _receive(ready)
                if isinstance(event, _Progressed):
                    advance(event.messages)
                elif isinstance(event, _Printed):
                    sys.stderr.write(event.text)
                else:
                    results[number] = event and event.result
                    process.join()
                    del running[ready]
    finally:  # After Ctrl-C.
        for _, process in running.values():
            process.kill()
            process.join()
    return results


def _receive(pipe: Any) -> _Progressed | _Printed | _Finished | None:
    try:
        event: _Progressed | _Printed | _Finished = pipe.recv()
        return event
    except (EOFError, OSError):
        return None


def _start(task: Callable[[Advance], object]) -> tuple[Connection, BaseProcess]:
    forking = multiprocessing.get_context("fork")
    reading_end, writing_end = forking.Pipe(duplex=False)
    with writing_end:
        process = forking.Process(target=_work, args=(task, writing_end, os.getpid()))
        process.start()
    return reading_end, process


def _work(task: Callable[[Advance], object], pipe: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A worker that outlived a killed command would keep the next run out of its account.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    relay = _Relay(pipe)
    sys.stderr = relay
    relay.send(_Finished(task(lambda messages: relay.send(_Progressed(messages)))))


class _Relay(io.StringIO):
    """A worker's standard error. The parent prints it, so that it goes above the progress bar."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe
        self._lock = threading.Lock()  # The thread that saves may log a warning.

    def send(self, event: _Progressed | _Printed | _Finished) -> None:
        with self._lock:
            self._pipe.send(event)

    def write(self, text: str) -> int:
        super().write(text[:0])  # This raises for bytes, by which click knows a stream of text.
        self.send(_Printed(text))
        return len(text)
