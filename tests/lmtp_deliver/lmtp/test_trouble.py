"""Our trouble is temporary: it gets a 4xx, keeps nothing, and passes when its cause does."""

import fcntl
import time
from contextlib import ExitStack, suppress

import pytest

from tests.support.disk import home
from tests.support.faults import Fault
from tests.support.lmtp import codes, stuffed
from tests.support.mail import noise, plain, with_attachment
from tests.support.server import wait_for

BOB, CAROL = "bob@example.org", "carol@example.org"
SAVED, LATER, FULL = "250 2.0.0", "451 4.3.0", "452 4.3.1"


@pytest.mark.parametrize(
    ("kind", "method", "where", "code"),
    [
        ("ENOSPC", "write", "/spool/", FULL),
        ("ENOSPC", "write", "/attachments/", FULL),
        ("EDQUOT", "write", "/users/", FULL),
        ("EIO", "write", "/attachments/", LATER),
        ("EIO", "sync", "/storage/m.", LATER),
        ("bug", "write", "/spool/", LATER),
        ("bug", "write", "/users/", LATER),
    ],
)
def test_failing_disk_or_bug_defers_each_recipient(serve, tmp_path, kind, method, where, code):
    fault, message = Fault(tmp_path, kind, method, where), with_attachment(noise(2_500_000))
    server = serve(prelude=fault.prelude)
    with server.connect() as client:
        client.deliver(plain(), BOB, CAROL)
        with fault:
            replies = client.deliver(message, BOB, CAROL)
        assert codes(replies) == [code] * 2
        assert "planted" not in replies[0]
        assert "planted" in server.wait("deferred", 2)[0]["cause"]
        assert bool(server.events("bug")) == (kind == "bug")
        assert codes(client.deliver(message, BOB, CAROL)) == [SAVED] * 2
    assert server.received(BOB) == server.received(CAROL) == [plain(), message]


def test_low_space_defers(serve):
    server = serve({"storage.min_free": "100000T"})
    assert codes(server.deliver(plain(), BOB, CAROL)) == [FULL] * 2
    assert server.stored(BOB) == []


@pytest.mark.parametrize("volume", ["store", "store/attachments"])
@pytest.mark.parametrize("in_use", [False, True])
def test_missing_volume_defers_until_it_returns(serve, tmp_path, volume, in_use):
    server, path = serve(), tmp_path / volume
    if in_use:
        server.deliver(plain(), CAROL)
    path.rename(tmp_path / "away")
    path.mkdir()
    for message in (plain(), with_attachment(noise(2_500_000))):
        assert codes(server.deliver(message, BOB, CAROL)) == [LATER] * 2
    assert list(path.iterdir()) == []
    (tmp_path / "away").rename(path)
    assert codes(server.deliver(plain(), BOB)) == [SAVED]
    assert server.received(BOB) == [plain()]


def test_locked_account_defers_that_recipient_alone(serve, cli, root):
    cli.ok("deliver", BOB, input=plain())
    server = serve({"storage.lock_timeout": 0.1})
    with ExitStack() as stack:
        for path in home(root).rglob("*lock"):
            fcntl.flock(stack.enter_context(path.open()), fcntl.LOCK_EX)
        assert codes(server.deliver(plain(), BOB, CAROL, BOB)) == [LATER, SAVED, LATER]


def test_stalled_disk_holds_up_no_other_connection_and_trips_no_timer(serve, tmp_path):
    fault = Fault(tmp_path, "stall", "sync", "/bob/")
    server = serve({"lmtp.idle_timeout": 1}, prelude=fault.prelude)
    with server.connect() as slow:
        with fault:
            slow.begin(BOB)
            slow.send(stuffed(plain()))
            wait_for(fault.was_hit)
            with server.connect() as other:
                assert codes(other.deliver(plain(), CAROL)) == [SAVED]
                assert codes(other.rest()) == ["421 4.4.2"]
        assert slow.reply().startswith(SAVED)


def test_stalled_disk_holds_the_sender_back(serve, tmp_path):
    fault = Fault(tmp_path, "stall", "write", "/spool/")
    with serve(prelude=fault.prelude).connect() as client, fault:
        client.begin(BOB)
        client.socket.settimeout(0.5)
        with pytest.raises(TimeoutError):
            client.send(bytes(100 << 20))
        wait_for(fault.was_hit)


def test_trickling_client_outlasts_the_idle_timeout_and_a_silent_one_does_not(serve):
    server = serve({"lmtp.idle_timeout": 1})
    with server.connect() as trickling, server.connect() as silent:
        silent.begin(CAROL)
        silent.send(b"Subject: half")
        trickling.begin(BOB)
        for _ in range(30):
            trickling.send(b"x")
            time.sleep(0.05)
        assert trickling.command("\r\n.").startswith(SAVED)
        assert codes(silent.rest()) == ["421 4.4.2"]
    assert (server.received(BOB), server.stored(CAROL)) == ([b"x" * 30 + b"\r\n"], [])


def test_client_that_never_reads_does_not_keep_its_descriptor(serve, tmp_path):
    server = serve({"lmtp.idle_timeout": 0.3, "lmtp.listen": f"unix:{tmp_path}/lmtp"})

    def is_cut_off():
        try:
            with suppress(BlockingIOError):
                client.socket.send(b"HELP\r\n" * 10_000)
        except ConnectionError:
            return True

    with server.connect(greet=False) as client:
        client.socket.setblocking(False)
        assert wait_for(is_cut_off, 10)
