"""Accidents to the backup, and restores that must bring back no more than is missing."""

import os
import shutil
from pathlib import Path
from unittest import mock

import pytest

from store import ConflictError, Store
from store.index import index
from tests.support import disk, mail
from tests.support.damage import damage, state
from tests.support.mishaps import files_below
from tests.support.saving import BOB
from tests.support.site import Site, complaint, copy, unmounted


def test_destination_has_other_files(site, cli):
    site.fill(1)
    (site.backup / "spool").mkdir(parents=True)
    (site.backup / "spool/queued.eml").write_bytes(b"not ours")
    (site.backup / "notes.txt").write_bytes(b"nor this")
    before = files_below(site.backup)
    assert str(site.backup) in cli.fails("backup", site.backup)
    assert files_below(site.backup) == before


def test_backup_volume_is_not_mounted(site, cli):
    cli = cli.but({"storage.create": False})
    sent = site.fill(2)
    site.backup.mkdir()
    (site.backup / "lost+found").mkdir()
    assert site.back_up() == []
    sent += site.fill(1)
    with unmounted(site.backup):
        for destination in (site.backup, site.backup / "mail"):
            cli.fails("backup", destination)
        assert list(site.backup.iterdir()) == []
    cli.ok("backup", site.backup)
    assert site.backed_up() == sorted(sent)


def test_backup_volume_is_full_and_the_store_has_shrunk(tmp_path, monkeypatch):
    site = Site(tmp_path, min_free=1 << 20, backup_keep_deleted=0)
    with site.open() as store:
        for number in range(8):
            large = mail.with_attachment(mail.noise(500_000, number))
            store.account(BOB, create=True).mailbox().save(large)
    assert site.back_up() == []
    real_statvfs = os.statvfs

    def statvfs(path):
        """The backup is on a volume of 4.5 MB."""
        if not Path(path).is_relative_to(site.backup):
            return real_statvfs(path)
        files = (each.stat() for each in site.backup.rglob("*") if each.is_file())
        free = 4_500_000 - sum({each.st_ino: each.st_size for each in files}.values())
        return os.statvfs_result((1, 1, 4_500_000, free, free, 0, 0, 0, 0, 255))

    monkeypatch.setattr(os, "statvfs", statvfs)
    with site.open() as store:
        store.account(BOB).mailbox().expunge(None)
    sent = site.fill(1)
    assert site.nightly() == {}
    assert site.backed_up() == sent


@pytest.mark.parametrize("part", ["record", "attachment"])
def test_message_in_the_backup_is_damaged_and_the_advice_is_followed(tmp_path, cli, part):
    site = Site(tmp_path, compression=0)
    sent = sorted(site.fill(3))
    assert site.back_up() == []
    if part == "record":
        path = disk.home(site.backup) / "storage/m.1"
        disk.flip(path, path.read_bytes().index(b"message 2."))
    else:
        disk.flip(disk.references(site.backup)[0], -5)
    on_the_backup = cli.but({"storage.root": site.backup})
    advice = complaint(on_the_backup, "check", "--repair").splitlines()[-1]
    assert "expunge" not in advice
    assert "restore" not in advice
    cli.ok("backup", site.backup)
    assert site.backed_up() == sent
    assert damage(site.backup) == []


def test_restore_after_moves_a_rename_and_one_mistaken_expunge(site, cli):
    inbox = site.fill(4)
    site.fill(1, mailbox="Drafts")
    assert site.back_up() == []
    with site.open() as store:
        bob = store.account(BOB)
        bob.mailbox().move([1, 2], bob.create_mailbox("Work"))
        bob.rename_mailbox("Drafts", "Plans")
        bob.mailbox().expunge(3)
    before = state(site.root)
    cli.ok("restore", BOB, site.backup)
    assert state(site.root) == before | {(BOB, "INBOX", 5): (frozenset(), inbox[2])}
    with Store(site.root) as store:
        assert [each.name for each in store.account(BOB).mailboxes()] == ["INBOX", "Plans", "Work"]
    assert site.nightly() == {}


def test_mistaken_expunge_is_noticed_only_after_the_nightly_jobs(site, cli):
    sent = sorted(site.fill(3))
    assert site.nightly() == {}
    with site.open() as store:
        store.account(BOB).mailbox().expunge(2)
    assert site.nightly() == {}
    assert len(site.backed_up()) == 2
    cli.ok("restore", BOB, site.backup, "--deleted")
    assert site.stored() == sent
    assert site.nightly() == {}


def test_message_is_unreadable_for_one_backup_run(site, tmp_path):
    sent = site.fill(1)
    [link] = disk.references(site.root)
    sent += site.fill(1)
    away = link.rename(tmp_path / "away")
    assert "uid 1 was not copied" in site.back_up()[0]
    away.rename(link)
    for _ in range(3):
        assert site.nightly() == {}
    assert site.backed_up() == sorted(sent)


def churn(site):
    """Ordinary use, until the map's logs have forgotten all that came before."""
    with site.open() as store, mock.patch.object(index, "MIN_LOG", 600):
        for _ in range(40):
            store.account(BOB).subscribe("INBOX")
            store.account(BOB).unsubscribe("INBOX")


@pytest.mark.parametrize("remedy", ["restore", "give up"])
@pytest.mark.parametrize("keep_deleted", [0, 3600])
def test_last_copy_is_lost_after_another_was_expunged(tmp_path, keep_deleted, remedy):
    site = Site(tmp_path, format="sdbox", backup_keep_deleted=0, keep_deleted=keep_deleted)
    sent = sorted(site.fill(3))
    with site.open() as store:
        account = store.account(BOB)
        account.mailbox().copy("1:2", account.create_mailbox("Archive"))
        account.mailbox().expunge("1:2")
    assert site.nightly() == {}
    churn(site)
    shutil.rmtree(site.home() / "mailboxes/2")
    assert site.check(repair=True)
    if remedy == "give up":
        with site.open() as store:
            store.give_up(BOB)
    assert site.back_up()
    assert site.backed_up() == sent
    assert site.restore() == []
    assert site.stored() == sent


def test_copy_of_the_store_is_backed_up_into_the_backup_of_the_original(site, tmp_path):
    sent = sorted(site.fill(2))
    assert site.back_up() == []
    with Store(copy(site.root, tmp_path / "copy")) as other:
        other.account(BOB).mailbox().expunge("1:*")
        with pytest.raises(ConflictError, match="of which this one is a copy"):
            other.backup(site.backup)
    assert site.backed_up() == sent


def test_store_that_has_moved_goes_on_with_its_backup(site, tmp_path):
    site.fill(2)
    assert site.back_up() == []
    with Store(site.root.rename(tmp_path / "moved"), site.options) as moved:
        assert moved.backup(site.backup).problems == []


def test_home_is_deleted_from_the_backup_and_the_advice_is_followed(site, cli):
    sent = sorted(site.fill(2))
    assert site.back_up() == []
    shutil.rmtree(site.backup / "users/example.org")
    assert f"backup --give-up {BOB}" in complaint(cli, "backup", site.backup)
    cli.ok("backup", site.backup, "--give-up", BOB)
    assert site.backed_up() == sent
    assert site.nightly() == {}


def test_damage_to_mail_that_is_kept_as_deleted_is_named(site, cli):
    site.fill(1)
    assert site.back_up() == []
    cli.ok("expunge", BOB, 1)
    assert site.back_up() == []
    [link] = disk.references(site.backup)
    link.unlink()
    assert "kept as deleted are damaged" in cli.text("backup", site.backup, "--verify")


def test_refused_account_still_counts_in_what_the_backup_holds(site, cli):
    site.fill(4)
    assert site.back_up() == []
    with unmounted(site.home().parent):
        assert "holds 4 messages" in complaint(cli, "backup", site.backup)
