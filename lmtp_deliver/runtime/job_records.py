"""When backup, purge and check last ran on a store, and whether they succeeded.

The record is the names of two empty directories in ROOT/jobs/JOB/:

    TIME.ok      the last success ended at TIME, in seconds since 1970
    TIME.failed  a run failed at TIME, and none has succeeded since

A TIME of 0 stands for no such run. Both directories are made at a job's first run, and from then on
only renamed. That needs no free block, so a job that fails on a full disk can still say so. It also
keeps the promise that `check` changes no file.
"""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

JOBS = ("backup", "purge", "check")
_ROOT_MARKER = "lmtp-deliver.root"
_NEVER = 0


class LastRun(NamedTuple):
    """How a job last ran. Times are in seconds since 1970, and 0 if there was no such run."""

    ended: int
    succeeded: bool
    last_success: int


def last_run(root: Path, job: str) -> LastRun:
    """Read the record. One that is missing or unreadable counts as a job that never ran."""
    try:
        names = os.listdir(root / "jobs" / job)
    except OSError:
        names = []
    success = max(_entries(names, "ok").values(), default=_NEVER)
    failure = max(_entries(names, "failed").values(), default=_NEVER)
    if failure != _NEVER:
        return LastRun(ended=failure, succeeded=False, last_success=success)
    return LastRun(ended=success, succeeded=success != _NEVER, last_success=success)


def record(root: Path, job: str, *, succeeded: bool) -> None:
    """Note that a run has just ended, if the store can take the note.

    An error is ignored, since the job's own result matters more: a store on a read-only volume can
    be sound. Monitoring then sees the last success grow old.
    """
    with suppress(OSError):
        # Without the marker, this may be the bare mount point of a volume that is away.
        if not (root / _ROOT_MARKER).exists():
            return
        with _locked_directory(root, job) as directory:
            now = int(time.time())
            if succeeded:
                _set_time(directory, "ok", now)
                # The failure is cleared, so that the last result rests on no comparison of times.
                # Two runs may end in one second, and a clock may be set back.
                _set_time(directory, "failed", _NEVER)
            else:
                _set_time(directory, "failed", now)
                if not _entries(os.listdir(directory), "ok"):
                    _set_time(directory, "ok", _NEVER)


def _entries(names: list[str], result: str) -> dict[str, int]:
    """Return the names that record this result, each with its time."""
    times = {}
    for name in names:
        if match := re.fullmatch(rf"(?P<time>[0-9]+)\.{result}", name):
            times[name] = int(match["time"])
    return times


def _set_time(directory: int, result: str, moment: int) -> None:
    new_name = f"{moment}.{result}"
    old_names = _entries(os.listdir(directory), result)
    if not old_names:
        os.close(_open_or_make(directory, new_name))
    # There are several only after a copy of the store was unpacked over it. An empty directory
    # can be renamed over another, so this leaves one.
    for old_name in old_names:
        os.rename(old_name, new_name, src_dir_fd=directory, dst_dir_fd=directory)


@contextmanager
def _locked_directory(root: Path, job: str) -> Iterator[int]:
    """Give a descriptor of ROOT/jobs/JOB. The lock is for two runs that end together."""
    opened = [os.open(root, os.O_DIRECTORY)]
    try:
        for name in ("jobs", job):
            opened.append(_open_or_make(opened[-1], name))
        fcntl.flock(opened[-1], fcntl.LOCK_EX)
        yield opened[-1]
    finally:
        for descriptor in opened:
            os.close(descriptor)


def _open_or_make(parent: int, name: str) -> int:
    """Open a directory. If root runs this, the directory is given to its parent's owner.

    No symbolic link is followed, or the store's owner could have root give any directory away.
    """
    with suppress(FileExistsError):
        os.mkdir(name, 0o700, dir_fd=parent)
    directory = os.open(name, os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    if os.geteuid() == 0:
        with suppress(OSError):  # Some network file systems do not let root change an owner.
            owner = os.fstat(parent)
            os.fchown(directory, owner.st_uid, owner.st_gid)
    return directory
