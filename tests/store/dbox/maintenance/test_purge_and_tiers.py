"""Purge's dry run and quarantine, the other roots, conversion, and the figures of stats."""

import time
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from store import UnavailableError, fs
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.sdbox import SdboxWriter
from store.dbox.save import commit
from tests.support import disk, life, mail
from tests.support.life import BOB, CAROL, once_before, read_all

MESSAGES = [mail.with_attachment(mail.noise(30_000, n), f"number {n}") for n in range(3)]
formats = pytest.mark.parametrize("format", ["mdbox", "sdbox"])


def filled(store, user=BOB):
    account = store.account(user, create=True)
    for number, message in enumerate(MESSAGES):
        account.mailbox().save(message, received=datetime(2020 + number, 1, 1, tzinfo=UTC))
    return account


def kinds(root):
    return {path.name[0] for path in life.mail_files(root)}


@formats
def test_dry_run_changes_nothing_and_agrees_with_the_real_run(open_store, root, format):
    store = open_store(format=format, grace=0)
    filled(store).mailbox().expunge("1:2")
    filled(store, CAROL).mailbox().expunge("2:3")
    before = life.contents(root)
    estimate = store.purge(dry_run=True)
    assert open_store(read_only=True, grace=0).purge(dry_run=True) == estimate
    assert life.contents(root) == before
    assert store.stats().purgeable_bytes == estimate.bytes
    real = store.purge()
    assert (real.messages, real.references, real.attachments) == (4, 4, 1)
    assert replace(estimate, bytes=real.bytes) == real
    assert estimate.bytes == pytest.approx(real.bytes, abs=300)  # the headers of files


def test_link_that_no_record_names_stays_for_the_grace(open_store, root, monkeypatch):
    inbox = filled(open_store()).mailbox()
    live = disk.references(root)[0]
    (orphan := live.with_name(live.name[:-8] + "0" * 8)).hardlink_to(live)
    store = open_store(grace=3600)
    assert store.purge().references == 0
    then = time.time() + 3601
    monkeypatch.setattr(time, "time", lambda: then)
    assert store.purge(dry_run=True).references == store.purge().references == 1
    assert not orphan.exists()
    assert read_all(inbox) == MESSAGES


@formats
def test_message_that_no_index_names_goes_to_quarantine(open_store, root, monkeypatch, format):
    store = open_store(format=format, grace=0)
    inbox, stray = filled(store).mailbox(), mail.plain("stray")
    with monkeypatch.context() as patch:
        for writer in (MdboxWriter, SdboxWriter):
            patch.setattr(writer, "undo", lambda _: None)
        once_before(patch, commit.AddMessage, "of_record", life.crash)
        with pytest.raises(life.Crash):
            inbox.save(stray)
    [kept] = store.purge().quarantined
    assert {str(path): data for path, data in life.contents(root).items()}[kept] == stray
    assert store.purge().quarantined == []
    assert read_all(inbox) == MESSAGES


def test_foreign_bytes_in_mail_files_go_to_quarantine(open_store, root):
    account = filled(open_store())
    [file] = life.mail_files(root)
    file.write_bytes(file.read_bytes() + b"a tail")
    file.with_name("m.77").write_bytes(b"a whole file")
    assert len(account.purge().quarantined) == 2
    kept = life.contents(disk.home(root) / "quarantine")
    assert set(kept.values()) == {b"a tail", b"a whole file"}
    assert read_all(account.mailbox()) == MESSAGES


@formats
def test_altmove_there_and_back_is_invisible_to_a_reader(open_store, root, tmp_path, format):
    account = filled(open_store(format=format, alt_root=(alt := tmp_path / "alt")))
    inbox, before = account.mailbox(), account.mailbox().status()
    with inbox.message(1).open() as stream:
        start = stream.read(10)
        assert account.altmove(datetime(2021, 6, 1, tzinfo=UTC)) == 2
        assert inbox.altmove("2:3") == 1
        assert start + stream.read() == MESSAGES[0]
    assert life.mail_files(root) == []
    assert read_all(open_store(read_only=True).account(BOB).mailbox()) == MESSAGES
    assert inbox.altmove(None, reverse=True) == 3
    assert life.mail_files(alt) == []
    assert (read_all(inbox), inbox.status()) == (MESSAGES, before)


def test_no_purge_while_the_alt_volume_is_away(open_store, root, tmp_path):
    store = open_store(alt_root=(alt := tmp_path / "alt"), grace=0)
    inbox = filled(store).mailbox()
    inbox.altmove(1)
    away = alt.rename(tmp_path / "away")
    alt.mkdir()
    for attempt in (store.purge, inbox.message(1).read):
        with pytest.raises(UnavailableError):
            attempt()
    away.rename(alt)
    assert read_all(inbox) == MESSAGES


@formats
def test_index_root_gets_every_index_and_no_mail(open_store, root, tmp_path, format):
    account = filled(open_store(format=format, index_root=(indexes := tmp_path / "fast")))
    account.mailbox().move(1, account.create_mailbox("a"))
    account.mailbox("a").message(1).header("subject")
    assert not account.purge().problems
    assert list(root.rglob("*index*")) == life.mail_files(indexes) == []
    assert {"map.index.log", "index.log", "index.cache"} <= {p.name for p in indexes.rglob("*")}
    assert read_all(open_store().account(BOB).mailbox("a")) == MESSAGES[:1]


def test_conversion_both_ways_keeps_shared_messages_apart_and_whole(open_store, root):
    account = filled(open_store())
    inbox, other = account.mailbox(), account.create_mailbox("a")
    inbox.copy("1:2", other)
    other.copy(1, other)
    other.update_flags(1, ["\\Seen", "work"])

    def picture():
        messages = (each for box in account.mailboxes() for each in box.messages())
        return [(m.uid, m.guid, m.flags, m.modseq, m.received, m.read()) for m in messages]

    before = picture()
    for format, kind in (("sdbox", "u"), ("mdbox", "m")):
        assert account.convert(format) == 6
        assert account.convert(format) == 0
        assert (picture(), kinds(root), disk.blob_count(root)) == (before, {kind}, 3)
    inbox.expunge(None)
    account.purge()
    assert picture() == before[3:]
    other.expunge(None)
    account.purge()
    assert disk.attachment_files(root) == []


@formats
@pytest.mark.parametrize(
    "step", [(WriteHandle, "run"), (fs, "remove_durably")], ids=["before", "after"]
)
@pytest.mark.parametrize("job", ["purge", "altmove", "convert"])
def test_crash_around_the_commit_of_a_move(open_store, tmp_path, monkeypatch, format, step, job):
    store = open_store(format=format, alt_root=tmp_path / "alt", grace=0)
    account = filled(store)
    account.mailbox().expunge(2)
    other = "sdbox" if format == "mdbox" else "mdbox"
    arguments = {"purge": [], "altmove": [datetime.now(UTC)], "convert": [other]}[job]
    with monkeypatch.context() as patch:
        for writer in (MdboxWriter, SdboxWriter):
            patch.setattr(writer, "undo", lambda _: None)
        once_before(patch, *step, life.crash)
        with pytest.raises(life.Crash):
            getattr(account, job)(*arguments)
    purged = open_store(grace=0).purge()
    assert purged.problems == purged.quarantined == []
    assert read_all(account.mailbox()) == MESSAGES[::2]
    assert len(disk.references(tmp_path / "store")) == 2


def test_stats_of_known_mail(open_store, root):
    store, content = open_store(compression=0), mail.noise(30_000)
    message = mail.with_attachment(content)
    for user in (BOB, BOB, CAROL):
        (inbox := store.account(user, create=True).mailbox()).save(message)
    inbox.copy(1, inbox)
    stats = store.stats()
    assert (stats.accounts, stats.messages, stats.logical_bytes) == (2, 4, 4 * len(message))
    assert (stats.attachments, stats.attachment_references) == (1, 3)
    assert stats.saved_by_deduplication == len(message) + 2 * 30_000
    assert stats.saved_by_decoding == 3 * (len(mail.wrapped(content)) - 30_000)
    assert stats.saved_by_compression == stats.purgeable_bytes == 0
    assert [each[1:] for each in stats.most_shared] == [(30_000, 3)]
    sizes = {path.stat().st_ino: path.stat().st_size for path in life.contents(root)}
    assert stats.stored_bytes == sum(sizes.values())


def test_stats_counts_compression_of_records_and_of_attachments(open_store):
    store = open_store()
    inbox = store.account(BOB, create=True).mailbox()
    inbox.save(mail.plain(body="a" * 50_000))
    inbox.save(mail.with_attachment(bytes(70_000)))
    assert store.stats().saved_by_compression == pytest.approx(120_000, abs=500)
