"""Postfix and Exim, each over TCP and over a socket, with the files in config/."""

import base64
import json
import smtplib
from concurrent.futures import ThreadPoolExecutor

import dkim
import pytest
from nacl.signing import SigningKey

from tests.support.disk import blob_count
from tests.support.exim import Exim
from tests.support.lmtp import as_sent
from tests.support.mail import noise, plain, with_attachment
from tests.support.postfix import Postfix
from tests.support.server import Server, stored

BOB, JORG, FULL, UNKNOWN = (f"{name}@example.org" for name in ("bob", "jörg", "full", "nobody"))
KEY = SigningKey(bytes(range(32)))
RECORD = f"v=DKIM1; k=ed25519; p={base64.b64encode(bytes(KEY.verify_key)).decode()}"


@pytest.fixture(
    params=[(program, kind) for program in (Postfix, Exim) for kind in ("tcp", "unix")],
    ids=lambda param: f"{param[0].__name__}-{param[1]}",
)
def mta(request):
    program, kind = request.param
    with program(kind) as mta:
        mta.start()
        yield mta
        print(mta.log())  # shown after a failure


@pytest.fixture
def users(tmp_path):
    (path := tmp_path / "passwd").write_text(f"{BOB}:\n{JORG}:\n{FULL}:\n")
    return path


@pytest.fixture
def cli(cli, users):
    return cli.but({"users.file": users})


def connect(mta):
    return smtplib.SMTP("127.0.0.1", mta.port, "client.example.net", timeout=60)


def send(mta, message, *recipients, sender="alice@example.net"):
    """The recipients that were refused, with their replies."""
    with connect(mta) as client:
        return client.sendmail(sender, recipients, message, ["SMTPUTF8", "BODY=8BITMIME"])


def ask(mta, recipient):
    with connect(mta) as client:
        client.ehlo()
        client.mail("", ["SMTPUTF8"])
        return client.rcpt(recipient)[0]


def results(mta, count):
    return [result for result, _ in mta.attempts(count)]


def signed(message):
    """With the canonical form that forgives nothing."""
    options = {"signature_algorithm": b"ed25519-sha256", "canonicalize": (b"simple", b"simple")}
    key = base64.b64encode(bytes(KEY))
    return dkim.sign(message, b"mail", b"example.net", key, **options) + message


def test_bad_recipients_are_refused_and_signed_mail_stays_exact(mta, cli, users, tmp_path):
    awkward = b".\r\n..dots\r\n\xe9" + b"x" * 3000 + b"\r\n"
    message = signed(with_attachment(noise(100_000), "Grüße") + awkward)
    (keys := tmp_path / "keys").write_text(json.dumps({"mail._domainkey.example.net": RECORD}))
    cli.ok("deliver", FULL, input=plain(body="x" * 2000))
    users.write_text(f"{BOB}:\n{JORG}:\n{FULL}:::::::userdb_quota_rule=*:storage=1K\n")
    recipients = (BOB, UNKNOWN, JORG, FULL)
    with Server(cli, mta.settings), ThreadPoolExecutor(4) as pool:
        # At once, since Postfix takes a second for each that it has not seen.
        assert [code // 100 for code in pool.map(ask, [mta] * 4, recipients)] == [2, 5, 2, 5]
        refused = send(mta, message, *recipients, sender="zoë@example.net")
        assert refused.keys() == {UNKNOWN, FULL}
        assert results(mta, 2) == ["sent"] * 2
    for user in (BOB, JORG):
        [fetched] = stored(cli.root, user)
        assert fetched.startswith("Return-Path: <zoë@example.net>\r\n".encode())
        added, start, rest = as_sent(fetched).partition(b"DKIM-Signature")
        assert b"client.example.net" in added
        assert start + rest == message
    cli.ok("dkim", JORG, 1, "--keys", keys)
    assert blob_count(cli.root) == 1
    assert len(stored(cli.root, FULL)) == 1


def test_mail_waits_while_the_server_is_stopped_and_while_its_disk_is_full(mta, cli):
    assert not send(mta, plain(), BOB, sender="")
    assert results(mta, 1) == ["deferred"]
    with Server(cli, mta.settings | {"storage.min_free": "100000T"}):
        mta.retry()
        assert results(mta, 2) == ["deferred"] * 2
        assert "4.3.1" in mta.attempts(2)[1][1]
    with Server(cli, mta.settings) as server:
        mta.retry()
        assert results(mta, 3) == ["deferred", "deferred", "sent"]
        [fetched] = server.stored(BOB)
    assert fetched.startswith(b"Return-Path: <>\r\n")
    assert fetched.endswith(plain())


def test_our_exim_dialogue_does_not_take_an_alias_for_an_unknown_user(cli):
    with Exim("unix") as exim, Server(cli, exim.settings) as server:
        exim.start()
        assert not send(exim, plain(), "alias@example.org", "Bob+news@example.org")
        assert set(results(exim, 1)) == {"sent"}
        assert server.stored(BOB)
