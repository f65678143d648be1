"""`check`, `check --repair` and `attachments adopt`, after accidents."""

import errno
import json
import os
import pty
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from store import fs
from store.dbox.account.operations import ChangeRefcounts
from store.dbox.account.transaction import Transaction
from tests.support import disk, mail
from tests.support.damage import (
    SHARED,
    copy_tree,
    damage,
    fingerprint,
    folders,
    opened,
    populate,
    quarantined,
    state,
)
from tests.support.faults import Fault
from tests.support.lmtp import codes
from tests.support.saving import BOB, CAROL, DAVE, deliver

SHARERS = [(BOB, "INBOX", 1), (BOB, "Work", 2), (CAROL, "INBOX", 1)]


@pytest.fixture
def before(root):
    populate(root)
    return state(root)


def findings(cli, *arguments, status=1):
    done = cli.run("check", "--json", *arguments)
    assert done.returncode == status, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


def named(found):
    return [(each["account"], each["mailbox"], each["uid"]) for each in found if each["uid"]]


def test_check_of_a_sound_store_says_so_and_draws_a_bar_only_on_a_terminal(cli, before):
    done = cli.run("check")
    assert (done.returncode, done.stdout, done.stderr) == (0, b"all is sound\n", b"")
    ours, theirs = pty.openpty()
    assert cli.ok("check", "--json", stderr=theirs, env={"TERM": "xterm"}) == b""
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # EIO marks the end
        while piece := terminal.read(4096):
            shown += piece
    assert b"Checking" in shown
    assert b"%d/%d" % (len(before), len(before)) in shown


@pytest.mark.leaves_damage
@pytest.mark.parametrize("pattern", ["map.index.log", "index.log", "m.1", "hashes/*", "*.root"])
def test_check_changes_nothing_whatever_it_finds(cli, root, before, pattern):
    for path in root.rglob(pattern):
        disk.flip(path, path.stat().st_size // 3)
    files = fingerprint(root)
    assert "check --repair" in cli.fails("check")
    assert fingerprint(root) == files


def test_deleted_reference_is_named_and_linked_again(cli, root, before):
    disk.references(root)[0].unlink()
    user, *_ = (hit := named(findings(cli)))[0]
    assert hit == [each for each in SHARERS if each[0] == user]
    assert f"{user} INBOX uid 1: attachment" in cli.fails("fetch", user, 1)
    assert findings(cli, BOB if user == CAROL else CAROL, status=0) == []
    repaired = findings(cli, "--repair", status=0)
    assert named(each for each in repaired if each["repaired"]) == hit
    assert (state(root), disk.blob_count(root)) == (before, 1)


def test_damaged_blob_is_healed_once_it_arrives_again(cli, root, before):
    disk.flip(blob := disk.references(root)[0], -5)
    damaged = blob.read_bytes()
    assert named(findings(cli, "--repair")) == SHARERS
    with opened(root) as store:
        deliver(store, SHARED, [DAVE])
    assert cli.ok("fetch", DAVE, 1) == SHARED
    assert f"repaired: {CAROL} INBOX uid 1" in cli.text("check", "--repair")
    assert state(root) == before | {(DAVE, "INBOX", 1): (set(), SHARED)}
    assert (disk.blob_count(root), set(quarantined(root))) == (1, {damaged})


def test_bad_sector_is_put_down_to_its_messages_and_the_check_goes_on(cli, tmp_path, before):
    name = disk.references(cli.root)[0].name[:64]
    with Fault(tmp_path, "EIO", "read", name) as fault:
        assert named(findings(cli.but(prelude=fault.prelude))) == SHARERS


def test_copies_that_cp_split_outlive_each_other_and_are_shared_again(cli, root, tmp_path):
    with opened(tmp_path / "original") as store:
        deliver(store, SHARED, [BOB, CAROL, DAVE])
    copy_tree(tmp_path / "original", root)
    cli.ok("expunge", BOB, 1)
    cli.but({"attachments.grace": 0}).ok("purge")
    assert cli.ok("fetch", CAROL, 1) == SHARED
    assert [each["kind"] for each in findings(cli, status=0)] == ["notice"]
    cli.ok("check", "--repair")
    assert (disk.blob_count(root), len(disk.attachment_files(root))) == (1, 3)
    assert [sent for _, sent in state(root).values()] == [SHARED] * 2


def test_sharing_again_goes_on_past_the_link_limit(root, tmp_path, monkeypatch):
    def link(source, target):
        if os.stat(source).st_nlink >= 5:
            raise OSError(errno.EMLINK, "Too many links")
        os.link(source, target)

    with opened(tmp_path / "original") as store:
        deliver(store, SHARED, [BOB] * 9)
    copy_tree(tmp_path / "original", root)
    monkeypatch.setattr(fs, "link", link)
    assert damage(root, repair=True) == []
    assert disk.blob_count(root) == 2


@pytest.mark.parametrize("change", [-2, -1, 3])
def test_wrong_refcount_is_corrected_and_the_old_index_is_kept(cli, root, before, change):
    with opened(root) as store, store.account(BOB)._account.locked() as indexes:
        indexes.run(Transaction(ChangeRefcounts({1: change})))
    boxes, old = folders(root), (disk.home(root) / "storage/map.index.log").read_bytes()
    assert f"refcount {2 + change}, but 2 copies" in findings(cli)[0]["problem"]
    cli.ok("check", "--repair")
    with opened(root, grace=0) as store:
        store.purge()
    assert (state(root), folders(root)) == (before, boxes)
    assert old in quarantined(root)


@pytest.mark.parametrize("setting", ["attachments.root", "storage.index_root", "storage.alt_root"])
def test_volume_replaced_by_an_empty_directory_stops_all_upkeep(cli, root, tmp_path, setting):
    volume = tmp_path / "volume"
    cli.but({setting: volume}).ok("init")
    populate(root)
    before, files = state(root), fingerprint(root)
    volume.rename(tmp_path / "away")
    volume.mkdir()
    assert "mount" in cli.fails("deliver", BOB, input=SHARED, status=75)
    for command in (["serve"], ["purge"], ["rebuild", BOB], ["check", "--repair"]):
        assert "mount" in cli.but({"lmtp.listen": "127.0.0.1:0"}).fails(*command)
    assert "mount" in cli.fails("backup", tmp_path / "backup")
    assert (fingerprint(root), list(volume.iterdir())) == (files, [])
    (tmp_path / "away").rename(volume)
    assert state(root) == before


def test_copy_of_the_accounts_cannot_purge_the_live_volume_until_it_adopts_it(cli, root, tmp_path):
    volume = {"attachments.root": tmp_path / "volume", "attachments.grace": 0}
    cli.but(volume).ok("init")
    with opened(root) as store:
        copy = cli.but(volume | {"storage.root": copy_tree(root, tmp_path / "copy")})
        deliver(store, SHARED)
    files = fingerprint(tmp_path / "volume")
    assert "attachments adopt" in copy.fails("purge")
    assert fingerprint(tmp_path / "volume") == files
    copy.ok("attachments", "adopt")
    copy.ok("deliver", CAROL, input=mail.plain())
    assert "attachments adopt" in cli.fails("purge")
    cli.ok("attachments", "adopt")
    cli.ok("purge")
    assert cli.ok("fetch", BOB, 1) == SHARED


def test_check_and_rebuild_beside_a_busy_server_see_no_damage(serve, root):
    server = serve({"attachments.min_size": 200, "storage.rotate_size": "4K"})
    server.deliver(SHARED, BOB)
    with ThreadPoolExecutor() as pool, server.connect() as client:
        sending = pool.submit(lambda: [client.deliver(SHARED, BOB)[0] for _ in range(100)])
        while not sending.done():
            assert damage(root) == []
            with opened(root) as store:
                assert store.account(BOB).rebuild().new_uidvalidity == []
        assert set(codes(sending.result())) == {"250 2.0.0"}
    assert server.received(BOB) == [SHARED] * 101
