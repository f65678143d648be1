"""The peak resident size of the real processes, against their peak with a small message."""

import hashlib
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.cli import environment
from tests.support.lmtp import as_sent
from tests.support.mail import noise, plain, wrapped
from tests.support.server import Server

BOB = "bob@example.org"
SIZE, GROWTH = 200_000_000, 40_000_000
BASE64 = b"Content-Type: application/pdf\r\nContent-Transfer-Encoding: base64\r\n\r\n"
# The peak in rusage would include that of the test's own process, from before the exec.
REPORT = (
    "import atexit; atexit.register(lambda: sys.stderr.write(open('/proc/self/status').read()))"
)


def one_attachment():
    yield BASE64
    lines = wrapped(noise(57 * 20_000)) + b"\r\n"
    yield from [lines] * (SIZE // len(lines) + 1)


def one_text():
    yield b"Content-Type: text/plain\r\n\r\n"
    lines = wrapped(noise(57 * 20_000)).replace(b"A", b" ").replace(b"B", b". ") + b"\r\n"
    yield from [lines] * (SIZE // len(lines) + 1)


def small_parts():
    """Half of them stay in the record, and half are just large enough to leave it."""
    yield b'Content-Type: multipart/mixed; boundary="edge"\r\n\r\n'
    pool = [wrapped(noise(3000 + n % 2 * 27_000, n)) for n in range(200)]
    for number in range(SIZE * len(pool) // sum(map(len, pool)) + 1):
        yield b"--edge\r\n" + BASE64 + pool[number % len(pool)] + b"\r\n"
    yield b"--edge--\r\n"


def peak(status):
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024


def start(cli, *arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(cli.but(prelude=REPORT).argv(*arguments), env=environment(), **pipes)


def finish(process):
    error = process.communicate()[1].decode()
    assert process.returncode == 0, error
    return peak(error)


def deliver(cli, chunks):
    with start(cli, "deliver", BOB) as process:
        process.stdin.writelines(chunks)
        return finish(process)


def over_lmtp(cli, chunks):
    with Server(cli) as server, server.connect() as client:
        client.begin(BOB)
        for chunk in chunks:
            client.send(chunk.replace(b"\n.", b"\n..").replace(b".", b"..", chunk[:1] == b"."))
        assert client.command(".").startswith("250 ")
        return peak(Path(f"/proc/{server.workers()[0]}/status").read_text())


def fetch(cli, uid):
    with start(cli, "fetch", BOB, uid) as process:
        digest = hashlib.sha256(as_sent(process.stdout.read(4096)))
        while block := process.stdout.read(1 << 20):
            digest.update(block)
        return digest.digest(), finish(process)


@pytest.mark.parametrize("message", [one_attachment, one_text, small_parts])
@pytest.mark.parametrize("send", [over_lmtp, deliver])
def test_huge_message_goes_in_and_out_in_little_memory(cli, root, send, message):
    expected = hashlib.sha256()
    for chunk in message():
        expected.update(chunk)
    assert sum(map(len, message())) >= SIZE
    try:
        before = send(cli, [plain()])
        assert send(cli, message()) - before < GROWTH
        (_, before), (digest, after) = fetch(cli, 1), fetch(cli, 2)
        assert digest == expected.digest()
        assert after - before < GROWTH
    finally:
        shutil.rmtree(root)
