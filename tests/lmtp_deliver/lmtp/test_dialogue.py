import re
import socket

import pytest

from tests.support.lmtp import codes, stuffed
from tests.support.mail import plain

SAVED = "250 2.0.0"


def test_lhlo_names_the_extensions(client):
    assert client.banner.startswith("220 mx.example.org ")
    assert client.features.split("\n") == [
        "250-mx.example.org",
        *("250-PIPELINING", "250-ENHANCEDSTATUSCODES", "250-8BITMIME", "250-SMTPUTF8"),
        "250-CHUNKING",
        f"250 SIZE {4 << 20}",
    ]


def test_each_accepted_recipient_gets_a_reply_and_a_repeated_one_a_single_copy(
    server, client, bob, carol
):
    rcpts = "".join(f"RCPT TO:<{each}>\r\n" for each in (bob, "nobody", carol, bob.upper()))
    client.send(f"MAIL FROM:<>\r\n{rcpts}DATA\r\n")
    assert [each[:3] for each in client.replies(6)] == ["250", "250", "501", "250", "250", "354"]
    client.send(stuffed(plain()) + b"QUIT\r\n")
    first, second, third, goodbye = client.rest()
    assert first == third == f"{SAVED} Saved as {server.cli.json('list', bob)[0]['guid']}"
    assert second == f"{SAVED} Saved as {server.cli.json('list', carol)[0]['guid']}"
    assert goodbye.startswith("221 2.0.0")
    assert server.received(bob) == server.received(carol) == [plain()]


def test_next_mail_in_the_packet_of_the_final_dot_is_answered(server, client, bob):
    client.begin(bob)
    client.send(stuffed(plain("one")) + f"MAIL FROM:<>\r\nRCPT TO:<{bob}>\r\nDATA\r\n".encode())
    assert codes(client.replies(4)) == [SAVED, "250 2.1.0", "250 2.1.5", "354 End w"]
    client.send(stuffed(plain("two")))
    client.socket.shutdown(socket.SHUT_WR)
    assert codes(client.rest()) == [SAVED]
    assert server.received(bob) == [plain("one"), plain("two")]


def test_commands_sent_byte_by_byte_are_understood(server, client, bob):
    for byte in f"MAIL FROM:<>\r\nRCPT TO:<{bob}>\r\nDATA\r\n..a\r\n.\r\nQUIT\r\n".encode():
        client.send(bytes([byte]))
    assert [each[:3] for each in client.rest()] == ["250", "250", "354", "250", "221"]
    assert server.received(bob) == [b".a\r\n"]


MAIL, RCPT = "MAIL FROM:<a@example.net>", "RCPT TO:<nomail@example.org>"


@pytest.mark.parametrize(
    ("commands", "code"),
    [
        (["HELO a"], "500 5.5.1"),
        (["EHLO a"], "500 5.5.1"),
        (["STARTTLS"], "500 5.5.1"),
        ([""], "500 5.5.1"),
        (["NOOP " + "x" * 600_000], "500 5.5.2"),
        (["LHLO"], "501 5.5.4"),
        (["noop é"], "250 2.0.0"),
        (["HELP"], "214 2.0.0"),
        (["HELP é"], "214 2.0.0"),
        (["VRFY bob"], "252 2.5.0"),
        (["RSET now"], "501 5.5.4"),
        ([RCPT], "503 5.5.1"),
        ([MAIL, MAIL], "503 5.5.1"),
        ([MAIL, "DATA"], "503 5.5.1"),
        ([MAIL, "RCPT TO:<>", "DATA"], "503 5.5.1"),
        ([MAIL, RCPT, "RSET", "DATA"], "503 5.5.1"),
        ([MAIL, RCPT, "LHLO again", "DATA"], "503 5.5.1"),
        ([MAIL, RCPT, "DATA now"], "501 5.5.4"),
        (["MAIL"], "501 5.1.7"),
        ([MAIL, "RCPT"], "501 5.1.3"),
        ([f"{MAIL} SIZE={4 << 20}"], "250 2.1.0"),
        ([f"{MAIL} SIZE={(4 << 20) + 1}"], "552 5.3.4"),
        ([f"{MAIL} SIZE=²"], "501 5.5.4"),
        ([f"{MAIL} COLOUR=red"], "555 5.5.4"),
        ([MAIL, f"{RCPT} COLOUR=red"], "555 5.5.4"),
        ([f"{MAIL} BODY=8BITMIME RET=HDRS ENVID=a+2Bb AUTH=<> SIZE=9 SMTPUTF8"], "250 2.1.0"),
        ([MAIL, f"{RCPT} NOTIFY=SUCCESS,FAILURE ORCPT=rfc822;b@example.org"], "250 2.1.5"),
    ],
    ids=lambda value: str(value)[-50:],
)
def test_last_command_gets_its_code_and_the_dialogue_stays_in_step(client, commands, code):
    client.send("".join(f"{each}\r\n" for each in (*commands, "QUIT")))
    replies = codes(client.rest())
    assert replies[len(commands) - 1 :] == [code, "221 2.0.0"]


def test_mail_before_lhlo_is_refused(server):
    with server.connect(greet=False) as client:
        assert client.command(MAIL).startswith("503 5.5.1")


def test_client_that_talks_nonsense_is_sent_away(client):
    client.send("what\r\n" * 20)
    assert codes(client.rest()) == ["500 5.5.1"] * 20 + ["421 4.7.0"]


def test_recipients_past_a_thousand_are_deferred_and_the_others_served(server, client, bob):
    client.send("MAIL FROM:<>\r\n" + f"RCPT TO:<{bob}>\r\n" * 1002 + "DATA\r\n")
    assert codes(client.replies(1004))[1:-1] == ["250 2.1.5"] * 1000 + ["452 4.5.3"] * 2
    client.send(stuffed(plain()) + b"QUIT\r\n")
    assert codes(client.rest()) == [SAVED] * 1000 + ["221 2.0.0"]
    assert server.received(bob) == [plain()]


def test_oversize_mail_is_refused_for_each_recipient_and_the_next_is_taken(
    server, client, bob, carol
):
    largest = b"." * ((4 << 20) - 2) + b"\r\n"  # RFC 1870 5: the added dot does not count
    assert codes(client.deliver(b"x" + largest, bob, carol)) == ["552 5.3.4"] * 2
    assert codes(client.deliver(largest, bob)) == [SAVED]
    assert (server.received(bob), server.received(carol)) == ([largest], [])


def test_each_copy_names_its_own_recipient_and_no_other(server, client, bob, carol):
    client.deliver(plain(), bob, carol)
    for user in (bob, carol):
        headers = (
            f"Return-Path: <alice@example.net>\r\nDelivered-To: {user}\r\n"
            r"Received: from client.example.net \(\[127.0.0.1\]\)\r\n"
            r"\tby mx.example.org with LMTP id \w+;\r\n"
            r"\t\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d [+-]\d{4}\r\n"
        )
        assert re.fullmatch(headers.encode() + re.escape(plain()), server.stored(user)[0])
