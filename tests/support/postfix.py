"""A private Postfix that listens on loopback and can send mail nowhere but over LMTP."""

import os
import shutil
import signal
import smtplib
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.cli import PROJECT
from tests.support.server import wait_for

_MAIN = """\
compatibility_level = 3.6
queue_directory = {directory}/queue
data_directory = {directory}/data
maillog_file = {directory}/log
maillog_file_prefixes = {directory}
myhostname = mx.example.org
mydestination =
mynetworks = 127.0.0.0/8
inet_interfaces = 127.0.0.1
inet_protocols = ipv4
default_transport = error
relay_transport = error
local_transport = error
alias_maps =
alias_database =
local_recipient_maps =
local_header_rewrite_clients =
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
lmtp_dns_support_level = disabled
"""
_MASTER = """\
127.0.0.1:{port} inet n - n - - smtpd
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
verify unix - - n - 1 verify
flush unix n - n 1000? 0 flush
proxymap unix - - n - - proxymap
showq unix n - n - - showq
error unix - - n - - error
retry unix - - n - - error
lmtp unix - - n - - lmtp
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
"""


def shipped(name):
    return (PROJECT / "config/postfix" / name).read_text()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postfix:
    """Use it in a `with` block, and call start() with the lines to add to main.cf."""

    def __init__(self):
        self._program = shutil.which("postfix", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self._program or os.geteuid():
            pytest.skip("needs the postfix package, and root")
        # Not in tmp_path, which the postfix user cannot enter.
        self.directory = Path(tempfile.mkdtemp(prefix="postfix-"))
        self.directory.chmod(0o755)
        self.queue = self.directory / "queue"
        self.queue.mkdir()
        self.port = free_port()
        self._master = None

    def start(self, lines):
        etc = self.directory / "etc"
        etc.mkdir()
        (etc / "main.cf").write_text(_MAIN.format(directory=self.directory) + lines)
        (etc / "master.cf").write_text(_MASTER.format(port=self.port))
        for file in etc.iterdir():
            os.utime(file, (0, 0))  # Postfix waits for a file that has just changed to settle
        done = subprocess.run([self._program, "-c", etc, "start"], capture_output=True, timeout=60)
        assert done.returncode == 0, (done.stderr, self.log())
        self._master = int((self.queue / "pid/master.pid").read_text())

    def send(self, message, *recipients, sender="alice@example.net", options=()):
        with smtplib.SMTP("127.0.0.1", self.port, "client.example.net", timeout=60) as client:
            assert not client.sendmail(sender, recipients, message, options)

    def log(self):
        path = self.directory / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def outcomes(self, count):
        """The log lines of so many delivery attempts, once they have been made."""
        wait_for(lambda: self.log().count(" status=") >= count)
        return [line for line in self.log().splitlines() if " status=" in line]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._master:
            os.kill(self._master, signal.SIGTERM)  # it ends its own children
        shutil.rmtree(self.directory, ignore_errors=True)
