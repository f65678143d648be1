import pytest

from store import DamagedError, InvalidError
from store.index import index
from tests.support import disk, mail
from tests.support.life import BOB


@pytest.fixture
def inbox(open_store):
    inbox = open_store().account(BOB, create=True).mailbox()
    for number in range(6):
        inbox.save(mail.plain(f"number {number}"))
    return inbox


def uids(messages):
    return [message.uid for message in messages]


@pytest.mark.parametrize(
    ("wanted", "found"),
    [("1:2,5", [1, 2, 5]), ("3:2,2", [2, 3]), ("*", [5]), ("*:4", [4, 5]), ("6:*", []), (9, [])],
)
def test_uid_sets(inbox, wanted, found):
    inbox.expunge(6)
    assert uids(inbox.messages(wanted)) == found


@pytest.mark.parametrize("wanted", ["", "0", "1,", "1:2:3", "-1", "x", "1 2"])
def test_malformed_uid_set_expunges_nothing(inbox, wanted):
    with pytest.raises(InvalidError):
        inbox.expunge(wanted)
    assert inbox.status().messages == 6


@pytest.mark.parametrize("flag", ["\\Recent", "two words", "", "(", "a]", "ü", "x" * 256])
def test_one_bad_flag_stops_the_whole_change(inbox, flag):
    with pytest.raises(InvalidError):
        inbox.update_flags(None, ["\\Seen", flag])
    assert inbox.status().unseen == 6


def test_letter_case_never_tells_two_flags_apart(inbox):
    inbox.update_flags(1, ["\\SEEN", "Work"])
    inbox.update_flags("1:3", ["WORK"])
    inbox.update_flags(3, remove=["work"])
    assert [each.flags for each in inbox.messages("1:3")] == [{"\\Seen", "Work"}, {"Work"}, set()]


def test_modseq_rises_only_where_something_changed(inbox):
    inbox.update_flags(1, ["a"])
    before = inbox.status().modseq
    assert inbox.update_flags(1, ["A"], replace=True).changed == []
    assert inbox.status().modseq == before
    assert inbox.update_flags("1:2", ["a"]).changed == [2]
    assert inbox.message(1).modseq == before < inbox.message(2).modseq == inbox.status().modseq


def test_conditional_change_leaves_alone_what_changed_since(inbox):
    seen = inbox.status().modseq
    inbox.update_flags(2, ["theirs"])
    assert inbox.update_flags("1:2", ["ours"], unchanged_since=seen)[:2] == ([1], [2])
    assert inbox.update_flags(3, ["ours"], unchanged_since=0)[:2] == ([], [3])
    assert inbox.message(2).flags == {"theirs"}


@pytest.mark.parametrize("rotations", [0, 1, 2, 3])
def test_changes_across_log_rotations(inbox, open_store, root, monkeypatch, rotations):
    inbox.expunge(1)
    since = inbox.status().modseq
    inbox.update_flags(2, ["\\Seen", "early"])
    inbox.expunge(3)
    modseq = inbox.message(2).modseq
    with monkeypatch.context() as patch:
        patch.setattr(index.Index, "wants_rotation", lambda _: True)
        for number in range(rotations):
            inbox.update_flags(4, [f"k{number}"])
    inbox.update_flags(4, ["late"])
    inbox.save(mail.plain())
    assert bool(list(root.rglob("index.log.2"))) == bool(rotations)
    for box in (inbox, open_store(read_only=True).account(BOB).mailbox()):
        changes = box.changes(since)
        assert uids(changes.changed) == [2, 4, 7]
        assert (changes.changed[0].flags, changes.changed[0].modseq) == (
            {"\\Seen", "early"},
            modseq,
        )
        # RFC 7162 3.2.6: further back than the logs go, every UID that is gone is reported.
        assert changes.expunged == [range(1, 2)] * (rotations > 1) + [range(3, 4)]
        assert box.changes(changes.modseq) == (box.status().modseq, [], [])


@pytest.mark.leaves_damage
def test_changes_from_a_damaged_log_are_not_passed_off_as_complete(open_store, root):
    for _ in range(3):
        with open_store() as store:
            store.account(BOB, create=True).mailbox().save(mail.plain())
    [log] = root.rglob("index.log")
    disk.flip(log, -5)
    with pytest.raises(DamagedError, match=r"index\.log"):
        open_store(read_only=True).account(BOB).mailbox().changes(0)
