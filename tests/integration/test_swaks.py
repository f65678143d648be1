import email
import subprocess

from tests.support.disk import blob_count, references
from tests.support.lmtp import as_sent
from tests.support.mail import noise
from tests.support.server import Server

USERS = ("bob@example.org", "carol@example.org")


def test_swaks_delivers_exact_bytes_and_one_attachment(swaks, cli, root, tmp_path):
    (file := tmp_path / "file.bin").write_bytes(noise(100_000))
    with Server(cli) as server:
        command = [swaks, "--protocol", "LMTP", "--server", f"127.0.0.1:{server.address[1]}"]
        command += ["--from", "alice@example.net", "--to", ",".join(USERS), "--pipeline"]
        command += ["--helo", "client.example.net", "--attach", f"@{file}", "--body", "a\n.b"]
        transcript = subprocess.check_output(command, timeout=60)
    lines = [line[4:] for line in transcript.splitlines() if line.startswith(b" -> ")]
    data = lines[lines.index(b"DATA") + 1 : lines.index(b".")]
    sent = b"".join(line.removeprefix(b".") + b"\r\n" for line in data)
    assert transcript.count(b"250 2.0.0 Saved") == 2
    assert [as_sent(cli.ok("fetch", user, 1)) for user in USERS] == [sent, sent]
    parts = email.message_from_bytes(sent).get_payload()
    assert parts[1].get_payload(decode=True) == noise(100_000)
    assert (blob_count(root), len(references(root))) == (1, 2)
