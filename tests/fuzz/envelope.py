"""A path parses as it does by hand, and no address can break a header or leave its directory."""

import string
from contextlib import suppress

from lmtp_deliver.errors import BadRecipientError, BadSenderError
from lmtp_deliver.lmtp.envelope import client_name, parse_path
from lmtp_deliver.settings.schema import Lmtp
from lmtp_deliver.users.addresses import candidate_recipients, check_sender
from store.names import account_at, account_name, home_of

SETTINGS = Lmtp(hostname="mx.example.org", recipient_delimiter="+-")
SPACE = set(string.whitespace)
NAME = set(string.ascii_letters + string.digits + "_.:[]-?")


def seeds():
    addresses = ["", "Bob+news@Example.ORG.", r'"a\"> b"@example.org', "@a,@b:c@[IPv6:::1]"]
    addresses += ["postmaster", "../x@a", "jo\u0308rg@bücher.example", "İẞΣ-ǅ@ΑΣ.\u212a"]
    forms = ["TO:<{}>", "from : <{}> SIZE=1  smtputf8 X=", "To:{} NOTIFY=NEVER"]
    return [form.format(address).encode() for form in forms for address in addresses]


def after_quote(text, at):
    """Past the quoted string that begins here, or else past one character."""
    end = at + 1
    while text[at] == '"' and end < len(text):
        if text[end] == '"':
            return end + 1
        end += 2 if text[end] == "\\" else 1
    return at + 1


def address_and_rest(text):
    if not text.startswith("<"):
        address = text.partition(" ")[0]
        bare = address and not set(address) & {*SPACE, "<", ">"}
        return (address, text[len(address) :]) if bare else None
    text, at = text[1:], 0
    route, colon, rest = text.partition(":")
    if colon and route.startswith("@") and not set(route) & {*SPACE, "<", ">", '"'}:
        text = rest
    while at < len(text) and text[at] != ">":
        at = after_quote(text, at)
    return (text[:at], text[at + 1 :]) if at < len(text) else None


def by_hand(keyword, argument):
    word, _, text = argument.partition(":")
    found = address_and_rest(text.lstrip(" "))
    if not (word.isascii() and word.rstrip(" ").upper() == keyword and found):
        return None
    address, rest = found
    pairs = [item.partition("=") for item in rest.split(" ") if item]
    return None if rest[:1].strip(" ") else (address, {k.upper(): v for k, _, v in pairs})


def check_recipient(address):
    for recipient in candidate_recipients(address, SETTINGS):
        assert recipient.address == address
        assert not set(address) & set("\r\n\0")
        assert account_name(recipient.account) == recipient.account
        home = home_of("%d/%n", recipient.account)
        assert [0 < len(name) < 256 and name[0] != "." for name in home.split("/")] == [True] * 2
        assert account_at("%d/%n", home) == recipient.account


def run(data):
    argument = data.decode(errors="surrogateescape")
    assert set(client_name(argument, None)) <= NAME
    for keyword in "FROM", "TO":
        path = parse_path(keyword, argument)
        assert (path and path[:2]) == by_hand(keyword, argument)
        if path:
            with suppress(BadSenderError):
                assert check_sender(path.address) == path.address
                assert not set(path.address) & set("\r\n\0")
            with suppress(BadRecipientError):
                check_recipient(path.address)
