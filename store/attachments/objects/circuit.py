"""A circuit breaker with bounded retries.

While a service is down, one caller at a time probes it. The others wait briefly, and then fail.
"""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from store.errors import UnavailableError

T = TypeVar("T")
# All times are in seconds.
_RETRY_PAUSES = (0.0, 0.3)  # The first failure is often just a connection that has gone stale.
_WAIT_FOR_PROBE = 1
_RECENT = 30


class TransientError(UnavailableError):
    """A request has failed, but trying it again is safe and may help."""


class _Failure(NamedTuple):
    message: str
    time: float


class Circuit:
    """Guards the requests to one service. Threads may share it."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._failure: _Failure | None = None
        """Set when a request has used up its retries, and cleared by the next success."""
        self._probe_lock = threading.Lock()

    def require_no_recent_failure(self) -> None:
        """Raise if the service was down a moment ago. This is for work that is not worth a wait."""
        failure = self._failure
        if failure and time.monotonic() - failure.time < _RECENT:
            raise UnavailableError(failure.message)

    def call(self, action: Callable[[], T]) -> T:
        """Call an action, retry it after TransientError, and at last raise UnavailableError."""
        if failure := self._failure:
            if not self._probe_lock.acquire(timeout=_WAIT_FOR_PROBE):
                raise UnavailableError(failure.message)
            try:
                # If the probe that we waited for has succeeded, we go on without the lock.
                if self._failure:
                    return self._call_with_retries(action)
            finally:
                self._probe_lock.release()
        return self._call_with_retries(action)

    def _call_with_retries(self, action: Callable[[], T]) -> T:
        pauses = list(_RETRY_PAUSES)
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                result = action()
                self._failure = None
                return result
            except TransientError as error:
                if not pauses or time.monotonic() + pauses[0] >= deadline:
                    self._failure = _Failure(str(error), time.monotonic())
                    raise UnavailableError(str(error)) from None
            time.sleep(pauses.pop(0))
