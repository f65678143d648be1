"""Random operations against a plain model, from one process and from several."""

import multiprocessing
import random
from collections import Counter

import pytest

from store import Options, Store
from store.index import index
from tests.support import disk, model
from tests.support.model import REFUSALS, SMALL, USER, Model


@pytest.fixture(autouse=True)
def short_logs(monkeypatch):
    monkeypatch.setattr(index, "MIN_LOG", 1500)


@pytest.fixture
def options(tmp_path):
    return SMALL | {"alt_root": tmp_path / "alt", "index_root": tmp_path / "index"}


def step(store, expected, operation):
    if (after := expected.after(operation)) is None:
        with pytest.raises(REFUSALS):
            model.perform(store, operation)
        return expected
    model.perform(store, operation)
    return after


class Follower:
    """Keeps its own picture of each mailbox from changes() alone, as an IMAP client would."""

    def __init__(self):
        self.known = {}

    def verify(self, box):
        modseq, flags = self.known.get(box.guid, (0, {}))
        changes = box.changes(modseq)
        flags = {uid: f for uid, f in flags.items() if not any(uid in r for r in changes.expunged)}
        flags |= {message.uid: message.flags for message in changes.changed}
        self.known[box.guid] = (changes.modseq, flags)
        messages = list(box.messages())
        assert flags == {message.uid: message.flags for message in messages}
        status = box.status()
        assert status.modseq == changes.modseq
        assert status[3:] == (
            len(messages),
            sum("\\Seen" not in message.flags for message in messages),
            sum("\\Deleted" in message.flags for message in messages),
            sum(message.size for message in messages),
        )
        for message in messages:
            assert b"Subject: " + message.header("subject") in message.read()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("formats", [["mdbox"], ["sdbox"], ["mdbox", "sdbox"]], ids="+".join)
def test_random_operations_match_the_model(open_store, options, root, tmp_path, seed, formats):
    rng, expected, follower = random.Random(seed), Model(), Follower()
    stores = [open_store(**options, format=rng.choice(formats)) for _ in range(2)]
    stores[0].account(USER, create=True)
    for _ in range(150):
        if rng.random() < 0.1:
            if rng.random() < 0.5:  # else it is dropped with its transactions still weak
                stores[0].close()
            stores = [stores[1], open_store(**options, format=rng.choice(formats))]
        expected = step(rng.choice(stores), expected, model.random_operation(rng))
        account = rng.choice(stores).account(USER)
        assert model.observe(account) == expected
        if rng.random() < 0.2:
            follower.verify(rng.choice(account.mailboxes()))
    for box in account.mailboxes():
        box.expunge("1:*")
    assert not stores[0].purge().problems
    assert disk.attachment_files(root) == []
    left = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path for path in left if path.name.startswith(("m.", "u.", "temp."))] == []
    assert [path for path in left if b"number " in path.read_bytes()] == []


def work(root, options, number):
    """Its own mailboxes must match its model, while it shares files and upkeep with the others."""
    rng, expected = random.Random(number), Model({})
    names = [f"{name}{number}" for name in "ABC"]
    with Store(root, Options(**options, format=["mdbox", "sdbox"][number % 2])) as store:
        inbox, saved = store.account(USER).mailbox(), []
        for _ in range(150):
            operation = model.random_operation(rng, names)
            if "INBOX" not in operation:
                expected = step(store, expected, operation)
            elif operation[0] == "save":
                saved.append((inbox.save(operation[2]).uid, operation[2]))
            for name, messages in expected.boxes.items():
                box = store.account(USER).mailbox(name)
                assert [(each.read(), each.flags) for each in box.messages()] == messages
    return expected.boxes, saved


@pytest.mark.long
def test_processes_that_share_an_account_each_match_their_model(open_store, options, root):
    account = open_store(**options).account(USER, create=True)
    with multiprocessing.get_context("fork").Pool(4) as pool:
        results = pool.starmap(work, [(root, options, number) for number in range(4)])
    saved = sorted(each for _, own in results for each in own)
    assert max(Counter(uid for uid, _ in saved).values()) == 1
    expected = {name: messages for boxes, _ in results for name, messages in boxes.items()}
    expected["INBOX"] = [(message, frozenset()) for _, message in saved]
    assert model.observe(account).boxes == expected
    assert not list(root.rglob("quarantine"))
