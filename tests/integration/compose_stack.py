"""Build and run docker/compose.yaml with Podman, as root. `make compose-test` runs this file.

BASE names the image to build on. Without it one is bootstrapped, so that no registry is needed.
"""

import json
import os
import shlex
import smtplib
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cli import PROJECT
from tests.support.postfix import free_port
from tests.support.server import wait_for

pytestmark = pytest.mark.timeout(1800)

POSTMASTER = "postmaster@example.org"
BOOTSTRAPPED = "localhost/lmtp-deliver-test-base"
# These also work inside a sandbox: without systemd, with hybrid cgroups and with low limits.
CONTAINERS_CONF = """\
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def succeeds(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


def bootstrapped(directory):
    """It trusts this machine's certificates, in case packages come through a proxy."""
    if not succeeds("podman", "image", "exists", BOOTSTRAPPED):
        bundle, tar = "/etc/ssl/certs/ca-certificates.crt", directory / "base.tar"
        options = ("--variant=minbase", "--include=ca-certificates")
        run("mmdebstrap", *options, f"--customize-hook=upload {bundle} {bundle}", "bookworm", tar)
        run("podman", "import", tar, BOOTSTRAPPED)
    return BOOTSTRAPPED


class Stack:
    def __init__(self):
        self.name, self.port = f"lmtp-deliver-test-{os.getpid()}", free_port()

    def compose(self, *arguments):
        program = Path(sys.executable).with_name("podman-compose")
        return run(program, "-p", self.name, "-f", PROJECT / "docker/compose.yaml", *arguments)

    def container(self, service):
        return f"{self.name}_{service}_1"

    def up(self):
        self.compose("up", "-d")
        for service in ("lmtp", "postfix"):  # without systemd, Podman runs no check by itself
            wait_for(lambda s=service: succeeds("podman", "healthcheck", "run", self.container(s)))

    def cli(self, *arguments):
        return self.compose("exec", "-T", "lmtp", "lmtp-deliver", *arguments)

    def log(self, service):
        done = subprocess.run(["podman", "logs", self.container(service)], capture_output=True)
        return (done.stdout + done.stderr).decode()

    def inspect(self, service):
        return json.loads(run("podman", "inspect", self.container(service)))[0]

    def rcpt(self, recipient):
        with smtplib.SMTP("127.0.0.1", self.port, "client.example.net", timeout=60) as client:
            client.ehlo()
            client.mail("alice@example.net")
            return client.rcpt(recipient)


@pytest.fixture
def stack(tmp_path, monkeypatch):
    stack = Stack()
    (tmp_path / "containers.conf").write_text(CONTAINERS_CONF)
    monkeypatch.setenv("CONTAINERS_CONF", str(tmp_path / "containers.conf"))
    monkeypatch.setenv("BASE", os.environ.get("BASE") or bootstrapped(tmp_path))
    monkeypatch.setenv("SMTP_LISTEN", f"127.0.0.1:{stack.port}")
    monkeypatch.setenv("MAIL_DOMAINS", "example.org second.example")
    monkeypatch.setenv("MAIL_RELAYHOST", "[127.0.0.1]")  # itself, so that nothing can leave
    stack.compose("--podman-build-args=--network=host", "build")
    yield stack
    for service in ("lmtp", "purge", "postfix"):
        print(stack.log(service))  # shown after a failure
    stack.compose("down", "--volumes")
    for service in ("lmtp", "purge", "postfix"):
        run("podman", "untag", f"{stack.name}_{service}")  # the layers serve the next run


def test_stack_delivers_relays_nothing_and_keeps_mail(stack, swaks):
    stack.up()
    guide = (PROJECT / "docs/setup.md").read_text().splitlines()
    line = next(each for each in guide if each.startswith("swaks "))
    run(swaks, *shlex.split(line.replace(":2525", f":{stack.port}"))[1:])
    wait_for(lambda: " delivered " in stack.log("lmtp"))
    message = stack.cli("fetch", POSTMASTER, "1")
    assert "This is a test mailing" in message

    assert stack.rcpt("carol@example.net")[0] == 554
    assert "Relay access denied" in stack.log("postfix")
    assert [stack.rcpt(f"nobody@{x}")[0] for x in ("example.org", "second.example")] == [550] * 2
    stack.cli("user", "add", "bob@example.org")
    assert stack.rcpt("bob@example.org")[0] == 250
    assert stack.compose("exec", "-T", "lmtp", "id", "-u").strip() == "10024"
    assert stack.inspect("lmtp")["HostConfig"]["NetworkMode"] == "none"

    stack.cli("deliver", "bob@example.org", "/etc/os-release")
    stack.cli("expunge", "bob@example.org", "1")
    stack.compose("down")
    stack.up()
    assert stack.cli("fetch", POSTMASTER, "1") == message
    assert "bob@example.org" in stack.cli("user", "list")
    wait_for(lambda: ": 1 message" in stack.log("purge"))
    stack.cli("check")

    stack.compose("down")
    run("podman", "volume", "rm", f"{stack.name}_mail")
    stack.compose("up", "-d")
    wait_for(lambda: "lmtp-deliver: " in stack.log("lmtp"))
    assert " listening " not in stack.log("lmtp"), "a lost volume was taken for a first run"
