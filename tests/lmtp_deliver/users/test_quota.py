import os
from contextlib import ExitStack

import pytest

from lmtp_deliver.users.quota import require_room
from store import OverQuotaError
from tests.support.faults import Fault
from tests.support.lmtp import codes, stuffed
from tests.support.mail import plain

BOB, CAROL = "bob@example.org", "carol@example.org"


def probe(server, address):
    with server.connect() as client:
        client.command("MAIL FROM:<>")
        return client.command(f"RCPT TO:<{address}>")[:9]


def fill(store, user, size):
    store.account(user, create=True).mailbox().save(b"x" * size)


@pytest.mark.parametrize(("defer", "full"), [(False, "552 5.2.2"), (True, "452 4.2.2")])
def test_full_account_is_refused_alone(serve, open_store, users, write, defer, full):
    write(f"{BOB}\n{CAROL}:x::::::userdb_quota_rule=*:storage=0\n")
    server = serve({"users.file": users, "quota.default": "10K", "quota.defer": defer})
    assert codes(server.deliver(plain(body="x" * 11000), BOB, CAROL)) == [full, "250 2.0.0"]
    assert server.wait("deferred" if defer else "refused")[0]["reply"] == full
    fill(store := open_store(), BOB, 10000)
    assert [probe(server, BOB), probe(server, CAROL)] == [full, "250 2.1.5"]
    store.account(BOB).mailbox().expunge(None)
    assert codes(server.deliver(plain(), BOB)) == ["250 2.0.0"]


def test_deliveries_that_race_for_the_last_room_do_not_pass_the_limit(serve):
    server = serve({"quota.default": "10K"})
    with ExitStack() as stack:
        clients = [stack.enter_context(server.connect()) for _ in range(5)]
        for client in clients:
            client.begin(BOB)
        for client in clients:
            client.send(stuffed(plain(body="x" * 4000)))
        replies = sorted(codes(client.reply() for client in clients))
    assert replies == ["250 2.0.0"] * 2 + ["552 5.2.2"] * 3


@pytest.mark.parametrize(
    ("limit", "left", "size", "fits"),
    [
        (1000, 999, 0, True),
        (10_000, 900, 0, False),
        (10_000, 900, 500, True),
        (10_000, 900, 900, False),
        (1_000_000, 9_000, 0, False),
        (1_000_000, 11_000, 0, True),
        (10_000_000, 70_000, 0, True),
    ],
)
def test_room_is_judged_before_the_message(open_store, limit, left, size, fits):
    fill(store := open_store(), BOB, limit - left)
    with ExitStack() if fits else pytest.raises(OverQuotaError, match=f"of {limit} bytes"):
        require_room(store, BOB, limit, size)


def test_unreadable_usage_is_temporary(serve, open_store, tmp_path):
    fill(open_store(), BOB, 2000)
    fault = Fault(tmp_path, "EIO", "read", "map.index")
    server = serve({"quota.default": "1K"}, prelude=fault.prelude)
    with fault:
        assert probe(server, BOB) == "451 4.3.0"
    assert probe(server, BOB) == "552 5.2.2"


def test_deliver_fills_an_account_to_the_byte(cli, open_store):
    cli.ok("deliver", BOB, input=plain())
    limit = 2 * open_store().account(BOB).usage().size
    tight = cli.but({"quota.default": limit - 1})
    tight.fails("deliver", BOB, input=plain(), status=os.EX_CANTCREAT)
    tight.but({"quota.defer": True}).fails("deliver", BOB, input=plain(), status=os.EX_TEMPFAIL)
    cli.but({"quota.default": limit}).ok("deliver", BOB, input=plain())
