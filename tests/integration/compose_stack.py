"""The stack in docker/compose.yaml. `make compose-test` runs this file."""

import os
import shlex
import ssl

import pytest

from tests.support.certificate import self_signed
from tests.support.cli import PROJECT
from tests.support.compose import Compose, run
from tests.support.imap import Imap
from tests.support.mail import plain
from tests.support.postfix import free_port
from tests.support.server import wait_for

pytestmark = pytest.mark.timeout(1800)

POSTMASTER = "postmaster@example.org"
CAROL = "carol@example.org"
BACKUP = "/var/lib/lmtp-deliver-backup"


class Stack(Compose):
    def __init__(self):
        super().__init__("docker/compose.yaml", ["lmtp", "imap", "postfix"], ["purge"])
        self.imap_address = ("127.0.0.1", free_port())

    def cli(self, *arguments, input=""):
        return self.exec("lmtp", "lmtp-deliver", *arguments, input=input)

    def imap(self, user, certificate):
        trust = ssl.create_default_context(cadata=certificate)
        return Imap(self.imap_address, user, tls=trust)


@pytest.fixture
def stack(tmp_path, monkeypatch):
    stack = Stack()
    monkeypatch.setenv("IMAP_LISTEN", "{}:{}".format(*stack.imap_address))
    with stack.built(tmp_path, monkeypatch):
        yield stack


def test_stack_delivers_relays_nothing_and_keeps_mail(stack, swaks):
    stack.up()
    guide = (PROJECT / "docs/guides/compose.md").read_text().splitlines()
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
    for service in ("lmtp", "purge"):
        assert stack.exec(service, "id", "-u").strip() == "10024"
        assert stack.inspect(service)["HostConfig"]["NetworkMode"] == "none"

    stack.cli("deliver", "bob@example.org", "/etc/os-release")
    stack.cli("expunge", "bob@example.org", "1")
    stack.compose("down")
    stack.up()
    assert stack.cli("fetch", POSTMASTER, "1") == message
    assert "bob@example.org" in stack.cli("user", "list")
    wait_for(lambda: "run-jobs: next is " in stack.log("purge"))
    assert " begins" not in stack.log("purge"), "a job ran as the container started"
    nightly = stack.exec("purge", "lmtp-deliver", "-o", "storage.keep_deleted=0", "nightly")
    assert ": 1 message" in nightly
    assert stack.exec("purge", "ls", "-A", BACKUP) == ""
    stack.cli("check")
    assert "botocore" not in stack.exec("lmtp", "find", "/opt", "-maxdepth", "5")

    stack.compose("down")
    run("podman", "volume", "rm", f"{stack.name}_mail")
    stack.compose("up", "-d")
    wait_for(lambda: "lmtp-deliver: " in stack.log("lmtp"))
    assert " listening " not in stack.log("lmtp"), "a lost volume was taken for a first run"


def test_scheduled_job_backs_up_to_a_directory_of_the_host(stack, tmp_path, monkeypatch):
    (backup := tmp_path / "backup").mkdir()
    os.chown(backup, 10024, 10024)
    monkeypatch.setenv("BACKUP", str(backup))
    monkeypatch.setenv("PURGE_INTERVAL", "5s")
    stack.up()
    wait_for(lambda: "purge was skipped" in stack.log("purge"))
    stack.exec("purge", "lmtp-deliver", "backup", "--create")
    stack.cli("deliver", POSTMASTER, "/etc/os-release")
    wait_for(lambda: " holds 1 message" in stack.log("purge"))
    wait_for(lambda: "nightly ended with status 0" in stack.log("purge"))
    stack.exec("purge", "lmtp-deliver", "weekly")
    assert POSTMASTER in (backup / "passwd").read_text()
    mounts = {each["Destination"]: each["RW"] for each in stack.inspect("purge")["Mounts"]}
    assert mounts["/var/lib/lmtp-deliver-users"] is False


def test_new_user_reads_mail_over_tls_and_a_certificate_is_kept(stack, tmp_path):
    stack.up()
    stack.cli("user", "add", CAROL, "--password-stdin", input="secret\n")
    with stack.imap(CAROL, first := stack.certificate()) as client:
        client.ok("SELECT INBOX")
        client.begin("IDLE")
        assert client.read().startswith(b"+ ")
        with stack.smtp() as sender:
            sender.sendmail("alice@example.net", CAROL, plain())
        assert client.read() == b"* 1 EXISTS\r\n"
        client.send("DONE\r\n")
        client.finish()
        assert client.ok("FETCH 1 BODY[TEXT]").fetched()[1]["BODY[TEXT]"] == b"Some text.\r\n"
        client.append(plain())
    with stack.imap(None, first) as client:
        assert client.run(f'LOGIN {POSTMASTER} ""').status == "NO"

    imap, postfix = stack.inspect("imap"), stack.inspect("postfix")
    assert (imap["EffectiveCaps"] or [], imap["HostConfig"]["ReadonlyRootfs"]) == ([], True)
    writable = {each["Name"] for each in imap["Mounts"] if each["RW"] and "Name" in each}
    assert writable == {f"{stack.name}_mail", f"{stack.name}_tls"}
    assert not {*imap["NetworkSettings"]["Networks"]} & {*postfix["NetworkSettings"]["Networks"]}

    with pytest.raises(AssertionError, match="a certificate and its key"):
        stack.exec("imap", "set-certificate", input=first)
    assert stack.certificate() == first
    stack.exec("imap", "set-certificate", input=self_signed(tmp_path / "pem").read_text())
    wait_for(lambda: " reloaded" in stack.log("imap"))
    second = stack.certificate()
    assert second != first
    stack.imap(CAROL, second).close()
    stack.compose("down")
    stack.up()
    with stack.imap(CAROL, second) as client:
        assert client.ok("SELECT INBOX").numbered("EXISTS") == [2]
    stack.cli("check")
