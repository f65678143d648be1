import socket
import struct

import pytest

from store import Store
from tests.support.disk import attachment_files
from tests.support.lmtp import codes, stuffed
from tests.support.mail import noise, plain, with_attachment

SAVED = ["250 2.0.0"]
MESSAGES = {
    "long line": plain(body="x" * 1200),
    "2 MB line": plain(body="x" * 2_000_000),
    "LF only": b"Subject: a\n\none\n.two\n..\n\r\n",
    "bare CR": plain(body="a\rb\r\r\n\r.\r"),
    "NUL": plain("a\0b", "\0\0"),
    "8-bit header": b"Subject: \xe9\xff\r\nMessage-ID: <\xfe@\x80>\r\n\r\n\xff\r\n",
    "no body": b"Subject: a\r\n",
    "no headers": b"\r\ntext\r\n",
    "no blank line": b" text\r\n",
    "empty": b"",
    "dots across blocks": b".\r\n..\r\n" * 200_000,
    "LF dot LF": plain(body="a\n.\nMAIL FROM:<>\r\nQUIT"),
    "CRLF dot LF": plain(body="a\r\n.\nMAIL FROM:<>\r\nQUIT"),
    "LF dot CRLF": plain(body="a\n.\r\nMAIL FROM:<>\r\nQUIT"),
}


@pytest.mark.parametrize("name", MESSAGES)
def test_odd_message_is_stored_exactly(server, client, bob, name):
    assert codes(client.deliver(MESSAGES[name], bob)) == SAVED
    assert client.command("QUIT").startswith("221")
    assert server.received(bob) == [MESSAGES[name]]


def test_two_messages_with_one_message_id_are_both_kept(server, client, bob):
    messages = [b"Message-ID: <1@example.net>\r\n" + plain(each) for each in "ab"]
    assert [codes(client.deliver(each, bob)) for each in messages] == [SAVED, SAVED]
    assert server.received(bob) == messages


@pytest.mark.parametrize(
    "sender", ["", "a:b@example.net", "a@example.net.", '"a b"@example.net', "daemon", "é@é"]
)
def test_odd_sender_is_kept_as_sent(server, client, bob, sender):
    assert codes(client.deliver(plain(), bob, sender=sender)) == SAVED
    assert server.stored(bob)[0].startswith(f"Return-Path: <{sender}>\r\n".encode())


def test_sender_that_is_not_utf8_is_kept_as_sent(server, client, bob):
    client.send(b"MAIL FROM:<\xe9@example.net>\r\nRCPT TO:<%s>\r\nDATA\r\n.\r\n" % bob.encode())
    assert codes(client.replies(4))[3:] == SAVED
    assert server.stored(bob)[0].startswith(b"Return-Path: <\xe9@example.net>\r\n")


def test_spellings_of_an_international_address_are_one_account(server, client):
    spellings = ["jörg@bücher.example", "JO\u0308RG@bu\u0308cher.example"]
    spellings.append("jörg@xn--bcher-kva.example")
    for each in spellings:
        assert codes(client.deliver(plain(), each, parameters="SMTPUTF8")) == SAVED
    for each, message in zip(spellings, server.stored(spellings[0]), strict=True):
        assert f"Delivered-To: {each}\r\n".encode() in message
        assert b" with UTF8LMTP " in message


@pytest.mark.parametrize(("by_detail", "counts"), [(False, [1, 0, 0]), (True, [1, 1, 1])])
def test_detail_chooses_a_folder_only_by_the_setting_and_only_if_it_exists(
    serve, open_store, by_detail, counts
):
    account = open_store().account("bob@example.org", create=True)
    for name in ("news", "Büro"):
        account.create_mailbox(name)
    server = serve({"lmtp.save_to_detail_mailbox": by_detail})
    names = ["Bob+absent", "bob", "Bob+News", "bob+news", "bob+bu\u0308ro", "new+news"]
    assert codes(server.deliver(plain(), *(f"{x}@Example.ORG" for x in names))) == SAVED * 6
    assert [len(server.stored(account.name, x)) for x in ("INBOX", "news", "Büro")] == counts
    assert b"Delivered-To: Bob+absent@Example.ORG\r\n" in server.stored(account.name)[0]
    assert server.received("new@example.org") == [plain()]


@pytest.mark.parametrize(
    "address",
    ['""@example.org', "x" * 300 + "@example.org", "a\rb@example.org", "a@../..", "a\0@b", ""],
)
def test_impossible_recipient_is_refused_before_data(client, address):
    client.command("MAIL FROM:<>")
    assert client.command(f"RCPT TO:<{address}>").startswith("501 5.1.3")


def test_path_like_recipient_stays_in_its_domain_directory(serve, root):
    server, users = serve(), ["../../x@example.org", "..@example.org", "/x@example.org"]
    assert codes(server.deliver(plain(), *users)) == SAVED * 3
    assert [server.received(user) for user in users] == [[plain()]] * 3
    assert list(root.parent.iterdir()) == [root]
    assert {path.parents[2] for path in root.rglob("m.1")} == {root / "users/example.org"}


def test_control_characters_add_no_header_and_no_log_line(server, client, bob):
    client.command("LHLO a\rX-Added: 1\x1b[2J\0")
    assert client.command("MAIL FROM:<a\rX-Added: 1\x1b@example.net>").startswith("501 5.1.7")
    client.deliver(b"Message-ID: <a\x1b[2J\r\n uid=9\xc2\x85>\r\n\r\n", bob)
    assert server.stored(bob)[0].split(b"\r\n")[2].startswith(b"Received: from a?X-Added:?1?[2J? ")
    assert server.wait("delivered", recipient=f"<{bob}>")[0]["uid"] == "1"
    assert all(line.isprintable() for line in server.log)


@pytest.mark.parametrize("reset", [False, True])
def test_client_that_leaves_in_mid_data_leaves_nothing(serve, root, reset):
    server = serve()
    with server.connect() as client:
        client.begin("bob@example.org")
        client.send(with_attachment(noise(3_000_000)) + b".")
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
    assert server.stop() == 0
    with Store(root) as store:
        assert store.accounts() == []
    assert attachment_files(root) == list(root.glob("spool/*")) == []
    assert not [line for line in server.log if " error " in line]


def test_client_that_leaves_after_the_dot_has_its_mail_saved_whole(server, bob):
    message = with_attachment(noise(2_000_000))
    with server.connect() as client:
        client.begin(bob)
        client.send(stuffed(message))
    server.wait("delivered", recipient=f"<{bob}>")
    assert server.received(bob) == [message]
