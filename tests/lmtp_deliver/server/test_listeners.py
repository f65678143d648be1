import stat

import pytest

from tests.support.lmtp import Client, codes
from tests.support.mail import plain

BOB = "bob@example.org"


def test_tcp_ipv6_and_unix_sockets_serve_at_once(serve, tmp_path):
    server = serve({"lmtp.listen": f"127.0.0.1:0,[::1]:0,unix:{tmp_path}/lmtp"})
    for address in server.addresses:
        with Client(address) as client:
            client.deliver(plain(), BOB)
    assert [each.split(b"\r\n")[2] for each in server.stored(BOB)] == [
        b"Received: from client.example.net ([127.0.0.1])",
        b"Received: from client.example.net ([IPv6:::1])",
        b"Received: from client.example.net",
    ]
    assert server.stop() == 0
    assert not (tmp_path / "lmtp").exists()


def test_socket_mode_opens_the_socket_and_nothing_else(serve, tmp_path, root):
    server = serve({"lmtp.listen": f"unix:{tmp_path}/lmtp", "lmtp.socket_mode": "0660"})
    server.deliver(plain(), BOB)
    assert stat.S_IMODE((tmp_path / "lmtp").stat().st_mode) == 0o660
    assert {stat.S_IMODE(path.stat().st_mode) for path in root.rglob("*")} == {0o600, 0o700}


def test_socket_of_a_killed_server_is_replaced(serve, tmp_path):
    settings = {"lmtp.listen": f"unix:{tmp_path}/lmtp"}
    serve(settings).kill()
    assert (tmp_path / "lmtp").is_socket()
    assert codes(serve(settings).deliver(plain(), BOB)) == ["250 2.0.0"]


@pytest.mark.parametrize("listen", ["127.0.0.1:0", "unix:{}/lmtp"])
def test_address_of_a_live_server_is_refused_and_left_alone(serve, cli, tmp_path, listen):
    server = serve({"lmtp.listen": listen.format(tmp_path)})
    address = server.events("listening")[0]["address"]
    assert f"{address}: it is in use" in cli.but({"lmtp.listen": address}).fails("serve")
    assert codes(server.deliver(plain(), BOB)) == ["250 2.0.0"]


@pytest.mark.parametrize(
    ("listen", "reason"),
    [
        ("unix:{}/file", "not a socket"),
        ("unix:{}/absent/lmtp", "No such file"),
        ("unix:{}/" + "x" * 200, "too long"),
        ("off", "lmtp.listen is empty"),
    ],
)
def test_unusable_address_is_one_error(cli, tmp_path, listen, reason):
    (tmp_path / "file").write_text("kept")
    assert reason in cli.but({"lmtp.listen": listen.format(tmp_path)}).fails("serve")
    assert (tmp_path / "file").read_text() == "kept"


def test_production_server_does_not_start_afresh_on_an_empty_root(cli, root):
    assert "init" in cli.but({"storage.create": False, "lmtp.listen": "127.0.0.1:0"}).fails("serve")
    assert not root.exists()
