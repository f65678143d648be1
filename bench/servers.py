"""Our server and Dovecot behind one face, and what their processes cost."""

import imaplib
import os
import re
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path

from store import Store
from tests.support import dovecot
from tests.support.cli import Cli, environment
from tests.support.lmtp import as_sent
from tests.support.server import wait_for


class Measured:
    def _pids(self):
        pids = [self.process.pid]
        for pid in pids:
            with suppress(OSError):
                pids += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        return pids

    def _sum(self, name, pick):
        total = 0
        for pid in self._pids():
            with suppress(OSError, TypeError):
                total += pick(Path(f"/proc/{pid}/{name}").read_text())
        return total

    def cpu(self):
        """Seconds, with those of the children that have ended."""
        ticks = self._sum(
            "stat", lambda text: sum(map(int, text.rpartition(")")[2].split()[11:15]))
        )
        return ticks / os.sysconf("SC_CLK_TCK")

    def memory(self):
        """Bytes now, with shared pages counted once (PSS)."""
        return 1024 * self._sum(
            "smaps_rollup", lambda text: int(re.search(r"Pss: +(\d+)", text)[1])
        )

    def allocated(self):
        os.sync()
        return int(subprocess.check_output(["du", "-s", "-B1", self.data]).split()[0])


class Ours(Measured):
    """On the default settings. The log goes to a file, as Dovecot's does."""

    def __init__(self, directory, **popen):
        self.data = Path(directory, "store")
        self.cli = Cli(self.data, {"storage.min_free": None, "lmtp.listen": "127.0.0.1:0"})
        with open(log := Path(directory, "log"), "wb") as file:
            self.process = subprocess.Popen(
                self.cli.argv("serve"), env=environment(), stderr=file, **popen
            )
        port = wait_for(lambda: re.search(r"address=127.0.0.1:(\d+) ", log.read_text()))[1]
        self.address = ("127.0.0.1", int(port))

    def verify(self, expected):
        """Each user has exactly the bytes that were acknowledged."""
        with Store(self.data, read_only=True) as store:
            for user, messages in expected.items():
                found = (as_sent(each.read()) for each in store.account(user).mailbox().messages())
                assert Counter(map(hash, found)) == Counter(map(hash, messages)), user

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        assert self.process.wait(60) == 0


class Dovecot(Measured, dovecot.Dovecot):
    def verify(self, expected):
        """Each user can download as many messages and bytes. Dovecot may alter a few."""
        for user, messages in expected.items():
            with imaplib.IMAP4(*self.imap_address) as imap:
                imap.login(user, dovecot.PASSWORD)
                imap.select(readonly=True)
                sizes = [len(x[1]) for x in imap.fetch("1:*", "BODY[]")[1] if isinstance(x, tuple)]
            assert len(sizes) == len(messages), user
            assert sum(sizes) >= sum(map(len, messages)), user
