"""The real server on a real file system that fills up."""

import errno
import os
import shutil
import subprocess

import pytest

from tests.support import mail
from tests.support.cli import Cli
from tests.support.lmtp import codes
from tests.support.saving import BOB, CAROL
from tests.support.server import Server

SAVED, FULL = "250 2.0.0", "452 4.3.1"


@pytest.fixture
def volume(tmp_path):
    (path := tmp_path / "volume").mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", path]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield path
    subprocess.run(["umount", path], check=True)


def message(number):
    content = mail.noise(40_000, number)
    if number % 3:
        return mail.plain(number, mail.wrapped(content).decode())
    return mail.with_attachment(content, number)


def fill(path):
    with open(path, "ab", buffering=0) as file:
        try:
            for _ in range(2000):
                file.write(os.urandom(4096))
        except OSError as error:
            return error.errno


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
@pytest.mark.parametrize("cause", ["deliveries", "another file"])
def test_full_disk_defers_and_expunge_and_purge_make_room(volume, format, cause):
    cli = Cli(volume / "store", {"storage.format": format})
    with Server(cli) as server, server.connect() as client:
        kept = []
        for number in range(200):
            if number == 60 and cause == "another file":
                assert fill(volume / "other") == errno.ENOSPC
            if (reply := codes(client.deliver(message(number), BOB))) != [SAVED]:
                break
            kept.append(message(number))
        assert (reply, len(kept) >= 60) == ([FULL], True)
        assert fill(volume / "other") == errno.ENOSPC  # to the last block
        assert codes(client.deliver(message(1), BOB, CAROL)) == [FULL] * 2
        assert server.received(BOB) == kept
        cli.ok("check")

        doomed = cli.json("list", BOB)[::2]  # so that every m.* file must be rewritten
        cli.ok("expunge", BOB, ",".join(str(each["uid"]) for each in doomed))
        cli.ok("purge")
        assert shutil.disk_usage(volume).free > 15_000 * len(doomed)

        assert codes(client.deliver(message(1), BOB, CAROL)) == [SAVED] * 2
        assert server.received(BOB) == [*kept[1::2], message(1)]
        assert not server.events("bug")
        assert not server.events("worker died")
    cli.ok("check")
