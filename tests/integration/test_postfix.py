import shutil

import pytest

from tests.support.disk import blob_count
from tests.support.lmtp import as_sent
from tests.support.mail import noise, plain, with_attachment
from tests.support.postfix import Postfix, shipped
from tests.support.server import Server

USERS = ("bob@example.org", "carol@example.org")


@pytest.fixture
def postfix():
    with Postfix() as postfix:
        yield postfix


def over_tcp(postfix, cli):
    server = Server(cli)
    return server, shipped("main.cf.tcp").replace(":2424", f":{server.address[1]}")


def over_unix(postfix, cli):
    (directory := postfix.queue / "lmtp-deliver").mkdir(0o750)
    shutil.chown(directory, group="postfix")
    return Server(cli, {"lmtp.listen": f"unix:{directory}/lmtp"}), shipped("main.cf.unix")


@pytest.mark.parametrize("connect", [over_tcp, over_unix])
def test_postfix_delivers_exact_bytes_and_one_attachment(postfix, cli, connect):
    message = with_attachment(noise(100_000)) + b".\r\n..dots\r\n\xe9" + b"x" * 3000 + b"\r\n"
    server, lines = connect(postfix, cli)
    with server:
        postfix.start(lines)
        postfix.send(message, *USERS)
        assert all("status=sent" in line for line in postfix.outcomes(2)), postfix.log()
        postfix.send(plain(), "jörg@example.org", sender="", options=["SMTPUTF8"])
        assert "status=sent" in postfix.outcomes(3)[2]
    for user in USERS:
        added, start, rest = as_sent(cli.ok("fetch", user, 1)).partition(b"From: alice")
        assert added.startswith(b"Received: from client.example.net")
        assert start + rest == message
    assert blob_count(cli.root) == 1
    assert cli.ok("fetch", "jörg@example.org", 1).startswith(b"Return-Path: <>\r\n")


def test_postfix_keeps_mail_while_the_disk_is_full(postfix, cli):
    server, lines = over_tcp(postfix, cli.but({"storage.min_free": "100000T"}))
    with server:
        postfix.start(lines)
        postfix.send(plain(), *USERS)
        assert all("dsn=4.3.1, status=deferred" in line for line in postfix.outcomes(2))
