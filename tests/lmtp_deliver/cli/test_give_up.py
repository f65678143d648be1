"""`give-up`: the one way to stop waiting for mail that is lost."""

import shutil

import pytest

from tests.support import disk, mail
from tests.support.damage import SHARED, damage, opened, populate, quarantined, state
from tests.support.saving import BOB, CAROL, DAVE, deliver


def of(user, found):
    return {key: value for key, value in found.items() if key[0] == user}


def test_lost_account_is_forgotten_and_its_backup_stays(cli, root, tmp_path):
    populate(root)
    cli.ok("backup", copy := tmp_path / "backup")
    before = state(root)
    shutil.rmtree(disk.home(root))
    assert "give-up" in cli.fails("deliver", BOB, input=SHARED, status=75)
    assert cli.run("give-up", BOB, input=b"n\n").returncode == 130
    assert f"gave up the account {BOB}, which had 5 messages" in cli.text("give-up", BOB, "--yes")
    forgetful = cli.but({"attachments.grace": 0, "backup.keep_deleted": 0})
    forgetful.ok("purge")
    assert len(disk.references(root)) == 1
    assert f"restore {BOB} {copy}" in forgetful.fails("backup", copy)
    cli.ok("deliver", BOB, input=mail.plain("new"))
    assert "is not the account that it was" in forgetful.fails("backup", copy)
    assert state(copy) == before
    assert "restored 5 messages" in cli.text("restore", BOB, copy)
    forgetful.ok("backup", copy)
    assert state(copy) == state(root)


def test_backup_is_told_on_its_own_to_let_go(cli, root, tmp_path):
    populate(root)
    cli.ok("backup", copy := tmp_path / "backup")
    shutil.rmtree(disk.home(root))
    cli.ok("give-up", BOB, "--yes")
    cli.ok("backup", copy, "--give-up", BOB)
    cli.ok("backup", copy)
    assert of(BOB, state(copy)) == {}
    assert "restored 5 messages" in cli.text("restore", BOB, copy, "--deleted")


def test_only_what_cannot_be_read_goes_and_its_text_is_kept(cli, root, tmp_path):
    with opened(root, compression=0) as store:
        deliver(store, SHARED)
        deliver(store, mail.plain())
        store.backup(copy := tmp_path / "backup")
    for path in disk.attachment_files(root):
        path.unlink()
    assert "give-up" in cli.fails("check", "--repair")
    assert "gave up 1 message of" in cli.text("give-up", BOB, "--yes")
    cli.ok("purge")
    assert [sent for _, sent in state(root).values()] == [mail.plain()]
    assert [b"See the attachment" in each for each in quarantined(root)] == [True]
    assert "never expunged" in cli.but({"backup.keep_deleted": 0}).fails("backup", copy)
    assert SHARED in [sent for _, sent in state(copy).values()]


@pytest.mark.parametrize(("lost", "left"), [("alt", 2), ("index", 3), ("store", 1)])
def test_part_on_one_root_is_given_up_and_the_rest_stays(root, tmp_path, lost, left):
    with opened(root, index_root=tmp_path / "index", alt_root=tmp_path / "alt") as store:
        for number in range(3):
            deliver(store, mail.plain(number))
        store.account(BOB).mailbox().altmove(1)
    shutil.rmtree(disk.home(tmp_path / lost))
    assert [each.kind for each in damage(root, repair=True)] == ["account"]
    with opened(root) as store:
        assert store.give_up(BOB) == (3 - left, False)
        assert len(state(root)) == left
        assert deliver(store, SHARED)[0].uid


def test_sound_account_and_a_copy_are_left_alone(cli, root):
    populate(root)
    before = state(root)
    assert "lacks no message" in cli.text("give-up", BOB, "--yes")
    assert "no account" in cli.fails("give-up", DAVE, "--yes")
    disk.home(root, CAROL).rename(away := root.with_name("away"))
    disk.home(root, CAROL).symlink_to("bob")
    assert f"holds the files of {BOB}" in cli.fails("give-up", CAROL, "--yes")
    disk.home(root, CAROL).unlink()
    away.rename(disk.home(root, CAROL))
    assert state(root) == before
