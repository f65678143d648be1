import re

from hypothesis import given
from hypothesis import strategies as st

from lmtp_deliver.imap.wildcards import matcher


@given(st.text("ab/*%", max_size=7), st.text("ab/", max_size=7))
def test_a_pattern_matches_as_its_regular_expression_does(pattern, name):
    expected = re.fullmatch(pattern.replace("*", ".*").replace("%", "[^/]*"), name)
    assert matcher(name.encode())(pattern.encode()) == bool(expected)


def test_only_inbox_ignores_case():
    assert [matcher(x)(b"inbox*") for x in (b"INBOX", b"INBOX/a", b"INBOXES")] == [
        True,
        True,
        False,
    ]


def listed(client, command):
    return {name: flags for flags, _, name, *_ in client.ok(command).named(command[:4])}


def test_a_deleted_parent_stays_as_a_level(session):
    client = session("CREATE a/b", "SUBSCRIBE a", "DELETE a")
    assert listed(client, 'LIST "" a%') == {"a": ["\\Noselect", "\\HasChildren"]}
    assert listed(client, 'LIST (SUBSCRIBED) "" *')["a"][:2] == ["\\NonExistent", "\\Subscribed"]


def test_names_are_in_modified_utf7_and_no_other_spelling(reading_server, session, reader):
    client = session("CREATE Entw&APw-rfe&-")
    assert list(listed(client, 'LIST "" E*')) == ["Entw&APw-rfe&-"]
    assert "Entwürfe&" in reading_server.cli.text("mailbox", "list", reader)
    for name in ('"Entwürfe"', "a&b", "&AGE-", "../x", "a//b", '""'):
        assert client.run(f"CREATE {name}").code == ["CANNOT"]


def test_a_special_use_goes_to_one_mailbox(session):
    client = session('CREATE "Sent Items"', "CREATE Spam", "CREATE Junk")
    found = listed(client, 'LIST (SPECIAL-USE) "" *')
    assert {name: x[1:] for name, x in found.items()} == {
        b"Sent Items": ["\\Sent"],
        "Junk": ["\\Junk"],
    }
    answer = client.ok('LIST "" (Junk INBOX) RETURN (STATUS (UIDNEXT))')
    assert answer.named("STATUS") == [[name, ["UIDNEXT", 1]] for name in ("INBOX", "Junk")]
