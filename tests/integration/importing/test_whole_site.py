"""Fifty users leave a Dovecot with single-instance storage and mail_crypt, as moving.md says."""

import subprocess
import threading
from contextlib import contextmanager

from tests.support.dovecot import PASSWORD
from tests.support.lmtp import Client
from tests.support.mail import noise, plain, with_attachment
from tests.support.old_server import (
    MASTER,
    MASTER_PASSWORD,
    Meddler,
    OldServer,
    append,
    everything,
    expunge,
    mail_crypt,
)
from tests.support.server import Server, wait_for
from tests.support.syncers import sync_with

USERS = [f"user{number}@example.org" for number in range(50)]


def fill(old):
    for number, user in enumerate(USERS):
        with old.imap(user) as imap:
            append(imap, "INBOX", plain(user), with_attachment(noise(200_000)), plain(), plain())
            append(imap, "Sent", with_attachment(noise(150_000, number)), flags=r"\Seen $Done")
            imap.ok("SUBSCRIBE Sent")


@contextmanager
def mail_arriving(old):
    has_ended = threading.Event()
    replies = []

    def deliver():
        with Client(old.address) as lmtp:
            for number in range(2000):
                if has_ended.wait(0.05):
                    break
                replies.extend(lmtp.deliver(plain(f"new {number}"), USERS[number * 7 % 50]))

    thread = threading.Thread(target=deliver)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
    assert {reply[:3] for reply in replies} == {"250"}


def downloads_of_mbsync(address, user, directory):
    with Meddler(address) as proxy:
        sync_with("mbsync", proxy.server_address, user, directory / user)
    return sum(b"BODY.PEEK[]" in command for command in proxy.commands)


def test_site_moves_while_mail_arrives(cli, root, open_store, scratch, tmp_path):
    (user_list := tmp_path / "users.txt").write_text("\n".join(USERS))
    (passwd := tmp_path / "passwd").write_text("".join(f"{x}:{{PLAIN}}{PASSWORD}\n" for x in USERS))
    password = MASTER_PASSWORD.encode()
    with (
        OldServer(scratch / "site", "sis", mail_crypt(scratch)) as old,
        Meddler(old.imap_address) as link,
    ):
        fill(old)
        assert b"CRYPTED" in next(old.data.glob("mail/*/*/mdbox/storage/m.1")).read_bytes()
        command = ["import", "--users", user_list, link.url, "--master-user", MASTER]
        command += ["--password-stdin"]

        with mail_arriving(old):
            for accounts in (5, 20):
                with subprocess.Popen(cli.argv(*command), stdin=subprocess.PIPE) as process:
                    process.stdin.write(password)
                    process.stdin.close()
                    wait_for(lambda n=accounts: len(list(root.glob("users/*/*/storage/m.1"))) > n)
                    process.kill()
            link.cut_after = 400_000
            cli.ok(*command, input=password)
            assert link.cuts
            link.cut_after = None

        with old.imap(USERS[0]) as imap:
            expunge(imap, "INBOX", 1)
            imap.ok("UID MOVE 2 Sent")
            imap.ok(r"UID STORE 3 +FLAGS (\Answered)")
        for user in USERS[:3]:
            assert downloads_of_mbsync(old.imap_address, user, tmp_path) >= 4

        table = cli.text(*command, "--mirror", input=password).splitlines()
        assert [row.split()[0] for row in table] == ["User", *USERS, "50"]
        verified = cli.run(*command, "--verify", input=password)
        assert (verified.returncode, verified.stderr) == (0, b"")

        with Server(cli, {"users.file": passwd, "imap.listen": "127.0.0.1:0"}) as new:
            for user in USERS:
                with old.imap(user) as before, new.imap(user) as after:
                    assert everything(after) == everything(before)
            for user in USERS[:3]:
                assert downloads_of_mbsync(new.imap_address, user, tmp_path) == 0
            new.deliver(plain("after the move"), USERS[0])
            assert downloads_of_mbsync(new.imap_address, USERS[0], tmp_path) == 1
    assert open_store().stats().attachments == 51
