import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.disk import blob_count
from tests.support.faults import Fault
from tests.support.lmtp import as_sent, codes, stuffed
from tests.support.mail import noise, plain, with_attachment
from tests.support.server import wait_for

BOB = "bob@example.org"
SAVED, STOPPING = "250 2.0.0", "421 4.3.2"


@pytest.mark.parametrize("whole_group", [False, True])
def test_sigterm_finishes_a_commit_in_flight(serve, tmp_path, whole_group):
    fault = Fault(tmp_path, "stall", "sync", "/bob/")
    server = serve({"lmtp.drain_timeout": 0}, prelude=fault.prelude)
    with server.connect() as busy, server.connect() as idle:
        with fault:
            busy.begin(BOB)
            busy.send(stuffed(plain()))
            wait_for(fault.was_hit)
            for pid in (server.process.pid, *server.workers() * whole_group):
                os.kill(pid, signal.SIGTERM)
            assert codes(idle.rest()) == [STOPPING]
            assert server.process.poll() is None
        assert codes(busy.rest()) == [SAVED, STOPPING]
    assert server.process.wait(60) == 0
    assert server.received(BOB) == [plain()]


def test_sigterm_waits_for_a_message_under_way_but_not_for_ever(serve):
    server = serve({"lmtp.drain_timeout": 1})
    with server.connect() as prompt, server.connect() as stuck, server.connect() as idle:
        prompt.begin(BOB)
        stuck.begin(BOB)
        stuck.send(plain("never ends"))
        server.process.terminate()
        assert codes(idle.rest()) == [STOPPING]
        prompt.send(stuffed(plain()))
        assert codes(prompt.rest()) == [SAVED, STOPPING]
        assert codes(stuck.rest()) == [STOPPING]
    assert server.process.wait(60) == 0
    assert server.received(BOB) == [plain()]


def test_sigterm_is_not_put_off_by_a_client_that_outruns_the_disk(serve):
    slow_disk = "import time; from store import Intake; Intake.write = lambda *_: time.sleep(0.02)"
    server = serve({"lmtp.drain_timeout": 0}, prelude=slow_disk)
    with server.connect() as client:
        client.begin(BOB)
        client.send(bytes(8 << 20))
        server.process.terminate()
        with pytest.raises(ConnectionError):
            client.send(bytes(100 << 20))
    assert server.process.wait(60) == 0


def test_dead_worker_is_restarted_and_its_mail_kept(serve):
    server = serve()
    server.deliver(plain("before"), BOB)
    [worker] = server.workers()
    os.kill(worker, signal.SIGKILL)
    server.wait("worker died", pid=str(worker), status="-9")

    def is_ready():
        with server.connect(greet=False) as client:
            assert client.banner.startswith(("220 ", STOPPING))
            return client.banner.startswith("220 ")

    wait_for(is_ready)
    server.deliver(plain("after"), BOB)
    assert server.received(BOB) == [plain("before"), plain("after")]
    assert server.stop() == 0


def test_workers_do_not_outlive_a_killed_supervisor(serve):
    server = serve({"lmtp.workers": 2})
    with server.connect() as first, server.connect() as second:
        server.process.kill()
        assert codes(first.rest() + second.rest()) == [STOPPING] * 2


def test_two_servers_delivering_to_one_account_lose_nothing_and_repeat_no_uid(
    serve, open_store, root
):
    servers = [serve({"storage.rotate_size": "8K", "lmtp.workers": n}) for n in (1, 2)]

    def send(number):
        messages = [with_attachment(noise(n % 2 * 30_000), f"{number}.{n}") for n in range(30)]
        with servers[number % 2].connect() as client:
            return {client.deliver(each, BOB)[0]: each for each in messages}

    with ThreadPoolExecutor(6) as pool:
        sent = {reply: each for some in pool.map(send, range(6)) for reply, each in some.items()}
    assert [server.stop() for server in servers] == [0, 0]
    found = list(open_store().account(BOB).mailbox().messages())
    assert {f"{SAVED} Saved as {each.guid}": as_sent(each.read()) for each in found} == sent
    assert [each.uid for each in found] == list(range(1, 181))
    logged = {x["guid"]: int(x["uid"]) for server in servers for x in server.events("delivered")}
    assert logged == {each.guid: each.uid for each in found}
    assert blob_count(root) == 1
