"""docker/run-jobs, the scheduler of the compose stacks, outside a container."""

import os
import re
import runpy
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.cli import PROJECT, environment
from tests.support.mail import plain
from tests.support.saving import BOB

SCRIPT = PROJECT / "docker/run-jobs"


class EnoughRunsError(Exception):
    pass


@pytest.fixture
def schedule(monkeypatch):
    """Runs the script on a simulated clock, and gives its first runs as "Sun 03:00 nightly"."""

    def schedule(start, count, interval=""):
        monkeypatch.setenv("PURGE_INTERVAL", interval)
        now, runs = datetime.fromisoformat(start).timestamp(), []

        def sleep(seconds):
            nonlocal now
            now += seconds

        def run(job):
            runs.append(f"{datetime.fromtimestamp(now):%a %H:%M} {job}")
            if len(runs) == count:
                raise EnoughRunsError

        main = runpy.run_path(str(SCRIPT))["main"]
        clock = SimpleNamespace(time=lambda: now, sleep=sleep, ctime=time.ctime)
        main.__globals__.update(time=clock, run=run, RANDOM_DELAY=0)
        with pytest.raises(EnoughRunsError):
            main()
        return runs

    return schedule


@pytest.mark.parametrize("interval", ["", "1d", "24h"])
def test_jobs_run_at_the_times_of_the_systemd_timers(schedule, interval):
    runs = schedule("2026-01-09 12:00", 4, interval)
    assert runs == [
        "Sat 03:00 nightly",
        "Sun 03:00 nightly",
        "Sun 05:00 weekly",
        "Mon 03:00 nightly",
    ]
    for job in ("nightly", "weekly"):
        timer = (PROJECT / f"config/systemd/lmtp-deliver-{job}.timer").read_text()
        assert f"{re.search('OnCalendar=(.*)', timer)[1]} {job}" in " ".join(runs)


@pytest.mark.parametrize(
    ("start", "first"),
    [
        ("2026-01-09 02:59", "Fri 03:29 nightly"),
        ("2026-01-09 03:01", "Sat 03:00 nightly"),
        ("2026-01-11 04:59", "Sun 05:29 weekly"),
    ],
)
def test_no_job_runs_straight_after_the_start(schedule, start, first):
    assert schedule(start, 1) == [first]


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ("6h", ["Fri 18:00 nightly", "Sat 00:00 nightly", "Sat 06:00 nightly"]),
        ("3d", ["Sat 03:00 nightly", "Sun 05:00 weekly", "Tue 03:00 nightly"]),
    ],
)
def test_purge_interval_is_the_pause_between_nightly_jobs(schedule, interval, expected):
    assert schedule("2026-01-09 12:00", 3, interval) == expected


def test_faulty_purge_interval_is_named(schedule):
    with pytest.raises(SystemExit, match="PURGE_INTERVAL: 'daily'"):
        schedule("2026-01-09 12:00", 1, "daily")


def test_scheduler_outlives_a_failed_job_and_stops_on_sigterm(cli):
    env = environment(
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        PURGE_INTERVAL="0.2s",
        LMTP_DELIVER_STORAGE__ROOT=str(cli.root),
        LMTP_DELIVER_STORAGE__MIN_FREE="0",
    )
    command = [sys.executable, SCRIPT]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as scheduler:
        try:
            assert "run-jobs: nightly ended with status 1\n" in scheduler.stdout  # no store yet
            cli.ok("deliver", BOB, input=plain())
            assert "run-jobs: nightly ended with status 0\n" in scheduler.stdout
        finally:
            scheduler.terminate()
    assert scheduler.returncode == 0
