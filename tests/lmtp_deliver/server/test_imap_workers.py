import os
import signal
import socket
from contextlib import ExitStack

from tests.support.faults import Fault
from tests.support.imap import literal
from tests.support.logins import (
    BOB,
    certificate,
    imap_server,
    imap_worker,
    over_tls,
    rest,
    write_users,
)
from tests.support.mail import plain
from tests.support.server import wait_for

BYE = b"* BYE [UNAVAILABLE] Shutting down\r\n"


def test_sigterm_answers_a_change_in_flight_and_waits_for_nobody_else(tmp_path):
    fault = Fault(tmp_path, "stall", "sync", "/storage/m.")
    with imap_server(tmp_path, tls=True, prelude=fault.prelude) as server, ExitStack() as stack:
        stack.enter_context(socket.create_connection(server.imap_tls_address))
        new, shaking = (stack.enter_context(server.imap()) for _ in range(2))
        busy, idling, sending = (stack.enter_context(over_tls(server, BOB)) for _ in range(3))
        shaking.ok("STARTTLS")
        for client, command in (idling, "IDLE"), (sending, "APPEND INBOX {9}"):
            client.begin(command)
            assert client.read().startswith(b"+ ")
        with fault:
            busy.begin(b"APPEND INBOX " + literal(plain()))
            wait_for(fault.was_hit)
            server.process.terminate()
            assert [rest(each) for each in (new, idling, sending)] == [[BYE]] * 3
        assert (busy.finish().status, rest(busy)) == ("OK", [BYE])
        assert server.process.wait(15) == 0  # a handshake may take 20 seconds
    assert server.stored(BOB) == [plain()]


def test_reload_lets_sessions_finish_and_a_killed_worker_is_replaced(tmp_path):
    with imap_server(tmp_path, {"imap.listen": f"unix:{tmp_path}/imap"}) as server:
        with server.imap(BOB) as client:
            old = set(server.workers())
            server.process.send_signal(signal.SIGHUP)
            server.wait("reloaded")
            client.append(plain())
        wait_for(lambda: not old & set(server.workers()))
        with server.imap(BOB) as client:
            os.kill(imap_worker(server), signal.SIGKILL)
            assert rest(client) == []
        server.wait("worker died")
        assert server.deliver(plain(), BOB)[0].startswith("250")

        def is_ready():
            with server.imap() as client:
                return client.greeting.startswith(b"* OK")

        wait_for(is_ready)
        with server.imap(BOB) as client:
            assert client.ok("SELECT INBOX").numbered("EXISTS") == [2]


def test_reload_cannot_leave_the_tls_port_without_tls(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(f'tls.cert = "{certificate(tmp_path)}"\nimap.listen_tls = ["127.0.0.1:0"]')
    prelude = f"import os; os.environ['LMTP_DELIVER_CONFIG'] = {str(config)!r}"
    with imap_server(tmp_path, prelude=prelude) as server:
        config.write_text("")
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: server.events("not reloaded") or server.events("reloaded"))
        assert "needs tls.cert" in server.events("not reloaded")[0]["cause"]


def test_settings_that_cannot_work_are_named_at_start(cli, tmp_path):
    users = {"users.file": write_users(tmp_path / "users"), "lmtp.listen": "127.0.0.1:0"}
    assert "users.file" in cli.but({"imap.listen": "127.0.0.1:0"}).fails("serve")
    assert "tls.cert" in cli.but(users | {"imap.listen_tls": "127.0.0.1:0"}).fails("serve")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{address}: it is in use" in cli.but(users | {"imap.listen": address}).fails(
            "serve"
        )


def test_imap_that_is_off_is_neither_imported_nor_run(serve, tmp_path):
    unwanted = ["lmtp_deliver.imap", "lmtp_deliver.auth.passwords", "nacl", "bcrypt", "passlib"]
    prelude = f"sys.modules.update(dict.fromkeys({unwanted}))"  # importing one now raises
    server = serve({"users.file": write_users(tmp_path / "users")}, prelude=prelude)
    assert server.deliver(plain(), BOB)[0].startswith("250")
    assert len(server.workers()) == 1
