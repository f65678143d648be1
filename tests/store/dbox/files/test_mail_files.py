import errno
import fcntl
import time

import pytest

from store import DamagedError, Target, fs
from tests.support import disk, mail
from tests.support.saving import BOB, deliver, failing, inbox, round_trip

SENT = mail.noise(4000)


def files(root):
    return sorted((disk.home(root) / "storage").glob("m.*"))


def records(root):
    return [path.read_bytes().count(SENT) for path in files(root)]


def test_a_file_stops_taking_mail_before_it_passes_its_size(open_store, root):
    store = open_store(rotate_size=10_000)
    for _ in range(5):
        round_trip(store, SENT)
    assert records(root) == [2, 2, 1]


def test_a_message_above_the_rotation_size_gets_a_file_of_its_own(open_store, root):
    store = open_store(rotate_size=100)
    for _ in range(2):
        round_trip(store, SENT)
    assert records(root) == [1, 1]


@pytest.mark.parametrize(("interval", "expected"), [(3600, [2, 1]), (0, [3])])
def test_an_old_file_takes_no_more_mail(open_store, root, monkeypatch, interval, expected):
    start = time.time()
    for age in 0, 3500, 3700:
        monkeypatch.setattr(time, "time", lambda age=age: start + age)
        round_trip(open_store(rotate_interval=interval), SENT)
    assert records(root) == expected


def test_a_locked_file_is_passed_over_without_waiting(open_store, root):
    round_trip(store := open_store(lock_timeout=0), SENT)
    with files(root)[0].open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        round_trip(store, SENT)
    assert records(root) == [1, 1]


@pytest.mark.parametrize("kind", ["zeros", "half a record", "a record from elsewhere"])
def test_a_torn_tail_is_cut_off(open_store, root, kind):
    round_trip(store := open_store(), SENT)
    [path] = files(root)
    sound = path.read_bytes()
    tails = {"zeros": bytes(9000), "half a record": sound[sound.index(b"LDR1") :][:2000]}
    path.write_bytes(sound + tails.get(kind, sound * 2))
    round_trip(store, SENT)
    assert (records(root), inbox(store)) == ([2], {1: SENT, 2: SENT})
    assert path.stat().st_size < 2 * len(sound)


def test_a_tail_that_holds_a_record_is_sealed_not_cut(open_store, root, monkeypatch):
    round_trip(store := open_store(), SENT)
    sync = fs.File.sync
    with monkeypatch.context() as patch:
        patch.setattr(fs.File, "truncate", failing("EIO"))
        patch.setattr(fs.File, "sync", lambda f: failing("EIO")() if "/m." in f.path else sync(f))
        assert deliver(store, SENT)[0].errno == errno.EIO
    before = files(root)[0].read_bytes()
    round_trip(store, SENT)
    assert (records(root), inbox(store)) == ([2, 1], {1: SENT, 2: SENT})
    assert (files(root)[0].read_bytes(), files(root)[0].stat().st_mode & 0o777) == (before, 0o400)


def test_a_file_whose_sync_failed_is_never_written_again(open_store, root, monkeypatch):
    round_trip(store := open_store(), SENT)
    with monkeypatch.context() as patch:
        patch.setattr(fs.os, "fdatasync", failing("EIO"))
        assert deliver(store, SENT)[0].errno == errno.EIO
    round_trip(open_store(), SENT)
    assert (records(root), inbox(store)) == ([1, 1], {1: SENT, 2: SENT})


def test_a_flipped_byte_in_the_header_spares_a_files_only_record(open_store, root):
    round_trip(store := open_store(format="sdbox"), SENT)
    [path] = root.rglob("u.*")
    for offset in range(path.read_bytes().index(b"LDR1")):
        disk.flip(path, offset)
        assert inbox(store) == {1: SENT}
        disk.flip(path, offset)


@pytest.mark.leaves_damage
def test_a_damaged_header_does_not_let_a_damaged_prefix_through(open_store, root):
    with (store := open_store(format="sdbox")).receive() as intake:
        intake.write(SENT)
        intake.save([Target(BOB, prefix=b"Return-Path: <>\r\n")])
    [path] = root.rglob("u.*")
    disk.flip(path, 0)
    disk.flip(path, path.read_bytes().index(b"Return-Path"))
    with pytest.raises(DamagedError):
        inbox(store)
