"""A worker process: an event loop for its connections, and threads for the disk."""

import asyncio
import ctypes
import gc
import signal
import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import uvloop

from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.runtime import logs
from lmtp_deliver.runtime.metrics import Counters
from lmtp_deliver.server.children import RETIRE, TLS_CONNECTION
from lmtp_deliver.server.protocols import Connect, Connection, Start
from lmtp_deliver.settings import Settings

_RETIRING_SECONDS = 60  # how long old settings may outlive a reload
_THREADS = 32  # started only as needed; most of their time is spent waiting for the disk


def run(
    start: Start,
    settings: Settings,
    tls: ssl.SSLContext | None,
    counters: Counters,
    channel: socket.socket,
) -> None:
    """Serve the connections that arrive on the channel."""
    _keep_freed_memory()
    gc.freeze()  # the collector need not go through all that was imported
    backend = Backend(settings)
    uvloop.run(_Worker(start(backend, tls, counters), counters, channel).serve(backend.close))


def _keep_freed_memory() -> None:
    """glibc gives each large buffer back to the kernel, and faulting it in again is slow."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        for option, value in (
            (trim_threshold, 16 << 20),
            (mmap_threshold, 4 << 20),
            (arena_max, 1),
        ):
            mallopt(option, value)


class _Worker:
    def __init__(self, connect: Connect, counters: Counters, channel: socket.socket) -> None:
        self._connect = connect
        self._counters = counters
        self._channel = channel
        self._retired = False
        self._connections: dict[Connection, asyncio.Task[None]] = {}
        self._stop = asyncio.Event()

    async def serve(self, close: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_THREADS))
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        self._channel.setblocking(False)
        loop.add_reader(self._channel, self._receive)
        await self._stop.wait()
        loop.remove_reader(self._channel)
        for connection in self._connections:
            connection.stop()
        await asyncio.gather(*self._connections.values())
        await loop.run_in_executor(None, close)

    def _receive(self) -> None:
        try:
            message, descriptors, _, _ = socket.recv_fds(self._channel, 1, 1)
        except BlockingIOError:
            return
        if not message:
            self._stop.set()
        elif message == RETIRE:
            self._retired = True
            asyncio.get_running_loop().call_later(_RETIRING_SECONDS, self._stop.set)
            self._stop_if_spent()
        elif not descriptors:  # we have none left, so the kernel has closed it
            self._counters.add("closed")
        else:
            new = self._connect(message == TLS_CONNECTION)
            self._connections[new] = asyncio.create_task(self._attend(new, descriptors[0]))

    async def _attend(self, connection: Connection, descriptor: int) -> None:
        client = socket.socket(fileno=descriptor)
        try:
            await connection.serve(client)
        except Exception as error:
            client.close()
            if not isinstance(error, OSError):
                logs.bug(error)
        del self._connections[connection]
        self._counters.add("closed")
        self._stop_if_spent()

    def _stop_if_spent(self) -> None:
        if self._retired and not self._connections:
            self._stop.set()
