"""purge(compact=True), and the dictionaries that it makes."""

import pytest

from store import DamagedError, Store
from store.dbox.records import dictionary
from tests.support import disk, mail
from tests.support.saving import BOB, inbox

FOOTER = mail.noise(600).hex()
SENT = {
    uid: mail.plain(f"number {uid}", f"{mail.noise(40, uid).hex()} {FOOTER}")
    for uid in range(1, 121)
}
SENT[7] = mail.with_attachment(mail.noise(30_000))
SENT[8] = mail.plain("several frames", "many words " * 300_000)


def mail_files(root):
    return sorted((disk.home(root) / "storage").glob("m.*"))


def size(root):
    return sum(path.stat().st_size for path in mail_files(root))


@pytest.fixture
def store(open_store, tmp_path):
    store = open_store(text_min_size=1 << 30, alt_root=tmp_path / "alt", grace=0)
    box = store.account(BOB, create=True).mailbox()
    for message in SENT.values():
        box.save(message)
    return store


@pytest.fixture
def compacted(store):
    assert not store.purge(compact=True).problems
    dictionary._cache.clear()
    return store


def test_compaction_shrinks_the_files_and_says_by_how_much(store, root):
    before = size(root)
    purged = store.purge(compact=True)
    assert size(root) < before / 2
    assert purged.bytes == pytest.approx(before - size(root), abs=200)
    assert inbox(store) == SENT


def test_compact_file_is_left_alone_until_there_is_enough_new_mail(compacted, root):
    [compact] = mail_files(root)
    box = compacted.account(BOB).mailbox()
    box.save(SENT[1])
    compacted.purge(compact=True)
    assert mail_files(root)[0] == compact
    for _ in range(30):
        box.save(SENT[1])
    compacted.purge(compact=True)
    assert len(mail_files(root)) == 1
    assert not compact.exists()


def test_plain_purge_keeps_a_file_compact_and_the_dictionary_goes_with_it(compacted, root):
    before, box = size(root), compacted.account(BOB).mailbox()
    box.expunge("1:20")
    compacted.purge()
    assert size(root) < before
    assert inbox(compacted) == {uid: SENT[uid] for uid in range(21, 121)}
    box.expunge("1:*")
    compacted.purge()
    assert mail_files(root) == []


def test_mail_that_leaves_a_compact_file_needs_its_dictionary_no_more(compacted, root, tmp_path):
    account = compacted.account(BOB)
    assert not compacted.backup(tmp_path / "backup").problems
    account.mailbox().altmove("1:3")
    account.convert("sdbox")
    dictionary._cache.clear()
    assert mail_files(root) == []
    assert inbox(compacted) == inbox(Store(tmp_path / "backup")) == SENT


def test_rebuild_reads_a_compact_file(compacted, root):
    for path in disk.home(root).rglob("*index*"):
        path.unlink()
    assert not compacted.account(BOB).rebuild().problems
    assert list(inbox(compacted).values()) == list(SENT.values())


def test_one_damaged_copy_of_the_dictionary_costs_no_mail_and_is_repaired(compacted, root):
    disk.flip(mail_files(root)[0], 200)
    assert inbox(compacted) == SENT
    assert [(each.kind, each.repaired) for each in compacted.check(repair=True)] == [("file", True)]


@pytest.mark.leaves_damage
def test_lost_dictionary_is_loud(compacted, root):
    [path] = mail_files(root)
    content = path.read_bytes()
    first = content.index(b"LDR1")
    path.write_bytes(content[:100] + bytes(first - 100) + content[first:])
    with pytest.raises(DamagedError, match=r"uid 1: .*dictionary"):
        inbox(compacted)
    assert {each.uid for each in compacted.check()} >= {1, 120}


def test_purge_after_a_rebuild_does_not_inflate_a_compact_file(compacted):
    (account := compacted.account(BOB)).rebuild()
    account.mailbox().expunge("1:20")
    assert compacted.purge().bytes > 0
