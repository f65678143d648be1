"""What is absent or unreadable has not been deleted."""

import shutil
from datetime import UTC, datetime

import pytest

from store import Store, UnavailableError
from tests.support import privileges
from tests.support.lmtp import codes
from tests.support.saving import BOB, CAROL
from tests.support.site import Site, complaint, problems_of, unmounted

ZOE = "zoe@example.net"
ALL_JOBS = {"check", "purge", "backup"}


def test_domain_volume_is_away_for_a_night(site, cli, serve):
    mail = sorted(site.fill(20))
    assert site.nightly() == {}
    late = site.new_message()
    with serve(BOB) as server:
        with unmounted(site.home().parent):
            assert codes(server.deliver(late, BOB)) == ["451 4.3.0"]
            with server.imap() as client:
                answer = client.run(f"LOGIN {BOB} secret")
            assert (answer.status, answer.code) == ("NO", ["UNAVAILABLE"])
            for job in (["check"], ["purge", "--compact"], ["backup", site.backup]):
                assert BOB in complaint(cli, *job)
            assert list(site.home().parent.iterdir()) == []
            assert site.backed_up() == mail
        assert site.stored() == mail
        assert codes(server.deliver(late, BOB)) == ["250 2.0.0"]
        with server.imap(BOB) as client:
            assert client.ok("SELECT INBOX").numbered("EXISTS") == [21]
    assert site.nightly() == {}


def test_mail_for_a_new_user_arrives_while_the_volume_is_away(site, serve):
    site.fill(1)
    with serve(BOB, CAROL, ZOE) as server:
        with unmounted(site.home().parent):
            replies = server.deliver(site.new_message(), CAROL, ZOE)
            assert codes(replies) == ["451 4.3.0", "250 2.0.0"]
            assert list(site.home().parent.iterdir()) == []
        assert codes(server.deliver(site.new_message(), CAROL)) == ["250 2.0.0"]
    assert site.nightly() == {}


def test_volume_leaves_while_the_store_has_the_account_open(site):
    mail = sorted(site.fill(2))
    with site.open() as store:
        inbox = store.account(BOB).mailbox()
        with unmounted(site.home().parent), pytest.raises((UnavailableError, OSError)):
            inbox.save(site.new_message())
    assert site.stored() == mail
    assert site.nightly() == {}


@pytest.mark.parametrize("level", ["users", "users/example.org", "users/example.org/bob"])
@pytest.mark.parametrize("role", ["data", "index", "alt"])
def test_volume_below_any_root_is_away_for_a_night(tmp_path, role, level):
    site = Site(tmp_path, apart=["index", "alt"])
    mail = site.fill(3)
    with site.open() as store:
        assert store.account(BOB).altmove(datetime.now(UTC)) == 3
    assert site.nightly() == {}
    mail += site.fill(2)
    with unmounted(site.roots[role] / level):
        assert isinstance(site.offer(site.new_message()), UnavailableError)
        assert site.nightly().keys() == ALL_JOBS
        assert list((site.roots[role] / level).iterdir()) == []
    assert site.stored() == sorted(mail)
    assert site.nightly() == {}
    assert site.backed_up() == sorted(mail)


@pytest.mark.parametrize("level", ["users/example.org", "users/example.org/bob"])
@pytest.mark.parametrize("role", ["data", "index", "alt"])
def test_repair_is_run_while_the_volume_is_away(tmp_path, role, level):
    site = Site(tmp_path, apart=["index", "alt"])
    mail = site.fill(3)
    with site.open() as store:
        assert store.account(BOB).altmove(datetime.now(UTC)) == 3
    mail += site.fill(2)
    with unmounted(site.roots[role] / level):
        problems_of(site.check, repair=True)
        late = site.new_message()
        if not isinstance(site.offer(late), Exception):
            mail.append(late)
        site.nightly()
    assert site.check(repair=True) == []
    assert site.stored() == sorted(mail)


@pytest.mark.parametrize("role", ["data", "alt"])
def test_storage_directory_of_a_home_is_lost(tmp_path, cli, role):
    site = Site(tmp_path, apart=["alt"])
    mail = site.fill(2)
    with site.open() as store:
        assert store.account(BOB).altmove(datetime.now(UTC)) == 2
    mail += site.fill(2)
    assert site.nightly() == {}
    shutil.rmtree(site.home(role=role) / "storage")
    said = complaint(cli, "check", "--repair")
    if problems_of(site.restore):
        assert "give-up" in said
        cli.ok("give-up", BOB, "--yes")
        assert site.restore() == []
    assert site.stored() == sorted(mail)
    assert site.nightly() == {}


def test_missing_account_shows_in_the_health_of_the_store(site):
    site.fill(1)
    site.fill(1, ZOE)
    with site.open() as store:
        with unmounted(site.home().parent):
            [problem] = store.account_problems()
            assert BOB in problem
        assert store.account_problems() == []


def test_home_is_deleted_and_then_restored(site):
    mail = sorted(site.fill(3))
    site.fill(1, CAROL)
    assert site.nightly() == {}
    shutil.rmtree(site.home())
    assert site.nightly().keys() == ALL_JOBS
    assert site.restore() == []
    assert site.stored() == mail
    assert site.nightly() == {}


def test_home_is_deleted_and_then_given_up(site, cli):
    site.fill(3)
    shutil.rmtree(site.home())
    assert cli.run("give-up", BOB).returncode != 0
    assert isinstance(site.offer(site.new_message()), UnavailableError)
    cli.ok("give-up", BOB, "--yes")
    assert site.nightly() == {}
    assert site.fill(1) == site.stored()


@pytest.mark.parametrize("apart", [["attachments"], []], ids=["attachments apart", "one root"])
def test_data_root_is_lost_and_marked_again(tmp_path, cli, apart):
    site = Site(tmp_path, apart)
    cli = cli.but({"attachments.root": site.roots["attachments"]})
    mail = site.fill(20)
    assert site.nightly() == {}
    shutil.rmtree(site.root)
    cli.run("init", "--lost", "data")
    site.offer(site.new_message())
    said = complaint(cli, "backup", site.backup)
    assert set(site.backed_up()) >= set(mail)
    assert "restore" in said
    cli.ok("restore", "--all-users", site.backup)
    assert set(site.stored()) >= set(mail)
    assert site.check() == []


@pytest.mark.parametrize("remedy", ["restore", "give-up"])
def test_directory_of_an_sdbox_mailbox_is_lost(tmp_path, cli, remedy):
    site = Site(tmp_path, format="sdbox")
    inbox, work = site.fill(2), site.fill(20, mailbox="Work")
    assert site.nightly() == {}
    shutil.rmtree(site.home() / "mailboxes/2")
    assert BOB in complaint(cli, "check", "--repair")
    for _ in range(2):
        assert site.nightly().keys() >= {"check", "purge"}
    assert site.backed_up() == sorted(inbox + work)
    if remedy == "restore":
        cli.ok("restore", BOB, site.backup)
        assert site.stored() == sorted(inbox + work)
        with Store(site.root) as store:
            assert store.account(BOB).mailbox("Work").status().messages == 20
    else:
        cli.ok("give-up", BOB, "--yes")
        assert site.stored() == sorted(inbox)
    assert site.check() == []
    assert site.purge() == []


def test_one_home_cannot_be_read_by_the_jobs(site, cli):
    bobs, carols = site.fill(2), site.fill(2, CAROL)
    service = cli.but(prelude=privileges.PRELUDE)
    site.home().chmod(0)
    try:
        for job in (["check"], ["purge", "--compact"], ["backup", site.backup]):
            assert BOB in complaint(service, *job)
    finally:
        site.home().chmod(0o700)
    assert site.backed_up(CAROL) == sorted(carols)
    assert site.stored() == sorted(bobs)
    assert site.nightly() == {}


def test_one_domain_cannot_be_read_by_the_jobs(site):
    bobs, zoes = site.fill(2), site.fill(2, ZOE)
    site.home(ZOE).parent.chmod(0)
    try:
        with privileges.obeying_file_modes():
            assert site.nightly().keys() == ALL_JOBS
    finally:
        site.home(ZOE).parent.chmod(0o700)
    assert site.backed_up() == sorted(bobs)
    assert site.stored(ZOE) == sorted(zoes)


def test_mail_file_is_lost_and_given_up(tmp_path):
    site = Site(tmp_path, rotate_size=1)
    _, kept = site.fill(2)
    (site.home() / "storage/m.1").unlink()
    assert site.check(repair=True)
    with site.open() as store:
        store.give_up(BOB)
    assert site.check() == []
    assert site.stored() == [kept]


@pytest.mark.parametrize("expunged", [0, 2])
def test_home_is_moved_away_and_an_older_backup_is_restored(site, tmp_path, expunged):
    site.fill(1, CAROL)
    mail = site.fill(2)
    assert site.nightly() == {}
    if expunged:  # the backup then has as many messages as the home, but other ones
        with site.open() as store:
            store.account(BOB).mailbox().expunge("1:2")
        mail = []
    mail += [site.new_message() + b"longer" for _ in range(2)]
    for each in mail[-2:]:
        site.offer(each)
    away = site.home().rename(tmp_path / "away")
    assert site.restore() == []
    assert "up to 2 of its messages" in site.nightly()["check"][0]
    shutil.rmtree(site.home())
    away.rename(site.home())
    site.check(repair=True)
    assert site.stored() == sorted(mail)
