import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from store.index import cache as caches
from store.index.cache import DAY, Cache
from store.index.cachefile import MAX_SIZE, decode_link, encode_link
from tests.support import disk, life, mail
from tests.support.life import BOB

NOW = int(time.time())
OLD = NOW - 8 * DAY


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.cache"


@pytest.fixture
def reopen(path):
    return lambda owner=b"box", writable=True: Cache(str(path), owner, writable=writable)


def put(cache, uid, received=NOW, **values):
    cache.get(uid, values, received)
    cache.add(uid, values)


def cached(cache, uid):
    return cache.get(uid, [], NOW)


def later(monkeypatch, days):
    monkeypatch.setattr(time, "time", lambda: NOW + days * DAY)


def test_temporary_field_goes_after_a_week_and_a_permanent_one_stays(reopen, monkeypatch):
    put(reopen(), 1, OLD, subject="old")
    put(reopen(), 2, subject="new", to="bob")
    received = {1: OLD, 2: NOW}.get
    later(monkeypatch, 6)
    reopen().compact(received)
    assert cached(reopen(), 2) == {"subject": "new", "to": "bob"}
    later(monkeypatch, 8)
    reopen().compact(received)
    assert [cached(reopen(), uid) for uid in (1, 2)] == [{"subject": "old"}, {"subject": "new"}]


def test_field_that_nobody_asks_for_is_dropped(reopen, monkeypatch):
    put(reopen(), 1, OLD, subject="used", to="unused")
    later(monkeypatch, 20)
    reopen().get(1, ["subject"], OLD)
    later(monkeypatch, 31)
    reopen().compact(lambda _: OLD)
    assert cached(cache := reopen(), 1) == {"subject": "used"}
    assert cache.wanted(OLD) == {"subject"}


def test_oversized_value_is_left_out(reopen):
    put(reopen(), 1, subject="small", to="x" * (caches.MAX_VALUE + 1))
    assert cached(reopen(), 1) == {"subject": "small"}


def test_compaction_drops_an_entry_that_a_crash_left_unlinked(reopen, path):
    put(reopen(), 1, subject="kept")
    linked = path.read_bytes()
    put(reopen(), 2, subject="telltale")
    path.write_bytes(linked + path.read_bytes()[len(linked) :])
    reopen().compact({1: NOW}.get)
    assert b"telltale" not in path.read_bytes()
    assert cached(reopen(), 1) == {"subject": "kept"}


def test_cache_deleted_while_open_starts_again(reopen, path):
    put(cache := reopen(), 1, subject="one")
    path.unlink()
    put(cache, 2, subject="two")
    assert cached(reopen(), 2) == {"subject": "two"}


def test_cache_of_another_mailbox_is_not_believed(reopen):
    put(reopen(b"other"), 1, subject="theirs")
    assert cached(reopen(), 1) == {}


def test_read_only_opener_writes_nothing(reopen, path):
    put(reopen(writable=False), 1, subject="one")
    assert not path.exists()


@pytest.mark.parametrize("accident", ["flip", "cut"])
def test_damage_at_any_byte_gives_the_right_value_or_none(reopen, path, accident):
    values = {1: {"subject": "one", "to": "bob"}, 2: {"subject": "two", "to": "carol"}}
    for uid, name in itertools.product(values, ["subject", "to"]):
        put(reopen(), uid, **{name: values[uid][name]})
    sound = path.read_bytes()
    for at in range(len(sound)):
        path.write_bytes(sound[:at] if accident == "cut" else sound)
        if accident == "flip":
            disk.flip(path, at)
        cache = reopen()
        for uid in values:
            assert cached(cache, uid).items() <= values[uid].items(), at
            put(cache, uid, **values[uid])
            assert cached(cache, uid).items() <= values[uid].items(), at
        cache.compact(lambda _: NOW)
        put(reopen(), 3, subject="three")
        assert cached(reopen(), 3) == {"subject": "three"}, at


def test_readers_writers_and_compaction_at_once(reopen):
    def use(name):
        cache, hits = reopen(), 0
        for uid in [*range(1, 900, 7)] * 3:
            found = cache.get(uid, [name], NOW)
            assert all(value == f"{field} {uid}" for field, value in found.items())
            hits += name in found
            if name not in found:
                cache.add(uid, {name: f"{name} {uid}"})
            if uid == 400:
                reopen().compact(lambda _: NOW)
        return hits

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(use, "abca"))


@pytest.mark.parametrize("offset", [4, 508, 512, 0x1234568, MAX_SIZE - 4])
def test_link_reads_as_unset_until_all_its_bytes_are_written(offset):
    for written in itertools.product([0, 1], repeat=4):
        seen = bytes(byte * there for byte, there in zip(encode_link(offset), written, strict=True))
        assert decode_link(seen) == (offset if all(written) else 0)


def test_fields_in_use_are_cached_when_a_message_is_open_anyway(open_store):
    inbox = open_store().account(BOB, create=True).mailbox()
    for number in range(2):
        inbox.save(mail.with_attachment(mail.noise(20_000), f"number {number}"))
    inbox.message(1).header("From")
    inbox.message(2).header("Subject")
    structure = inbox.message(2).structure()
    with life.opened_paths() as paths:
        message = open_store(read_only=True).account(BOB).mailbox().message(2)
        assert message.headers("FROM", "subject") == [(b"alice@example.net",), (b"number 1",)]
        assert message.structure() == structure
    assert not any(map(life.is_mail_file, paths))
    attachment = message.structure().children[1]
    body = message.read()[attachment.body_offset : attachment.end]
    assert body == mail.wrapped(mail.noise(20_000))
