"""A pool of connections to PostgreSQL.

Every failure is raised as UnavailableError, with a message that reveals no secret.
"""

import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from store.attachments.objects.circuit import Circuit, TransientError
from store.errors import UnavailableError

T = TypeVar("T")
_MAX_CONNECTIONS = 4  # For each process. That is enough, since a transaction takes milliseconds.
_SERVER_TIMEOUT_FACTOR = 2  # The server's timeouts are this many times our own.
# What each part of a URL looks like unless a piece of the password has ended up in it.
_PART_PATTERNS = {"user": r"[^:=]*", "host": r"[^=]*", "port": r"[\d,]*", "dbname": r"[^=]*"}
_SETUP = """
    SELECT set_config('statement_timeout', %(ms)s, false),
           set_config('idle_in_transaction_session_timeout', %(ms)s, false),
           set_config('tcp_keepalives_idle', '30', false),  -- a dead node may hold its own lock
           set_config('tcp_keepalives_interval', '5', false),
           set_config('default_transaction_isolation', 'read committed', false),
           CASE current_setting('synchronous_commit')
               WHEN 'off' THEN set_config('synchronous_commit', 'on', false) END
"""


class Connection(psycopg.Connection[Any]):
    """A connection that stops waiting for the server after `client_timeout` seconds.

    The server's own timeouts are of no use when it is the server that hangs.
    """

    client_timeout: float | None = None

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        """Wait for the server as psycopg does, but with our timeout as the default."""
        return super().wait(gen, interval, timeout or self.client_timeout)


def _is_well_formed(url: str) -> bool:
    """Return whether a URL can be given to libpq without the password showing in an error.

    libpq quotes a URL that it cannot parse, and any password that it has taken for another part.
    """
    try:
        parts = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        return False
    for name, pattern in _PART_PATTERNS.items():
        if not re.fullmatch(pattern, str(parts.get(name, ""))):
            return False
    # libpq takes any @ for the end of the user, even one in a password parameter.
    return not re.search(r"[?&]\w*password=.*@", url)


def _describe(error: psycopg.Error) -> str:
    text = str(error).strip().partition("\n")[0] or "it does not answer"
    return f"the ledger cannot be used: {text}"


class Database:
    """Runs work on the ledger's database, with retries. Threads may share it."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url = url
        self._timeout = timeout
        self.circuit = Circuit(timeout)
        self._idle: list[Connection] = []
        self._slots = threading.Semaphore(_MAX_CONNECTIONS)

    def _connect(self) -> Connection:
        if not _is_well_formed(self._url):
            raise UnavailableError(
                "the ledger cannot be used: its URL is malformed; percent-encode the password"
            )
        connection = Connection.connect(
            self._url,
            autocommit=True,
            connect_timeout=math.ceil(self._timeout),
            fallback_application_name="lmtp-deliver",
        )
        connection.client_timeout = self._timeout
        server_timeout_ms = math.ceil(_SERVER_TIMEOUT_FACTOR * 1000 * self._timeout)
        try:
            connection.execute(_SETUP, {"ms": str(server_timeout_ms)})
        except BaseException:
            connection.close()
            raise
        return connection

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        """Lend a connection from the pool.

        After any error the connection is closed, which undoes its transaction and drops its locks.
        """
        if not self._slots.acquire(timeout=self._timeout):
            raise TransientError("the ledger is too slow")
        connection = None
        try:
            with suppress(IndexError):
                connection = self._idle.pop()
            if connection is None:
                connection = self._connect()
            yield connection
            self._idle.append(connection)
            connection = None
        except psycopg.Error as error:
            self.close()  # The idle connections have probably gone stale too.
            raise TransientError(_describe(error)) from None
        finally:
            self._slots.release()
            if connection:
                connection.close()

    def session(self, work: Callable[[Connection], T]) -> T:
        """Call `work` with a connection on which each statement commits by itself.

        After a failure `work` may be called again, so it must be safe to repeat.
        """

        def attempt() -> T:
            with self._connection() as connection:
                return work(connection)

        return self.circuit.call(attempt)

    def transaction(self, work: Callable[[Connection], T]) -> T:
        """Call `work` in a transaction. It may be called again, but takes effect at most once."""
        return self.session(partial(self._transact, work))

    def _transact(self, work: Callable[[Connection], T], connection: Connection) -> T:
        connection.execute("BEGIN")
        result = work(connection)
        try:
            connection.execute("COMMIT")
        except psycopg.Error as error:
            # The transaction may have committed, so this must not be a TransientError.
            raise UnavailableError(_describe(error)) from None
        return result

    def close(self) -> None:
        """Close the idle connections. The next request opens a new one."""
        with suppress(IndexError):
            while True:
                self._idle.pop().close()
