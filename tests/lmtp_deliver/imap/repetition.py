"""Header fields that repeat one unit, and two counts of the work that describing them takes.

Neither count depends on the machine's speed or load.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from lmtp_deliver.imap.bodystructure import describe
from lmtp_deliver.imap.envelope import envelope
from store.mime import structure

UNITS = [b"(", b"()", b"[", b'"\\', b"a ", b"a.", b"a:", b"a@b,", b"<@a,", b';a="', b";a*1=b"]
SMALL_BYTES = 1000
LARGE_BYTES = 8000


def _job(unit, size):
    """Return a function that makes the ENVELOPE and the BODYSTRUCTURE of such a field."""
    value = unit * (size // len(unit))
    tree = structure.parse(lambda: [b"Content-Type: a/b" + value])
    return lambda: (envelope(b"To: " + value), describe(tree, lambda _: b"", extended=True))


def lines_run(unit, size):
    """Return how many lines of Python run. This misses the work inside a regular expression."""
    job = _job(unit, size)
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        if event == "line":
            lines += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        job()
    finally:
        sys.settrace(previous)
    return lines


def instructions_run(directory):
    """Return how many machine instructions run, by unit and size. This needs valgrind."""
    command = ["valgrind", "--tool=cachegrind", "--cache-sim=no"]
    command += [f"--cachegrind-out-file={directory}/%p", sys.executable, __file__]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3]), "PYTHONHASHSEED": "0"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    def total(pid):
        return int(re.search(r"^summary: (\d+)", (directory / pid).read_text(), re.MULTILINE)[1])

    counts = {}
    for line in result.stdout.splitlines():
        unit, size, idle_pid, busy_pid = line.split()
        counts[bytes.fromhex(unit), int(size)] = total(busy_pid) - total(idle_pid)
    return counts


def _run_in_child(job):
    pid = os.fork()
    if pid == 0:
        job()
        os._exit(0)
    _, status = os.waitpid(pid, 0)
    assert status == 0
    return pid


def _fork_all_jobs():
    """Valgrind gives one total for each process, which includes what ran before the fork.

    So each job has a child of its own, and an idle child shows how much to subtract.
    """
    for unit in UNITS:
        for size in (SMALL_BYTES, LARGE_BYTES):
            job = _job(unit, size)
            idle_pid = _run_in_child(lambda: None)
            busy_pid = _run_in_child(job)
            print(unit.hex(), size, idle_pid, busy_pid, flush=True)


if __name__ == "__main__":
    _fork_all_jobs()
