"""Files are put back from an older copy, and know nothing of the newer mail."""

import shutil
import time
from unittest import mock

import pytest

from store import Saved
from tests.support.saving import BOB, CAROL, deliver
from tests.support.site import Site, complaint, copy, read_all


def put_back(snapshot, path):
    shutil.rmtree(path)
    copy(snapshot, path)


def uids(site):
    """What a client that logs in would take each UID to name."""
    with site.open() as store:
        found = read_all(store.account(BOB, create=True))
        return {(mailbox.uidvalidity, uid): content for mailbox, uid, content in found}


def reused(before, after):
    return [key for key in before.keys() & after.keys() if before[key] != after[key]]


def test_home_is_put_back_from_last_weeks_tar(site, cli, tmp_path):
    mail = site.fill(10)
    tar = copy(site.home(), tmp_path / "tar")
    mail += site.fill(10)
    assert site.nightly() == {}
    seen = uids(site)
    put_back(tar, site.home())
    late = site.new_message()
    assert cli.run("deliver", BOB, input=late).returncode == 75
    assert site.nightly().keys() == {"check", "purge", "backup"}
    assert BOB in complaint(cli, "backup", site.backup)
    assert site.backed_up() == sorted(mail)
    cli.ok("restore", BOB, site.backup)
    mail += site.fill(1)
    assert site.stored() == sorted(mail)
    assert reused(seen, uids(site)) == []
    assert site.nightly() == {}


def test_home_is_put_back_and_repaired_but_not_restored(site, tmp_path):
    mail = site.fill(2)
    tar = copy(site.home(), tmp_path / "tar")
    mail += site.fill(2)
    assert site.nightly() == {}
    seen = uids(site)
    put_back(tar, site.home())
    assert site.check(repair=True)
    site.fill(1)
    assert reused(seen, uids(site)) == []
    for _ in range(2):
        assert site.nightly().keys() == {"check", "purge", "backup"}
    assert set(site.backed_up()) >= set(mail)


def test_whole_store_is_put_back_from_a_snapshot(site, tmp_path):
    mail = site.fill(3)
    snapshot = copy(site.root, tmp_path / "snapshot")
    mail += site.fill(3)
    assert site.nightly() == {}
    seen = uids(site)
    put_back(snapshot, site.root)
    late = site.fill(5)  # nothing in the store can tell yet, and it now looks ahead of the backup
    assert BOB in site.nightly()["backup"][0]
    assert set(site.backed_up()) >= set(mail)
    assert reused(seen, uids(site)) == []
    assert site.restore() == []
    assert site.stored() == sorted(mail + late)
    assert site.nightly() == {}


def test_data_root_is_put_back_while_the_attachments_are_apart(tmp_path):
    site = Site(tmp_path, apart=["attachments"])
    mail = site.fill(3)
    snapshot = copy(site.root, tmp_path / "snapshot")
    mail += site.fill(3)
    newer = site.root.rename(tmp_path / "newer")
    copy(snapshot, site.root)
    assert {"check", "purge"} <= site.nightly().keys()
    put_back(newer, site.root)
    assert site.stored() == sorted(mail)


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
def test_index_root_is_put_back_from_a_snapshot(tmp_path, cli, format):
    site = Site(tmp_path, apart=["index"], format=format)
    mail = site.fill(10)
    snapshot = copy(site.roots["index"], tmp_path / "snapshot")
    mail += site.fill(10)
    seen = uids(site)
    put_back(snapshot, site.roots["index"])
    assert BOB in complaint(cli, "check")
    assert "purge" in site.nightly()
    assert "repaired" in cli.text("check", "--repair")
    assert site.stored() == sorted(mail)
    assert reused(seen, uids(site)) == []
    assert site.nightly() == {}
    assert site.backed_up() == sorted(mail)


def test_index_root_is_put_back_from_before_a_compaction(tmp_path, cli):
    site = Site(tmp_path, apart=["index"])
    gone, *mail = site.fill(61)
    snapshot = copy(site.roots["index"], tmp_path / "snapshot")
    with site.open() as store:
        store.account(BOB).mailbox().expunge(1)
    assert site.purge(compact=True) == []
    assert not (site.home() / "storage/m.1").exists()
    put_back(snapshot, site.roots["index"])
    assert "expunge" not in complaint(cli, "check").replace("expunged", "")
    done = cli.run("check", "--repair")
    assert b"expunge" not in (done.stdout + done.stderr).replace(b"expunged", b"")
    site.nightly()
    assert site.stored() == sorted(mail)
    assert gone not in site.backed_up()


def test_data_root_is_put_back_from_before_an_account_whose_indexes_are_apart(tmp_path):
    site = Site(tmp_path, apart=["index"])
    site.fill(1)
    snapshot = copy(site.root, tmp_path / "snapshot")
    mail = site.fill(2, CAROL)
    assert site.nightly() == {}
    put_back(snapshot, site.root)
    if any("give-up" in problem for problem in site.check(repair=True)):
        with site.open() as store:
            store.give_up(CAROL)
    assert site.restore(CAROL) == []
    assert site.stored(CAROL) == sorted(mail)


def test_store_is_put_back_from_before_an_account_that_the_server_has_open(site, tmp_path):
    site.fill(1)
    snapshot = copy(site.root, tmp_path / "snapshot")
    with site.open() as server:
        deliver(server, site.new_message(), [CAROL])
        put_back(snapshot, site.root)
        assert site.nightly() == {}
        deliver(server, site.new_message(), [CAROL])  # the first attempt may be deferred
        [result] = deliver(server, site.new_message(), [CAROL])
    assert isinstance(result, Saved)


def test_restoring_other_mail_does_not_make_up_for_a_loss(site, cli, tmp_path):
    site.fill(2)
    assert site.back_up() == []
    cli.ok("expunge", BOB, "1:2")
    assert site.nightly() == {}
    snapshot = copy(site.home(), tmp_path / "snapshot")
    site.fill(2)
    put_back(snapshot, site.home())
    assert "up to 2 of its messages" in site.check(repair=True)[0]
    assert "restored 2 messages" in cli.text("restore", BOB, site.backup, "--deleted")
    assert "up to 2 of its messages" in site.check()[0]


def test_older_copy_is_unpacked_over_a_store_in_sdbox(tmp_path):
    site = Site(tmp_path, format="sdbox")
    mail = site.fill(1)
    snapshot = copy(site.root, tmp_path / "snapshot")
    with mock.patch("time.time", return_value=time.time() - 3600):
        mail += site.fill(1)
    mail += site.fill(1)
    copy(snapshot, site.root)
    assert site.nightly().keys() >= {"check", "purge"}
    assert site.check(repair=True) == []
    assert site.stored() == sorted(mail)


def test_store_is_put_back_from_before_mail_that_was_filed_elsewhere(site, tmp_path):
    site.fill(1)
    site.fill(1, mailbox="Work")
    snapshot = copy(site.root, tmp_path / "snapshot")
    site.fill(2)
    seen = uids(site)
    with site.open() as store:
        account = store.account(BOB)
        account.mailbox().move("2:3", account.mailbox("Work"))
    assert site.nightly() == {}
    put_back(snapshot, site.root)
    assert site.restore() == []
    site.fill(1)
    now = uids(site)
    assert [key for key in seen if now.get(key, seen[key]) != seen[key]] == []


@pytest.mark.parametrize("history", ["copied", "expunged after the backup"])
def test_restoring_what_was_not_lost_does_not_make_up_for_a_loss(site, cli, tmp_path, history):
    site.fill(1)
    cli.ok("mailbox", "create", BOB, "Archive")
    if history != "copied":
        cli.ok("expunge", BOB, 1)
    snapshot = copy(site.home(), tmp_path / "snapshot")
    if history == "copied":
        cli.ok("copy", BOB, 1, "Archive")
        assert site.back_up() == []
    else:
        site.fill(1)
        assert site.back_up() == []
        cli.ok("expunge", BOB, 2)
    site.fill(1)
    put_back(snapshot, site.home())
    assert "restored 1 message" in cli.text("restore", BOB, site.backup)
    assert "up to 1 of its messages" in site.check()[0]
