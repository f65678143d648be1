"""A worker process: an event loop for its connections, and threads for the disk."""

import asyncio
import ctypes
import gc
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import uvloop

from lmtp_deliver.committer import Committer
from lmtp_deliver.delivery import Agent
from lmtp_deliver.lmtp.handler import Handler
from lmtp_deliver.lmtp.protocol import Connection
from lmtp_deliver.lmtp.receipt import Shared
from lmtp_deliver.metrics import Counters
from lmtp_deliver.server.children import RETIRE
from lmtp_deliver.settings import Settings

_RETIRING_SECONDS = 60  # how long old settings may outlive a reload
_THREADS = 32  # started only as needed; most of their time is spent waiting for the disk


def run(
    settings: Settings, tls: ssl.SSLContext | None, counters: Counters, channel: socket.socket
) -> None:
    """Serve the connections that arrive on the channel."""
    _keep_freed_memory()
    gc.freeze()  # the collector need not go through all that was imported
    uvloop.run(_Worker(Shared(Agent(settings), Committer(), counters), tls, channel).serve())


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
    def __init__(self, shared: Shared, tls: ssl.SSLContext | None, channel: socket.socket) -> None:
        self._shared = shared
        self._agent = shared.agent
        self._tls = tls
        self._channel = channel
        self._retired = False
        self._connections: set[Connection] = set()
        self._starting: set[asyncio.Task[None]] = set()
        self._stop = asyncio.Event()
        self._empty = asyncio.Event()

    async def serve(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_THREADS))
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        self._channel.setblocking(False)
        loop.add_reader(self._channel, self._receive)
        await self._stop.wait()
        loop.remove_reader(self._channel)
        for connection in self._connections:
            connection.stop(self._agent.settings.lmtp.drain_timeout)
        while self._connections:
            self._empty.clear()
            await self._empty.wait()
        await loop.run_in_executor(None, self._agent.close)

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
            self._if_empty()
        elif not descriptors:  # we have none left, so the kernel has closed it
            self._shared.counters.add("closed")
        else:
            connection = Connection(Handler(self._shared), self._tls, self._forget)
            self._connections.add(connection)
            task = asyncio.create_task(self._start(connection, descriptors[0]))
            self._starting.add(task)
            task.add_done_callback(self._starting.discard)

    async def _start(self, connection: Connection, descriptor: int) -> None:
        client = socket.socket(fileno=descriptor)
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, client)
        except OSError:
            client.close()
            self._forget(connection)

    def _forget(self, connection: Connection) -> None:
        if connection in self._connections:
            self._connections.remove(connection)
            self._shared.counters.add("closed")
        self._if_empty()

    def _if_empty(self) -> None:
        if not self._connections:
            self._empty.set()
            if self._retired:
                self._stop.set()
