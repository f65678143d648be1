"""What a worker needs of LMTP and of IMAP. IMAP is imported only when it is turned on."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Protocol, TypeAlias

from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.delivery.group_commit import GroupCommit
from lmtp_deliver.lmtp import protocol
from lmtp_deliver.lmtp.handler import Handler
from lmtp_deliver.lmtp.receiver import Shared
from lmtp_deliver.runtime.metrics import Counters

_SAVERS = 32


class Connection(Protocol):
    async def serve(self, client: socket.socket) -> None:
        """Until it is closed. Raises OSError if it cannot begin."""

    def stop(self) -> None: ...


Connect: TypeAlias = Callable[[bool], Connection]
"""Its argument says whether the client begins with TLS."""
Start: TypeAlias = Callable[[Backend, ssl.SSLContext | None, Counters], Connect]


class _Lmtp:
    def __init__(self, shared: Shared, tls: ssl.SSLContext | None) -> None:
        self._closed = asyncio.Event()
        self._grace = shared.backend.settings.lmtp.drain_timeout
        self._protocol = protocol.Connection(Handler(shared), tls, self._closed.set)

    async def serve(self, client: socket.socket) -> None:
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self._protocol, client)
        await self._closed.wait()

    def stop(self) -> None:
        self._protocol.stop(self._grace)


def _lmtp(backend: Backend, tls: ssl.SSLContext | None, counters: Counters) -> Connect:
    shared = Shared(
        backend, GroupCommit(), counters, ThreadPoolExecutor(_SAVERS), ThreadPoolExecutor(_SAVERS)
    )
    return lambda _: _Lmtp(shared, tls)


def load(name: str) -> Start:
    """Call it while root: the service user may be unable to read the code."""
    if name == "lmtp":
        return _lmtp
    from lmtp_deliver.imap import connection

    return lambda *given: partial(connection.Connection, connection.Shared(*given))
