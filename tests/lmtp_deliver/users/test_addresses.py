import pytest

from lmtp_deliver.errors import BadRecipientError
from lmtp_deliver.settings.schema import Lmtp
from lmtp_deliver.users.addresses import candidate_recipients


@pytest.mark.parametrize(
    ("address", "delimiters", "expected"),
    [
        ("Bob+News@Example.ORG", "+", [("bob+news@example.org", ""), ("bob@example.org", "News")]),
        ("a-b+c@example.org", "+-", [("a-b+c@example.org", ""), ("a@example.org", "b+c")]),
        ("a+b@example.org", "", [("a+b@example.org", "")]),
        ("+1555@example.org", "+", [("+1555@example.org", "")]),
        (r'"b\ob"@example.org.', "+", [("bob@example.org", "")]),
        ("PostMaster", "+", [("postmaster@mx.example.org", "")]),
        (f"bob+{'x' * 300}@example.org", "+", [("bob@example.org", "x" * 300)]),
    ],
)
def test_exact_name_is_tried_before_the_detail_is_cut(address, delimiters, expected):
    found = candidate_recipients(
        address, Lmtp(hostname="mx.example.org", recipient_delimiter=delimiters)
    )
    assert [each[:3] for each in found] == [(address, *each) for each in expected]


@pytest.mark.parametrize(
    "address", ["", "bob", "@example.org", "bob@", "a b@example.org", "a@b@c", "a@..", "\udcff@a"]
)
def test_malformed_recipient_means_no_account(address):
    with pytest.raises(BadRecipientError):
        candidate_recipients(address, Lmtp())
