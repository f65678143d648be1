import shutil

import pytest

from store.dbox.account.write_handle import WriteHandle
from tests.support import life, mail
from tests.support.life import BOB

SENT = [mail.with_attachment(mail.noise(20_000, seed % 3), f"number {seed}") for seed in range(6)]


def on_disk(store):
    return list(store._roots.attachments.local.links())


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
def test_attachments_move_there_and_back_and_a_store_may_hold_both(shared, format):
    local = shared.node("a", attachments_root=None, format=format)
    bucket, inbox = shared.node("a", format=format), local.account(BOB, create=True).mailbox()
    for each in SENT[:5]:
        inbox.save(each)
    bucket.account(BOB).mailbox().save(SENT[5])
    assert (life.read_all(inbox), local.stats().attachments) == (SENT, 4)
    assert [bucket.move_attachments().messages for _ in range(2)] == [5, 0]
    assert (life.read_all(inbox), on_disk(local), len(shared.blobs())) == (SENT, [], 3)
    assert (local.check(), bucket.recount()) == ([], 0)
    assert local.move_attachments().messages == 6
    assert (local.purge().attachments, shared.blobs(), local.stats().attachments) == (3, [], 3)
    local.retire(local.nodes()[0].id)
    with shared.s3_relay.refusing(), shared.ledger_relay.refusing():
        assert (life.read_all(inbox), local.purge().problems, local.check()) == (SENT, [], [])


@pytest.mark.parametrize("transactions", range(4))
def test_a_move_that_is_cut_off_is_finished_by_the_next(shared, monkeypatch, transactions):
    local = shared.node("a", attachments_root=None, rotate_size=1)
    inbox, done, run = local.account(BOB, create=True).mailbox(), [], WriteHandle.run
    for each in SENT[:3]:
        inbox.save(each)

    def dying(account, transaction):
        done.append(life.crash() if len(done) == transactions else run(account, transaction))

    with monkeypatch.context() as patch, pytest.raises(life.Crash):  # noqa: PT012
        patch.setattr(WriteHandle, "run", dying)
        shared.node("a").move_attachments()
    assert life.read_all(inbox) == SENT[:3]
    assert (node := shared.node("a")).move_attachments().problems == node.purge().problems == []
    assert (life.read_all(inbox), on_disk(node), node.recount()) == (SENT[:3], [], 0)


def test_a_damaged_attachment_is_named_and_the_others_move(shared, tmp_path):
    inbox = (local := shared.node("a", attachments_root=None)).account(BOB, create=True).mailbox()
    inbox.save(SENT[0])
    [link] = on_disk(local)
    inbox.save(SENT[1])
    sound = (path := tmp_path / "a/attachments" / link).read_bytes()
    path.write_bytes(sound[:-1])
    moved = shared.node("a").move_attachments()
    assert (moved.messages, [link in each for each in moved.problems]) == (1, [True])
    path.write_bytes(sound)


def test_a_user_moves_to_another_node_as_the_manual_says(shared, cli, tmp_path):
    old, new = (cli.but(shared.settings | {"storage.root": tmp_path / x}) for x in "ab")
    inbox = shared.node("a").account(BOB, create=True).mailbox()
    for each in SENT[:3]:
        inbox.save(each)
    inbox.expunge(1)
    new.ok("init")
    shutil.copytree(tmp_path / "a/users/example.org/bob", tmp_path / "b/users/example.org/bob")
    assert "3 attachments" in new.text("attachments", "recount")
    assert [each["needs"] for each in new.json("attachments", "nodes")] == [None, None]
    new.ok("check", BOB)
    old.ok("user", "remove", BOB, "--delete-mail")
    assert [shared.node(name).purge().attachments for name in "ab"] == [0, 1]
    moved = shared.node("b").account(BOB).mailbox()
    assert (moved.uidvalidity, moved.message(3).read()) == (inbox.uidvalidity, SENT[2])
    assert new.text("attachments", "move").startswith("moved the attachments of 0 messages to s3:")
