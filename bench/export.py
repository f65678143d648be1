"""Getting one account's mail out again: the fetch and export commands beside doveadm's."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from bench import load, mail, table
from bench.servers import Dovecot, Ours
from tests.support.mail import noise, with_attachment

USER, OTHER = "user0@example.org", "user1@example.org"


def seconds(action, *arguments, **options):
    """The best of three, each with the sync that makes its output durable."""
    times = []
    for number in range(3):
        os.sync()
        started = time.perf_counter()
        action(*(str(each).format(number) for each in arguments), **options)
        os.sync()
        times.append(time.perf_counter() - started)
    return min(times)


def report(scratch):
    messages, large = [*mail.ham(), *mail.office_mix()], with_attachment(noise(25 << 20))
    jobs = [*(load.job(message, [USER]) for message in messages), load.job(large, [OTHER])]
    (out := Path(tempfile.mkdtemp(dir=scratch))).chmod(0o777)
    with (
        Ours(tempfile.mkdtemp(dir=scratch)) as ours,
        Dovecot(tempfile.mkdtemp(dir=scratch)) as theirs,
    ):
        for server in (ours, theirs):
            load.send(server.address, jobs, 1)
        command = ["doveadm", "-c", theirs.config, "fetch", "-u", OTHER, "text", "all"]
        results = {
            "Export an account": (
                sum(map(len, messages)),
                seconds(ours.cli.ok, "export", USER, out / "ours{}", "--format", "eml"),
                seconds(theirs.doveadm, "backup", "-u", USER, f"maildir:{out}/theirs{{}}"),
            ),
            "Fetch one 36 MB message": (
                len(large),
                seconds(ours.cli.ok, "fetch", OTHER, 1),
                seconds(lambda: subprocess.check_output(command)),
            ),
        }
        assert ours.cli.ok("fetch", OTHER, 1).endswith(large)
        assert len(subprocess.check_output(command)) > len(large) * 0.98  # it drops each CR
    for pattern in ("ours0/INBOX/*.eml", "theirs0/[cn]??/*"):
        assert len(list(out.glob(pattern))) == len(messages), pattern
    table.head("Work", "Ratio", "MB/s")
    for name, (size, own, peer) in results.items():
        table.row(name, f"{peer / own:.1f}", f"{size / own / 1e6:.0f} / {size / peer / 1e6:.0f}")
