import shutil
import socket
import ssl
import struct
import subprocess

import pytest

from tests.support.lmtp import codes
from tests.support.mail import noise, plain, with_attachment

BOB = "bob@example.org"


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Self-signed certificates, each in one file with its key."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    paths = {name: tmp_path_factory.mktemp("tls") / "pem" for name in ("server", "mta", "stranger")}
    for name, path in paths.items():
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ed25519",
            "-nodes",
            "-keyout",
            "-",
            "-out",
            "-",
            "-subj",
        ]
        path.write_bytes(
            subprocess.run([*command, f"/CN={name}"], capture_output=True, check=True).stdout
        )
    return paths


def secure(client, pem, own=None, after=b""):
    client.send(b"STARTTLS\r\n" + after)
    assert client.reply().startswith("220")
    context = ssl.create_default_context(cafile=pem["server"])
    context.check_hostname = False
    if own:
        context.load_cert_chain(pem[own])
    client._input.close()
    client.socket = context.wrap_socket(client.socket)
    client._input = client.socket.makefile("rb")


def test_large_mail_arrives_exactly_and_says_that_it_came_by_tls(serve, pem):
    server, sent = serve({"tls.cert": pem["server"]}), with_attachment(noise(5_000_000))
    with server.connect() as client:
        assert "STARTTLS" in client.features
        secure(client, pem)
        assert "STARTTLS" not in client.command("LHLO mta")
        assert codes(client.deliver(sent, BOB)) == ["250 2.0.0"]
    assert server.received(BOB) == [sent]
    assert b" with LMTPS " in server.stored(BOB)[0][:300]
    assert server.stop() == 0


def test_what_was_said_or_slipped_in_before_tls_counts_for_nothing(serve, pem):
    with serve({"tls.cert": pem["server"]}).connect() as client:
        secure(client, pem, after=b"LHLO injected\r\n")
        assert client.command("MAIL FROM:<>") == "503 5.5.1 Send LHLO first"


def test_only_a_client_with_a_trusted_certificate_may_deliver(serve, pem):
    server = serve({"tls.cert": pem["server"], "lmtp.client_ca": pem["mta"]})
    with server.connect() as client:
        assert codes([client.command("MAIL FROM:<>")]) == ["451 4.7.0"]
        secure(client, pem, "mta")
        client.command("LHLO mta")
        client.deliver(plain(), BOB)
    for own in (None, "stranger"):
        with server.connect() as client:
            try:
                secure(client, pem, own)
                reply = client.command("LHLO mta")
            except OSError:
                reply = ""
            assert not reply
    assert server.received(BOB) == [plain()]
    assert len(server.wait("no TLS", 2)) == 2
    assert not server.events("bug")


def test_unusable_certificate_is_named_at_start(cli, pem, tmp_path):
    for path in (tmp_path / "missing", pem["mta"]):
        assert str(path) in cli.but({"tls.cert": pem["server"], "tls.key": path}).fails("serve")
    assert "need tls.cert" in cli.but({"lmtp.require_tls": True}).fails("serve")


def test_client_that_resets_at_once_is_not_taken_for_a_local_one(serve, pem):
    server = serve({"tls.cert": pem["server"], "lmtp.require_tls": True})
    dialogue = f"LHLO x\r\nMAIL FROM:<>\r\nRCPT TO:<{BOB}>\r\nDATA\r\ntext\r\n.\r\n".encode()
    for _ in range(30):
        with socket.create_connection(server.address) as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.sendall(dialogue)
    server.connect().close()
    assert (server.stop(), server.received(BOB)) == (0, [])
