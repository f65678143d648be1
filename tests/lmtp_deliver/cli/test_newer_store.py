"""What a later release wrote is refused, and never taken for damage."""

import pytest

from store import header
from tests.support.damage import SHARED, fingerprint, populate
from tests.support.saving import BOB

pytestmark = pytest.mark.leaves_damage
READING = [["fetch", BOB, 1], ["check", "--repair"]]
WRITING = [["purge"], ["rebuild", BOB]]


def raise_version(path):
    data = path.read_bytes()
    magic, version, length, _ = header.HEADER.unpack_from(data)
    old = data[: header.HEADER.size + length]
    front = header.HEADER.pack(magic, version + 1, length, 0)[:-8]
    body = old[header.HEADER.size :]
    new = front + header.checksum(front + body).to_bytes(8, "little") + body
    path.write_bytes(data.replace(old, new))


@pytest.mark.parametrize(
    ("pattern", "commands"),
    [
        ("lmtp-deliver.root", [*READING, *WRITING, ["init"]]),
        ("attachments/lmtp-deliver.root", READING + WRITING),
        ("users/*/*/storage/map.index.log", READING + WRITING),
        ("users/*/*/mailboxes/INBOX/*/index.log", READING + WRITING),
        ("attachments/*/hashes/*", READING),
    ],
)
def test_newer_file_is_refused_and_left_untouched(cli, root, pattern, commands):
    populate(root)
    for path in root.glob(pattern):
        raise_version(path)
    files = fingerprint(root)
    for command in commands:
        done = cli.run(*command)
        assert (done.returncode, b"upgrade lmtp-deliver" in done.stderr) == (1, True), command
        assert fingerprint(root) == files, command
    small = cli.but({"attachments.min_size": 200})
    assert "upgrade" in small.fails("deliver", BOB, input=SHARED, status=75)
    assert fingerprint(root) == files
