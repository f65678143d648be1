import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from store import ConflictError, InvalidError, Options, account_name, names
from tests.support.saving import BOB, deliver, inbox

TEMPLATES = ["%d/%n", "%u", "%h/%u", "%n@%d", "mail/%d/%h/box-%n.d"]


@pytest.mark.parametrize("local", ["jörg", "jo\u0308rg", "JÖRG", "JO\u0308RG"])
@pytest.mark.parametrize("domain", ["bücher", "BU\u0308CHER", "xn--bcher-kva", "XN--BCHER-KVA"])
def test_every_spelling_names_one_account(local, domain):
    assert account_name(f"{local}@{domain}.Example.") == "jörg@xn--bcher-kva.example"


def test_sharp_s_is_not_folded_into_another_domain():
    assert account_name("a@faß.example") == "a@xn--fa-hia.example"


@pytest.mark.parametrize(
    "address",
    ["bob", "@a", "a@", "a@..", "a@b/c", "a@b c", "a\n@b", "a@b\n", "\udc80@b", "x" * 300 + "@b"],
    ids=ascii,
)
def test_what_is_no_address_is_refused(address):
    with pytest.raises(InvalidError):
        account_name(address)


@given(
    st.text("./%@2eE~ *\\ö\u0308İΣ", min_size=1) | st.text(min_size=1),
    st.sampled_from(["example.org", "bücher.example", "[IPv6:::1]"]),
    st.sampled_from(TEMPLATES),
)
def test_a_home_stays_in_its_place_and_tells_its_account(local, domain, template):
    try:
        home = names.home_of(template, account := account_name(f"{local}@{domain}"))
    except InvalidError:
        return
    assert account_name(account) == names.account_at(template, home) == account
    assert home.count("/") == template.count("/")
    assert not any(level.startswith(".") for level in home.split("/"))


@pytest.mark.parametrize("template", ["%n", "%d", "/%u", "../%u", "%u/", "%d%n", "%n.%d", "%u/%x"])
def test_a_template_that_could_mix_up_accounts_is_refused(template):
    with pytest.raises(InvalidError):
        Options(home=template)


@pytest.mark.parametrize("template", TEMPLATES)
def test_the_template_is_kept_by_the_store(open_store, root, template):
    users = ["../../x@example.org", BOB]
    deliver(open_store(home=template), b"mail", users)
    store = open_store()
    assert [account.name for account in store.accounts()] == users
    assert [inbox(store, user) for user in users] == [{1: b"mail"}] * 2
    assert list(root.parent.iterdir()) == [root]
    with pytest.raises(ConflictError):
        open_store(home="other/%u")


@pytest.mark.parametrize(
    ("given_name", "name"),
    [("inbox", "INBOX"), ("Inbox/a/", "INBOX/a"), ("a/inbox", "a/inbox"), ("u\u0308", "ü")],
)
def test_a_mailbox_has_one_spelling(given_name, name):
    assert names.mailbox_name(given_name) == name


@pytest.mark.parametrize("name", ["", "/a", "a//b", "..", "a/./b", "a\0", "\udc80"], ids=ascii)
def test_what_is_no_mailbox_name_is_refused(name):
    with pytest.raises(InvalidError):
        names.mailbox_name(name)


def test_the_length_limit_holds_for_the_name_as_it_is_kept():
    assert names.mailbox_name(unicodedata.normalize("NFD", "ü" * 512)) == "ü" * 512
    with pytest.raises(InvalidError):
        names.mailbox_name("\u0958" * 300)  # its normal form is twice as long
