"""The supervisor's processes. Each has a channel to it, which either side sees close."""

import os
import signal
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from lmtp_deliver.runtime import logs
from lmtp_deliver.runtime.metrics import Counters

CONNECTION, TLS_CONNECTION, RETIRE = b".", b"t", b"r"


class Child:
    def __init__(
        self, run: Callable[[socket.socket], None], inherited: Iterable[socket.socket]
    ) -> None:
        self.channel, theirs = socket.socketpair()
        self.pid = os.fork()
        if not self.pid:
            status = 1
            try:
                signal.set_wakeup_fd(-1)
                for each in (*inherited, self.channel):
                    each.close()
                run(theirs)
                status = 0
            except BaseException as error:
                logs.bug(error)
            finally:
                os._exit(status)
        theirs.close()
        self.channel.settimeout(5)

    def join(self) -> int:
        self.channel.close()
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


class Worker(Child):
    """It stops when its channel closes, so none outlives the supervisor."""

    def __init__(
        self,
        run: Callable[[socket.socket], None],
        inherited: Iterable[socket.socket],
        counters: Counters,
        protocol: str,
    ) -> None:
        self.protocol = protocol
        self.counters = counters
        self.started = time.monotonic()
        self.retired = False
        self._passed = counters.get("closed")
        super().__init__(run, inherited)

    @property
    def load(self) -> int:
        return int(self._passed - self.counters.get("closed"))

    def take(self, client: socket.socket, kind: bytes) -> bool:
        try:
            socket.send_fds(self.channel, [kind], [client.fileno()])
        except OSError:
            return False
        self._passed += 1
        return True

    def retire(self) -> None:
        """It serves the connections that it has for a while, and then exits."""
        self.retired = True
        with suppress(OSError):
            self.channel.send(RETIRE)

    def join(self) -> int:
        status = super().join()
        self.counters.add("spool", -self.counters.get("spool"))
        return status
