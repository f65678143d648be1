"""The nightly and the weekly job, and the record of each run."""

import os
import pwd
import shutil

import pytest

from lmtp_deliver.runtime.job_records import JOBS, last_run
from tests.support.damage import fingerprint
from tests.support.mail import plain
from tests.support.saving import BOB


@pytest.fixture(autouse=True)
def _one_kept_and_one_expunged(cli):
    cli.ok("deliver", BOB, input=plain("kept"))
    cli.ok("deliver", BOB, input=plain("expunged"))
    cli.ok("expunge", BOB, 2)


@pytest.fixture
def backed_up(cli, tmp_path):
    return cli.but({"backup.directory": tmp_path / "backup"})


def results(root):
    """Whether each job that has run succeeded the last time."""
    runs = {job: last_run(root, job) for job in JOBS}
    return {job: run.succeeded for job, run in runs.items() if run.ended}


def at(cli, moment):
    return cli.but(prelude=f"import time; time.time = lambda: {moment}")


def fail_check(cli):
    (cli.root / "attachments").rename(cli.root / "away")
    assert cli.run("check").returncode == 1
    (cli.root / "away").rename(cli.root / "attachments")


def test_jobs_without_a_backup_directory_only_purge_and_check(cli, root):
    assert ": 1 message" in cli.text("nightly")
    assert results(root) == {"purge": True}
    assert cli.text("weekly") == "all is sound\n"
    assert results(root) == {"purge": True, "check": True}


def test_nightly_backs_up_and_then_purges(backed_up, root):
    output = backed_up.text("nightly")
    assert output.index(" holds 1 message") < output.index("freed ")
    assert results(root) == {"backup": True, "purge": True}


def test_weekly_verifies_the_backup(backed_up):
    spy = "import store; store.Store.backup = lambda self, directory, **options: exit(str(options))"
    assert b"'verify': True" in backed_up.but(prelude=spy).run("weekly").stderr


def test_nightly_starts_no_backup_below_an_empty_mount_point(backed_up, tmp_path):
    (tmp_path / "backup").mkdir()
    done = backed_up.but({"storage.create": "false"}).run("nightly")
    assert (done.returncode, b"purge was skipped" in done.stderr) == (1, True)
    assert os.listdir(tmp_path / "backup") == []


def test_nightly_compacts(cli):
    spy = "import store; store.Store.purge = lambda self, **options: exit(str(options))"
    assert b"'compact': True" in cli.but(prelude=spy).run("nightly").stderr


def test_nightly_purges_nothing_if_the_backup_cannot_start(cli, root, tmp_path):
    (tmp_path / "file").touch()
    done = cli.but({"backup.directory": tmp_path / "file/backup"}).run("nightly")
    assert (done.returncode, done.stdout) == (1, b"")
    assert b"purge was skipped" in done.stderr
    assert results(root) == {"backup": False, "purge": False}
    assert cli.json("purge")[0]["messages"] == 1


@pytest.mark.leaves_damage
def test_damaged_message_stops_the_purge_but_not_the_weekly_backup(backed_up, root):
    for file in root.rglob("m.*"):
        file.write_bytes(bytes(file.stat().st_size))
    done = backed_up.run("nightly")
    assert (done.returncode, b"freed" in done.stdout) == (1, False)
    assert b"purge was skipped" in done.stderr
    shutil.rmtree(root / "jobs")
    assert backed_up.run("weekly").returncode == 1
    assert results(root) == {"check": False, "backup": False}


def test_bug_in_a_step_is_a_failure_and_weekly_goes_on(backed_up, root):
    buggy = backed_up.but(prelude="import store; store.Store.check = lambda *_, **__: 1 / 0")
    done = buggy.run("weekly")
    assert (done.returncode, b"internal error" in done.stderr) == (1, True)
    assert results(root) == {"check": False, "backup": True}


def test_only_runs_for_the_whole_store_are_recorded(cli, root, tmp_path):
    for command in (["purge", "--dry-run"], ["purge", BOB], ["check", BOB]):
        cli.ok(*command)
    assert results(root) == {}
    for command in (["purge"], ["check", "--repair"], ["backup", tmp_path / "backup"]):
        cli.ok(*command)
    assert results(root) == dict.fromkeys(JOBS, True)


def test_record_keeps_the_last_result_and_success_even_if_the_clock_goes_back(cli, root):
    files = fingerprint(root)
    at(cli, 2_000_000_300).ok("check")
    fail_check(at(cli, 2_000_000_200))
    assert last_run(root, "check") == (2_000_000_200, False, 2_000_000_300)
    at(cli, 2_000_000_100).ok("check")
    assert last_run(root, "check") == (2_000_000_100, True, 2_000_000_100)
    assert sorted(os.listdir(root / "jobs/check")) == ["0.failed", "2000000100.ok"]
    assert fingerprint(root) == files


def test_first_failure_is_recorded_on_a_full_disk(cli, root):
    cli.ok("check")
    full = (
        "import errno, os\n"
        "def mkdir(path, mode=0, *, dir_fd=None):\n"
        "    is_there = os.access(path, os.F_OK, dir_fd=dir_fd)\n"
        "    raise OSError(errno.EEXIST if is_there else errno.ENOSPC, 'planted')\n"
        "os.mkdir = mkdir"
    )
    fail_check(cli.but(prelude=full))
    assert results(root) == {"check": False}


@pytest.mark.parametrize("job", ["nightly", "weekly"])
def test_nothing_is_made_below_an_empty_mount_point(backed_up, root, tmp_path, job):
    root.rename(tmp_path / "away")
    root.mkdir()
    assert backed_up.run(job).returncode == 1
    assert os.listdir(root) == []


def test_record_that_cannot_be_kept_changes_no_result(cli, root, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (root / "jobs").symlink_to(elsewhere)
    done = cli.run("check")
    assert (done.returncode, done.stderr, os.listdir(elsewhere)) == (0, b"", [])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can change owners")
def test_record_that_root_makes_belongs_to_the_stores_owner(cli, root):
    nobody = pwd.getpwnam("nobody")
    for path in (root, *root.rglob("*")):
        os.chown(path, nobody.pw_uid, nobody.pw_gid)
    cli.ok("check")
    assert [path.owner() for path in (root / "jobs", *root.glob("jobs/**/*"))] == ["nobody"] * 4
