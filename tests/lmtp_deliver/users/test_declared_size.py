def test_declared_size_that_cannot_fit_is_refused_at_rcpt(serve):
    with serve({"quota.default": "10K"}).connect() as client:
        for parameter, reply in (("SIZE=20000", "552 5.2.2"), ("", "250 2.1.5")):
            client.command(f"MAIL FROM:<> {parameter}")
            assert client.command("RCPT TO:<bob@example.org>")[:9] == reply
            client.command("RSET")
