"""BDAT (RFC 3030), with a reply for each recipient after the last chunk (RFC 2033 4.3)."""

from tests.support.lmtp import codes
from tests.support.mail import noise, plain

OK, ORDER = "250 2.0.0", "503 5.5.1"


def envelope(client, *recipients):
    for line in ("MAIL FROM:<>", *(f"RCPT TO:<{each}>" for each in recipients)):
        assert client.command(line).startswith("250")


def chunk(data, last=False):
    return b"BDAT %d%s\r\n%s" % (len(data), b" LAST" * last, data)


def test_pipelined_chunks_are_stored_exactly_with_no_dot_removed(server, client, bob, carol):
    pieces = [b"a\r\n.\r\n..b\r", b"", noise(1_500_000), b"\nQUIT\r\nno end"]
    assert "CHUNKING" in client.features
    envelope(client, bob, carol)
    client.send(b"".join(map(chunk, pieces)) + chunk(b"", last=True) + b"NOOP\r\n")
    assert codes(client.replies(7)) == [OK] * 7
    assert server.received(bob) == server.received(carol) == [b"".join(pieces)]


def test_chunk_without_recipients_is_read_and_not_obeyed(client):
    client.send(chunk(b"QUIT\r\n") + chunk(b"QUIT\r\n", last=True) + b"NOOP\r\n")
    assert codes(client.replies(3)) == [ORDER, ORDER, OK]


def test_message_in_chunks_takes_no_data_or_rcpt_and_rset_drops_it(server, client, bob):
    envelope(client, bob)
    client.send(chunk(noise(600_000)) + f"DATA\r\nRCPT TO:<{bob}>\r\nRSET\r\n".encode())
    assert codes(client.replies(4)) == [OK, ORDER, ORDER, OK]
    client.deliver(plain(), bob)
    assert server.received(bob) == [plain()]


def test_too_many_chunks_get_a_refusal_for_each_recipient(client, bob, carol):
    envelope(client, bob, carol)
    client.send(chunk(bytes(3 << 20)) + chunk(bytes(2 << 20), last=True))
    assert codes(client.replies(3)) == [OK, "552 5.3.4", "552 5.3.4"]


def test_chunk_of_unknown_length_ends_the_connection(server, client, bob):
    envelope(client, bob)
    client.send(b"BDAT -1\r\nBDAT 2 LAST\r\nhi")
    assert codes(client.rest()) == ["501 5.5.4"]
    assert server.received(bob) == []


def test_refused_chunk_ends_its_transaction(server, client, bob):
    envelope(client)
    client.send(chunk(b"lost") + f"RCPT TO:<{bob}>\r\n".encode() + chunk(b"rest", last=True))
    assert codes(client.replies(3)) == [ORDER] * 3
    assert server.received(bob) == []


def test_last_chunk_for_no_recipient_gets_no_reply(client):
    envelope(client)
    client.send(chunk(b"text", last=True) + b"MAIL FROM:<>\r\n")
    assert codes([client.reply()]) == ["250 2.1.0"]
