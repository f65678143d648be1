"""The numbers and fields of the operations are the format on disk, so they are spelled out here."""

from typing import get_args

import pytest

from store import NewerFormatError, header
from store.dbox.account import codec
from store.dbox.account import operations as ops
from store.dbox.account.codec import Commit, MailboxTransaction, MapTransaction
from store.dbox.account.note import Note, NotedMessage
from store.dbox.account.rows import MailboxCounts, Place
from store.dbox.volumes.home import FileName

PLACE = (0, 0, 3, 100, 50)
NOTED = (7, b"guid", b"", 8, ("work",), 1000, 0)
FOR_THE_MAP = [
    (ops.AddMessage(9, Place(*PLACE), 40, b"i", True), (1, 9, PLACE, 40, b"i", True)),
    (ops.ChangeRefcounts({9: -1}), (2, {9: -1})),
    (ops.MoveMessage(9, Place(*PLACE)), (3, 9, PLACE)),
    (ops.DropMessages((9,)), (4, (9,))),
    (ops.AddFile(3, 1, 2, 77, 1000, 60), (5, 3, 1, 2, 77, 1000, 60)),
    (ops.TombstonesWritten((b"i",), Place(*PLACE)), (6, (b"i",), PLACE)),
    (ops.TombstonesWritten((), None), (6, (), None)),
    (ops.Discard([FileName(0, 0, 3)], ("link",)), (7, ((0, 0, 3),), ("link",))),
    (ops.GarbageRemoved(), (8,)),
    (ops.CreateFolder(2, b"guid", "Work", 55, False), (9, 2, b"guid", "Work", 55, False)),
    (ops.RenameFolders({2: "Old"}), (10, {2: "Old"})),
    (ops.DeleteFolder(2), (11, 2)),
    (ops.Subscribe("Work", True), (12, "Work", True)),
    (ops.SetUidValidity(2, 56), (13, 2, 56)),
    (
        ops.AddNote(Note(5, 1, 1.5, "Work", b"guid", (NotedMessage(*NOTED),))),
        (14, (5, 1, 1.5, "Work", b"guid", (NOTED,))),
    ),
    (ops.NotesWritten(5), (15, 5)),
]
FOR_A_MAILBOX = [
    (ops.Append(7, 8, ("a",), 9, b"guid", 40, 1000, 2), (1, 7, 8, ("a",), 9, b"guid", 40, 1000, 2)),
    (ops.SetFlags((7,), 8, ("a",)), (2, (7,), 8, ("a",))),
    (ops.Expunge((7,)), (3, (7,))),
    (ops.Repoint(7, 10), (4, 7, 10)),
    (ops.SkipUids(20), (5, 20)),
    (ops.SetName("Old"), (6, "Old")),
]


def on_disk(entry):
    return header.unpack(header.pack(codec.encode(entry)))


def test_every_operation_is_listed_here():
    assert {type(each) for each, _ in FOR_THE_MAP} == set(get_args(ops.MapOperation))
    assert {type(each) for each, _ in FOR_A_MAILBOX} == set(get_args(ops.MailboxOperation))


@pytest.mark.parametrize(("operation", "stored"), FOR_THE_MAP)
def test_map_operation_is_stored_so_and_comes_back_with_its_types(operation, stored):
    entry = MapTransaction(5, [operation], {})
    assert on_disk(entry) == (5, (stored,), {})
    assert repr(codec.decode_map_entry(on_disk(entry), "log")) == repr(entry)


@pytest.mark.parametrize(("operation", "stored"), FOR_A_MAILBOX)
def test_mailbox_operation_is_stored_alike_in_both_logs(operation, stored):
    in_map, in_mailbox = MapTransaction(5, [], {2: [operation]}), MailboxTransaction(5, [operation])
    assert (on_disk(in_map), on_disk(in_mailbox)) == ((5, (), {2: (stored,)}), (5, (stored,)))
    assert repr(codec.decode_map_entry(on_disk(in_map), "log")) == repr(in_map)
    assert repr(codec.decode_mailbox_entry(on_disk(in_mailbox), "log")) == repr(in_mailbox)


def test_commit_is_stored_with_its_counts():
    commit = Commit(5, {2: MailboxCounts(8, 7, 6, 1, 900)})
    assert on_disk(commit) == (5, {2: (8, 7, 6, 1, 900)})
    assert repr(codec.decode_map_entry(on_disk(commit), "log")) == repr(commit)


@pytest.mark.parametrize("stored", [(5, ((99,),), {}), (5, (), {2: ((99,),)})])
def test_operation_of_a_later_release_is_refused(stored):
    with pytest.raises(NewerFormatError, match="a later release wrote the log"):
        codec.decode_map_entry(stored, "the log")
