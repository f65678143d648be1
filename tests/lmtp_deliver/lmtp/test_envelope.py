import pytest

from lmtp_deliver.lmtp.envelope import client_name, parse_path


@pytest.mark.parametrize(
    ("argument", "address"),
    [
        ("FROM:<>", ""),
        ("from: <A@Example.NET>", "A@Example.NET"),
        ("FROM:a@example.net SIZE=1", "a@example.net"),
        ("FROM:<a:b@example.net>", "a:b@example.net"),
        ("FROM:<a(b)@example.net>", "a(b)@example.net"),
        ('FROM:<"a> SIZE=1"@example.net>', '"a> SIZE=1"@example.net'),
        (r'FROM:<"a\">"@example.net>', r'"a\">"@example.net'),
        ('FROM:<a"b@example.net>', 'a"b@example.net'),
        ("FROM:<@one.example,@two.example:a@example.net>", "a@example.net"),
        ("FROM:<a@[IPv6:::1]>", "a@[IPv6:::1]"),
    ],
)
def test_address_is_not_rewritten(argument, address):
    assert parse_path("FROM", argument).address == address


@pytest.mark.parametrize("argument", [None, "FROM", "FROM:", "TO:<a@b>", "FROM:<a@b", "FROM:<a>b"])
def test_malformed_path_is_refused(argument):
    assert parse_path("FROM", argument) is None


def test_parameters_ignore_case_and_belong_to_their_command():
    path = parse_path("FROM", "FROM:<a@b>  size=12 SmtpUtf8 AUTH=<> NOTIFY=NEVER")
    assert path.parameters == {"SIZE": "12", "SMTPUTF8": "", "AUTH": "<>", "NOTIFY": "NEVER"}
    assert path.unknown == ["NOTIFY"]


@pytest.mark.parametrize(
    ("greeting", "peer", "name"),
    [
        ("mx.example.net", ("127.0.0.1", 1), "mx.example.net ([127.0.0.1])"),
        ("[IPv6:::1]", ("::1", 1, 0, 0), "[IPv6:::1] ([IPv6:::1])"),
        ("a\r(b); é", "", "a??b????"),
        ("x" * 1000, None, "x" * 255),
    ],
)
def test_greeting_cannot_break_the_received_field(greeting, peer, name):
    assert client_name(greeting, peer) == name
