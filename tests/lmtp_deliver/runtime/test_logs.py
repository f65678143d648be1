import re

from tests.support.mail import noise, with_attachment


def test_each_delivery_has_one_line_with_what_it_saved(server, client, bob, carol):
    message = b"Message-ID:\r\n <1@example.net>\r\n" + with_attachment(noise(90_000, "logged"))
    reply, *_ = client.deliver(message, bob, bob, carol)
    [second] = server.wait("delivered", recipient=f"<{carol}>")
    [first] = server.events("delivered", recipient=f"<{bob}>")
    assert first["sender"] == "<alice@example.net>"
    assert first["message_id"] == "<1@example.net>"
    assert first["guid"] == reply.split()[-1]
    assert int(first["size"]) == len(server.stored(bob)[0])
    assert f" id {first['id']};".encode() in server.stored(bob)[0]
    assert 30_000 < int(first["saved"]) < 35_000  # base64 alone
    assert int(second["saved"]) > int(second["size"]) - 1000
    assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ [a-z]+ [a-z]", x) for x in server.log)


def test_refusal_is_logged_with_its_cause(server, client):
    client.command("MAIL FROM:<>")
    client.command('RCPT TO:<no "domain">')
    [line] = server.wait("refused", recipient='<no "domain">')
    assert line["reply"] == "501 5.1.3"
    assert "not an address" in line["cause"]
