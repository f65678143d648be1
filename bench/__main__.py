"""Run the benchmarks beside Dovecot, as root, and exit 1 if a target is missed."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import chart, disk, export, filtering, imap, moving, search, shared, speed, stress
from tests.support import dovecot

PARTS = ("speed", "sieve", "disk", "export", "imap", "search", "import", "shared", "stress")
parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("--only", choices=PARTS, action="append", help="just these parts")
parser.add_argument("--work", default="", help="just the speed rows whose names have this text")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument(
    "--size",
    type=int,
    default=imap.FULL_SIZE,
    help="messages in the large IMAP mailbox; a download has at most a tenth as many",
)
parser.add_argument(
    "--against",
    metavar="COMMIT",
    default="8e159c8",
    help="what delivery without a script is compared with; the last release by default",
)
parser.add_argument("--chart", type=Path, help="write the ratios here, as SVG")
given = parser.parse_args()
parts = given.only or PARTS
if not any(given.work in work.name for work in speed.WORKS):
    parser.error(f"no speed row has {given.work!r} in its name")
if given.rounds < 1 or given.size < 100:
    parser.error("give at least 1 round, and a size of at least 100")
if subprocess.check_output(["stat", "-f", "-c", "%T", tempfile.gettempdir()]) == b"tmpfs\n":
    sys.exit("syncs cost nothing on tmpfs; set TMPDIR to a directory on a disk")
if not dovecot.PROGRAM or os.geteuid():
    sys.exit("the benchmark needs root, and dovecot-core, dovecot-lmtpd and dovecot-imapd")

# Nothing is deleted until the end: a file system that frees blocks is slow for a while.
with tempfile.TemporaryDirectory() as scratch:
    os.chmod(scratch, 0o755)
    print("Where a cell has two figures, ours comes first and Dovecot's second.")
    speeds = speed.report(given.rounds, scratch, given.work) if "speed" in parts else {}
    filters = filtering.report(given.rounds, scratch, given.against) if "sieve" in parts else {}
    sizes = disk.report(scratch) if "disk" in parts else {}
    if "export" in parts:
        export.report(scratch)
    missed = imap.report(given.rounds, scratch, given.size) if "imap" in parts else []
    missed += search.report(given.rounds, scratch, given.size) if "search" in parts else []
    missed += moving.report(given.rounds, scratch) if "import" in parts else []
    if "shared" in parts:
        shared.report(given.rounds, scratch)
    missed += ["stress"] if "stress" in parts and not stress.report(scratch) else []
missed += [
    name for name, (ratio, target) in (speeds | filters).items() if target and ratio < target
]
missed += [name for name, (ratio, target) in sizes.items() if ratio > target]
if given.chart:
    given.chart.write_text(chart.svg(speeds, sizes))
if missed:
    sys.exit("missed: " + "; ".join(missed))
