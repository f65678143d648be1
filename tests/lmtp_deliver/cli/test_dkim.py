import base64
import json
import socketserver
import threading

import dkim
import dns.message
import dns.rcode
import dns.rrset
import pytest
from nacl.signing import SigningKey

from tests.support.disk import blob_count
from tests.support.lmtp import codes
from tests.support.mail import noise, plain, with_attachment

BOB = "bob@example.org"
KEY = SigningKey(bytes(range(32)))
RECORD = f"v=DKIM1; k=ed25519; p={base64.b64encode(bytes(KEY.verify_key)).decode()}"


def signed(selector):
    message, key = with_attachment(noise(50_000)), base64.b64encode(bytes(KEY))
    algorithm = {"signature_algorithm": b"ed25519-sha256"}
    return dkim.sign(message, selector.encode(), b"example.net", key, **algorithm) + message


class Nameserver(socketserver.BaseRequestHandler):
    """Has the selector "good", in two strings, and never answers for "silent"."""

    def handle(self):
        data, channel = self.request
        response = dns.message.make_response(dns.message.from_wire(data))
        name = response.question[0].name
        self.server.asked.append(selector := name[0].decode())
        if selector == "good":
            text = f'"{RECORD[:30]}" "{RECORD[30:]}"'
            response.answer.append(dns.rrset.from_text(name, 60, "IN", "TXT", text))
        else:
            response.set_rcode(dns.rcode.NXDOMAIN)
        if selector != "silent":
            channel.sendto(response.to_wire(), self.client_address)


@pytest.fixture
def nameserver():
    with socketserver.UDPServer(("127.0.0.1", 0), Nameserver) as server:
        server.asked = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def cli(cli, nameserver):
    address = f"127.0.0.1:{nameserver.server_address[1]}"
    return cli.but({"dkim.nameservers": address, "dkim.timeout": 0.7})


def test_full_check_keeps_each_result_and_delivers_whatever_it_is(serve, cli, nameserver):
    server = serve({"dkim.check": "full"})
    messages = [signed("good"), signed("good") + b"more\r\n", signed("absent")]
    messages += [signed("silent"), signed("silent"), signed("good")]
    assert [codes(server.deliver(each, BOB)) for each in messages] == [["250 2.0.0"]] * 6
    results = [line["dkim"].removeprefix("example.net:") for line in server.wait("delivered", 6)]
    assert results == ["pass", "fail", "permerror", "temperror", "temperror", "pass"]
    assert nameserver.asked == ["good", "absent", "silent"]
    assert server.received(BOB) == messages
    assert "DKIM on arrival: pass (d=example.net s=good)" in cli.text("show", BOB, 1)


def test_default_check_asks_no_nameserver_and_the_command_does(cli, root, nameserver):
    cli.ok("deliver", BOB, input=signed("good"))
    assert (nameserver.asked, blob_count(root)) == ([], 1)
    assert cli.text("dkim", BOB, 1) == "d=example.net s=good: pass\n"


@pytest.mark.parametrize(
    ("message", "error"),
    [
        (plain(), "there is no DKIM signature"),
        (signed("good") + b"more\r\n", "no DKIM signature passes"),
        (b"DKIM-Signature: ;;=\r\n" + plain(), "no DKIM signature passes"),
        (b"not a header\r\n", "malformed"),
    ],
    ids=["unsigned", "altered", "bad signature", "bad header"],
)
def test_mail_that_does_not_verify_fails_in_one_line(cli, open_store, message, error):
    open_store().account(BOB, create=True).mailbox().save(message)
    assert error in cli.fails("dkim", BOB, 1)


def test_missing_key_file_defers_mail(cli, tmp_path):
    cli = cli.but({"dkim.check": "full", "dkim.keys": tmp_path / "keys.json"})
    assert "keys.json" in cli.fails("deliver", BOB, input=signed("good"), status=75)


@pytest.mark.parametrize("source", ["dkimpy", "mimekit", "james-jdkim"])
def test_corpus_mail_verifies_after_delivery_as_it_did_before(cli, corpus, nameserver, source):
    directory = corpus / "dkim" / source
    results = json.loads((directory / "verify.json").read_text())
    cli = cli.but({"attachments.min_size": 64, "attachments.text_min_size": 64})
    examples = {result["ok"]: name for name, result in results.items()}
    for uid, (passes, name) in enumerate(examples.items(), 1):
        cli.ok("deliver", BOB, directory / name)
        done = cli.run("dkim", BOB, uid, "--keys", directory / "keys.json")
        assert (done.returncode, b": pass" in done.stdout) == (0 if passes else 1, passes), name
    assert True in examples
    assert nameserver.asked == []
