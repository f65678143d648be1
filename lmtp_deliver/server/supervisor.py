"""Accept connections, and pass each to the worker that has the fewest. Restart dead workers.

The kernel would share long-lived connections unevenly. This process has no threads and no open
store, so that it can fork at any time.
"""

import logging
import mmap
import os
import resource
import selectors
import signal
import socket
import time
from contextlib import ExitStack, suppress

from lmtp_deliver import logs
from lmtp_deliver.errors import SettingsError
from lmtp_deliver.server import listeners, worker
from lmtp_deliver.settings import Settings
from lmtp_deliver.storage import open_store

_RESTART_PAUSE = 1.0
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Worker:
    """A worker stops when its channel closes, so none outlives the supervisor."""

    def __init__(self, settings: Settings, inherited: list[socket.socket]) -> None:
        self.channel, theirs = socket.socketpair()
        self.started = time.monotonic()
        self._passed = 0
        self._closed = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self.pid = os.fork()
        if not self.pid:
            status = 1
            try:
                signal.set_wakeup_fd(-1)
                for each in (*inherited, self.channel):
                    each.close()
                worker.run(settings, theirs, self._closed)
                status = 0
            except BaseException as error:
                logs.bug(error)
            finally:
                os._exit(status)
        theirs.close()
        self.channel.settimeout(5)

    @property
    def load(self) -> int:
        return self._passed - self._closed[0]

    def take(self, client: socket.socket) -> bool:
        try:
            socket.send_fds(self.channel, [b"."], [client.fileno()])
        except OSError:
            return False
        self._passed += 1
        return True

    def join(self) -> int:
        self.channel.close()
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._selector = selectors.PollSelector()  # has no descriptor for workers to inherit
        self._sockets: list[socket.socket] = []
        self._workers: list[_Worker] = []
        self._not_before = 0.0
        self._stopping = False

    def run(self) -> None:
        if not self._settings.lmtp.listen:
            raise SettingsError("lmtp.listen is empty; give it an address such as 127.0.0.1:2424")
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        try:
            with ExitStack() as stack:
                self._start(stack)
                while not self._stopping:
                    self._turn()
        finally:
            for each in self._workers:
                each.channel.close()
            for each in self._workers:
                each.join()
        logs.event("stopped")

    def _start(self, stack: ExitStack) -> None:
        wake, woken = map(stack.enter_context, socket.socketpair())
        wake.setblocking(False)
        signal.set_wakeup_fd(wake.fileno())
        stack.callback(signal.set_wakeup_fd, -1)
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        self._selector.register(woken, selectors.EVENT_READ, lambda: self._on_signal(woken))
        addresses, mode = self._settings.lmtp.listen, int(self._settings.lmtp.socket_mode, 8)
        bound = [stack.enter_context(listeners.listening(each, mode)) for each in addresses]
        self._sockets = [wake, woken, *bound]
        with open_store(self._settings, create=self._settings.storage.create) as store:
            store.verify()
        self._fill()
        for each in bound:
            self._selector.register(each, selectors.EVENT_READ, lambda s=each: self._accept(s))
            logs.event("listening", address=listeners.name_of(each), root=store.roots["data"])

    def _turn(self) -> None:
        short = len(self._workers) < self._settings.lmtp.workers
        for key, _ in self._selector.select(_RESTART_PAUSE if short else None):
            key.data()
        if not self._stopping and time.monotonic() >= self._not_before:
            try:
                self._fill()
            except OSError as error:
                logs.event("cannot start a worker", logging.ERROR, cause=error.strerror)
                self._not_before = time.monotonic() + _RESTART_PAUSE

    def _fill(self) -> None:
        while len(self._workers) < self._settings.lmtp.workers:
            new = _Worker(self._settings, [*self._sockets, *(w.channel for w in self._workers)])
            self._workers.append(new)
            self._selector.register(new.channel, selectors.EVENT_READ, lambda w=new: self._bury(w))

    def _bury(self, dead: _Worker) -> None:
        self._selector.unregister(dead.channel)
        self._workers.remove(dead)
        self._not_before = dead.started + _RESTART_PAUSE
        if status := dead.join():
            logs.event("worker died", logging.ERROR, pid=dead.pid, status=status)

    def _on_signal(self, woken: socket.socket) -> None:
        self._stopping |= any(number in _STOP_SIGNALS for number in woken.recv(64))

    def _accept(self, bound: socket.socket) -> None:
        try:
            client, _ = bound.accept()
        except OSError:
            return
        with client, suppress(OSError):
            if not any(each.take(client) for each in sorted(self._workers, key=lambda w: w.load)):
                client.send(b"421 4.3.2 Not ready, try again later\r\n", socket.MSG_DONTWAIT)
