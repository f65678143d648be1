"""Accept connections, and pass each to the worker that has the fewest. Restart dead workers.

The kernel would share long-lived connections unevenly. This process has no threads and no open
store, so that it can fork at any time. A reload starts new workers and retires the old ones.
"""

import logging
import selectors
import signal
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from lmtp_deliver import errors
from lmtp_deliver.backend.backend import open_directory
from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.errors import SettingsError
from lmtp_deliver.runtime import logs, process
from lmtp_deliver.runtime.metrics import SLOTS, Counters, Table
from lmtp_deliver.server import admission, listeners, monitor, protocols, tls, worker
from lmtp_deliver.server.children import CONNECTION, TLS_CONNECTION, Child, Worker
from lmtp_deliver.settings import Settings
from lmtp_deliver.settings.values import Listener

_RESTART_PAUSE = 1.0
_MONITORS_AT_ONCE = 8
_STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT}


def _fixed(settings: Settings) -> object:
    """What only a restart changes."""
    lmtp = settings.lmtp
    return _doors(settings), lmtp.socket_mode, lmtp.socket_group, settings.metrics, settings.service


def _doors(settings: Settings) -> list[tuple[Listener, str, bytes]]:
    """Each address, with its protocol and how its connections begin."""
    return [
        *((each, "imap", CONNECTION) for each in settings.imap.listen),
        *((each, "imap", TLS_CONNECTION) for each in settings.imap.listen_tls),
        *((each, "lmtp", CONNECTION) for each in settings.lmtp.listen),
    ]


class Supervisor:
    def __init__(self, settings: Settings, reread: Callable[[], Settings]) -> None:
        self._settings = settings
        self._reread = reread
        self._at_start = _fixed(settings)
        self._has_implicit_tls = bool(settings.imap.listen_tls)  # a reload closes no socket
        self._protocols = {name: protocols.load(name) for _, name, _ in _doors(settings)}
        self._tls = self._contexts(settings)
        self._table = Table()
        self._selector = selectors.PollSelector()  # has no descriptor for children to inherit
        self._workers: list[Worker] = []
        self._monitors: list[Child] = []
        self._own: list[socket.socket] = []
        self._not_before = 0.0
        self._stopping = False

    def _contexts(self, settings: Settings) -> dict[str, ssl.SSLContext | None]:
        if self._has_implicit_tls and not settings.tls.cert:
            raise SettingsError("imap.listen_tls needs tls.cert")
        return {name: tls.context_for(settings, name) for name in self._protocols}

    def _require_users(self, settings: Settings) -> None:
        if "imap" in self._protocols and not settings.users.file:
            raise SettingsError("IMAP needs users.file; add users with 'lmtp-deliver user add'")

    def run(self) -> None:
        self._require_users(self._settings)
        if not self._protocols:
            raise SettingsError("lmtp.listen is empty; give it an address such as 127.0.0.1:2424")
        process.raise_descriptor_limit()
        process.preload()
        try:
            with ExitStack() as stack:
                self._start(stack)
                while not self._stopping:
                    self._turn()
                process.notify("STOPPING=1")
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
        for number in (*_STOP_SIGNALS, signal.SIGHUP):
            signal.signal(number, lambda *_: None)
        self._watch(woken, self._on_signal)
        doors = _doors(self._settings)
        served, metrics = (
            [stack.enter_context(listeners.listening(each, self._settings.lmtp)) for each in own]
            for own in ([door[0] for door in doors], self._settings.metrics.listen)
        )
        self._own = [wake, woken, *served, *metrics]
        process.drop_root(self._settings.service)
        root = _verified_root(self._settings)
        try:
            open_directory(self._settings).verify()
        except (SettingsError, OSError) as error:  # it is read again for each recipient
            logs.event("all mail is deferred", logging.ERROR, cause=errors.describe(error))
        self._fill()
        for each in metrics:
            self._watch(each, self._accept_monitor)
            logs.event("monitoring", address=listeners.name_of(each))
        for each, (_, name, kind) in zip(served, doors, strict=True):
            self._watch(each, partial(self._accept, name, kind))
            address = listeners.name_of(each)
            if name == "lmtp":
                logs.event("listening", address=address, root=root)
            else:
                secure = "implicit" if kind == TLS_CONNECTION else "starttls"
                logs.event(
                    "imap listening", address=address, tls=secure if self._tls[name] else "off"
                )
        process.notify("READY=1")

    def _watch(self, source: socket.socket, action: Callable[[socket.socket], None]) -> None:
        self._selector.register(source, selectors.EVENT_READ, action)

    def _turn(self) -> None:
        short = any(map(self._is_short, self._protocols))
        for key, _ in self._selector.select(_RESTART_PAUSE if short else None):
            key.data(key.fileobj)
        if not self._stopping and time.monotonic() >= self._not_before:
            try:
                self._fill()
            except OSError as error:
                logs.event("cannot start a worker", logging.ERROR, cause=error.strerror)
                self._not_before = time.monotonic() + _RESTART_PAUSE

    def _active(self, name: str | None = None) -> list[Worker]:
        return [x for x in self._workers if not x.retired and name in (None, x.protocol)]

    def _is_short(self, name: str) -> bool:
        wanted: int = getattr(self._settings, name).workers
        return len(self._active(name)) < wanted

    def _load(self, name: str) -> int:
        return sum(each.load for each in self._workers if each.protocol == name)

    def _inherited(self) -> list[socket.socket]:
        return [*self._own, *(each.channel for each in (*self._workers, *self._monitors))]

    def _fill(self) -> None:
        for name, start in self._protocols.items():
            while self._is_short(name) and len(self._workers) < SLOTS:
                slot = min(set(range(SLOTS)) - {each.counters.slot for each in self._workers})
                counters = Counters(self._table, slot)
                run = partial(worker.run, start, self._settings, self._tls[name], counters)
                self._workers.append(new := Worker(run, self._inherited(), counters, name))
                self._watch(new.channel, partial(self._bury, new))

    def _bury(self, dead: Child, channel: socket.socket) -> None:
        self._selector.unregister(channel)
        status = dead.join()
        if not isinstance(dead, Worker):
            return self._monitors.remove(dead)
        self._workers.remove(dead)
        if not dead.retired:
            self._not_before = dead.started + _RESTART_PAUSE
        if status:
            logs.event("worker died", logging.ERROR, pid=dead.pid, status=status)

    def _on_signal(self, woken: socket.socket) -> None:
        numbers = set(woken.recv(64))
        self._stopping |= bool(numbers & _STOP_SIGNALS)
        if signal.SIGHUP in numbers and not self._stopping:
            process.notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                self._reload(self._reread())
            except Exception as error:
                logs.event("not reloaded", logging.ERROR, cause=errors.describe(error))
            process.notify("READY=1")

    def _reload(self, settings: Settings) -> None:
        _verified_root(settings)
        self._require_users(settings)
        if settings.users.file != self._settings.users.file:
            open_directory(settings).verify()
        try:
            self._tls = self._contexts(settings)
        except PermissionError as error:  # the key was read as root
            old = self._settings
            if (settings.tls, settings.lmtp.client_ca) != (old.tls, old.lmtp.client_ca):
                raise
            logs.event("needs a restart", logging.WARNING, cause=errors.describe(error))
        if _fixed(settings) != self._at_start:
            logs.event("needs a restart", logging.WARNING, cause="a socket or the user has changed")
        self._settings = settings
        logs.configure(settings.log)
        for each in self._active():
            each.retire()
        self._fill()
        logs.event("reloaded")

    def _accept(self, name: str, kind: bytes, bound: socket.socket) -> None:
        with suppress(OSError):
            client, peer = bound.accept()
            with client:
                address = peer[0] if isinstance(peer, tuple) else None
                refusal = admission.refusal(self._settings, name, address, self._load(name))
                workers = sorted(self._active(name), key=lambda each: each.load)
                if not refusal and not any(each.take(client, kind) for each in workers):
                    refusal = admission.NOT_READY[name]
                if refusal:
                    logs.event("turned away", logging.WARNING, client=address, reply=refusal)
                if refusal and kind == CONNECTION:
                    client.send(f"{refusal}\r\n".encode(), socket.MSG_DONTWAIT)

    def _accept_monitor(self, bound: socket.socket) -> None:
        workers = len(self._active("lmtp" if "lmtp" in self._protocols else None))
        loads = self._load("lmtp"), self._load("imap")
        report = monitor.Report(self._settings, self._table, workers, *loads)
        with suppress(OSError), bound.accept()[0] as client:
            if len(self._monitors) < _MONITORS_AT_ONCE:
                new = Child(lambda _: monitor.answer(client, report), self._inherited())
                self._monitors.append(new)
                self._watch(new.channel, partial(self._bury, new))


def _verified_root(settings: Settings) -> str:
    with open_store(settings, create=settings.storage.create) as store:
        store.verify()
        return store.roots["data"]
