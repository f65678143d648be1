"""What a mail reader asks for: sizes with CRLF, structure, raw fields, listings, bulk reads."""

import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from store import DamagedError, Message, Options, OverQuotaError, Store, Target
from store.index import index
from store.mime import structure
from tests.support import life, mail, shapes
from tests.support.life import BOB

PREFIXES = [b"", b"A: b\r\n", b"A: b\n", b"A: b\r", b"Content-Type: multipart/x; boundary=z\n"]


def with_crlf(data):
    return re.sub(rb"(?<!\r)\n", b"\r\n", data)


@pytest.fixture
def inbox(open_store):
    return open_store().account(BOB, create=True).mailbox()


@pytest.fixture(scope="module")
def eager(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("eager"), Options(min_free=0, min_size=8)) as store:
        yield store


@settings(max_examples=250)
@given(shapes.MESSAGES, st.sampled_from(PREFIXES))
def test_sizes_and_lines_are_right_with_no_attachment_read(eager, sent, prefix):
    with eager.receive(lambda part: True) as intake:
        intake.write(sent)
        [saved] = intake.save([Target(BOB, prefix=prefix)])
    message, whole = eager.account(BOB).mailbox().message(saved.uid), prefix + sent
    assert message.crlf_size == len(with_crlf(whole))
    with life.opened_paths() as paths:
        tree = message.structure()
    assert b"multipart" in prefix or not any("attachments" in path.parts for path in paths)
    assert tree == structure.parse(lambda: [whole])
    for part in tree.walk():
        start, body, end = (len(with_crlf(whole[:at])) for at in part[:3])
        assert (part.crlf_header_size, part.crlf_size) == (body - start, end - body)
        assert part.lines == whole[part.body_offset : part.end].count(b"\n")


def test_the_size_with_crlf_survives_copy_backup_and_rebuild(open_store, root, tmp_path):
    store, sent = open_store(), mail.with_attachment(mail.noise(30_000)).replace(b"\r\n", b"\n")
    account = store.account(BOB, create=True)
    account.mailbox().save(sent)
    account.mailbox().copy(1, account.create_mailbox("a"))
    store.backup(tmp_path / "backup")
    with Store(tmp_path / "backup") as backup:
        assert backup.account(BOB).mailbox("a").message(1).crlf_size == len(with_crlf(sent))
    for path in root.rglob("*index*"):
        path.unlink()
    account.rebuild()
    assert account.mailbox().message(1).crlf_size == len(with_crlf(sent))


def test_fields_come_as_received_and_in_their_order(inbox):
    inbox.save(b"b : 1\r\n\t2\r\nC: x\r\nA: 3\nB: 4\r\n\r\nA: body\r\n")
    for _ in range(2):
        assert inbox.message(1).fields("a", "B", "b", "a:") == b"b : 1\r\n\t2\r\nA: 3\nB: 4\r\n"


def test_a_derived_value_is_made_once(inbox, open_store):
    inbox.save(mail.plain())
    assert inbox.message(1).derived("x", lambda message: message.read()[:4]) == b"From"
    again = open_store().account(BOB).mailbox().message(1)
    assert again.derived("x", pytest.fail) == b"From"
    assert again.derived("y", lambda message: b"other") == b"other"


def test_a_listing_agrees_with_the_messages_across_snapshots(inbox, monkeypatch):
    monkeypatch.setattr(index, "MAX_CHANGES", 150)
    choose = random.Random(1)
    assert inbox.listing()[1:] == (inbox.listing().uids[:0], None)
    inbox.save(mail.plain())
    for _ in range(25):
        uids = [each.uid for each in inbox.messages()]
        inbox.copy(uids[:60], inbox)
        inbox.update_flags(uids[: choose.randrange(len(uids) + 1)], ["\\Seen"])
        inbox.expunge(choose.sample([*uids, uids[-1] + 1], len(uids) // 9))
        listing, messages = inbox.listing(), list(inbox.messages())
        assert list(listing.uids) == [each.uid for each in messages]
        unseen = (at for at, each in enumerate(messages) if "\\Seen" not in each.flags)
        assert listing.first_unseen == next(unseen, None)
        assert listing.status == inbox.status()


@pytest.mark.leaves_damage
def test_reading_together_gives_the_same_bytes_and_names_the_damaged(open_store, root):
    inbox = open_store(compression=0, rotate_size=3000).account(BOB, create=True).mailbox()
    sent = [mail.plain(f"number {n}.") for n in range(40)]
    sent += b"", mail.with_attachment(mail.noise(30_000))
    for each in sent:
        inbox.save(each)
    [path] = life.holding(root, b"number 7.")
    path.write_bytes(path.read_bytes().replace(b"number 7.", b"number 7!"))
    Message.read_together(messages := list(inbox.messages()))
    with pytest.raises(DamagedError, match="uid 8"):
        messages.pop(7).read()
    del sent[7]
    with life.opened_paths() as paths:
        assert [each.read() for each in messages[:39]] == sent[:39]
    assert paths == []
    assert [each.open().read() for each in messages] == sent


def test_a_message_is_recent_for_one_claimant(inbox, open_store, root):
    other = open_store().account(BOB).mailbox()
    assert [inbox.first_recent(claim_below=5), other.first_recent(claim_below=3)] == [1, 5]
    assert [other.first_recent(), other.first_recent(claim_below=9)] == [5, 5]
    [path] = root.rglob("index.recent")
    path.write_bytes(b"rubbish")
    assert [inbox.first_recent(claim_below=9), inbox.first_recent()] == [1, 9]


def test_a_copy_over_quota_copies_nothing(inbox):
    size = inbox.save(mail.plain()).size
    assert inbox.copy(1, inbox, quota=3 * size) == {1: 2}
    with pytest.raises(OverQuotaError):
        inbox.copy(None, inbox, quota=3 * size)
    assert inbox.status().messages == 2


def test_the_stamp_changes_with_the_account(inbox, open_store):
    account = open_store().account(BOB)
    before = account.stamp()
    assert account.stamp() == before
    inbox.save(mail.plain())
    assert account.stamp() != before
