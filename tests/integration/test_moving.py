"""An account moves in from the real Dovecot, and back, as docs/guides/moving.md says."""

import imaplib
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.dovecot import PASSWORD, PROGRAM, Dovecot
from tests.support.mail import noise, plain, with_attachment

pytestmark = pytest.mark.skipif(not PROGRAM or os.geteuid(), reason="needs Dovecot, and root")
BOB = "bob@example.org"
FOLDERS = {"INBOX": "INBOX", "Work": "Work", "Work/Entw&APw-rfe 1": "Work/Entwürfe 1"}
FLAGS = [None, r"(\Seen $Label1)", r"(\Answered \Flagged urgent $Label1)", r"(\Draft \Deleted)"]


class Idle(Dovecot):
    """It takes no deliveries here, so it needs neither syncs nor a pool of LMTP processes."""

    def _settings(self):
        settings = super()._settings() | {"mail_fsync": "never"}
        settings["service lmtp"]["process_min_avail"] = 0
        return settings


@pytest.fixture
def scratch():
    """The user nobody cannot reach tmp_path."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)


def login(dovecot):
    imap = imaplib.IMAP4(*dovecot.imap_address, timeout=60)
    imap.login(BOB, PASSWORD)
    return imap


def fill(imap, folders):
    imap.create("Empty")
    for name in (f'"{name}"' for name in folders):
        imap.create(name)
        imap.subscribe(name)
        messages = [with_attachment(noise(200_000)), plain(), plain(), plain("x", "From me")]
        for day, (message, flags) in enumerate(zip(messages * 2, FLAGS * 2, strict=True), 11):
            assert imap.append(name, flags, f'"{day}-Feb-2011 10:00:00 +0100"', message)[0] == "OK"
        imap.select(name)
        imap.uid("STORE", "4", "-FLAGS", r"(\Deleted)")
        imap.uid("STORE", "2", "+FLAGS", r"(\Deleted)")
        imap.expunge()
        imap.uid("STORE", "4", "+FLAGS", r"(\Deleted)")


def names(reply):
    return sorted(line.decode().partition(' "/" ')[2].strip('"') for line in reply[1])


def seen_over(imap):
    boxes = {}
    for name in names(imap.list()):
        count = int(imap.select(f'"{name}"', readonly=True)[1][0])
        numbers = [int(imap.response(code)[1][0]) for code in ("UIDVALIDITY", "UIDNEXT")]
        replies = imap.uid("FETCH", "1:*", "(FLAGS INTERNALDATE BODY.PEEK[])")[1] if count else []
        boxes[name] = (*numbers, [facts(*reply) for reply in replies[::2]])
    return boxes, names(imap.lsub())


def facts(line, content):
    flags = {flag.decode() for flag in imaplib.ParseFlags(line)} - {"\\Recent"}
    received = time.mktime(imaplib.Internaldate2tuple(line))
    return int(re.search(rb"UID (\d+)", line)[1]), flags, received, content


def stored(mailbox):
    messages = [
        (x.uid, x.flags, x.received.timestamp(), x.read().replace(b"\n", b"\r\n"))
        for x in mailbox.messages()
    ]
    return mailbox.uidvalidity, mailbox.status().uidnext, messages


@pytest.mark.parametrize(("layout", "mode"), [("fs", "best"), ("maildir++", "sis")])
def test_account_moves_in_and_back_unchanged(cli, open_store, scratch, layout, mode):
    folders = FOLDERS | ({"v1.2": "v1.2"} if layout == "fs" else {})
    with Idle(scratch / "old", mode) as old, login(old) as imap:
        fill(imap, folders)
        boxes, subscribed = before = seen_over(imap)
        assert list(old.data.glob("attachments/*/*/hashes/*"))
        backup = f"maildir:{old.data}/move:LAYOUT={layout}"
        old.doveadm("-o", "plugin/zlib_save=", "backup", "-u", BOB, backup)
    assert [uid for uid, *_ in boxes["INBOX"][2]] == [1, 3, 4, 5, 6, 7]

    cli.ok("import", BOB, old.data / "move")
    account = (store := open_store()).account(BOB)
    ours = {box.name: stored(box) for box in account.mailboxes()}
    assert ours == {folders.get(name, name): box for name, box in boxes.items()}
    assert account.subscriptions() == sorted(folders[name] for name in subscribed)
    assert store.stats().attachments == 1

    cli.ok("export", BOB, out := scratch / "out", "--format", "maildir", "--layout", layout)
    subprocess.run(["chown", "-R", "nobody:", out], check=True)
    location = {"mail_location": f"maildir:{out}:LAYOUT={layout}"}
    with Idle(scratch / "new", "plain", location) as new, login(new) as imap:
        assert seen_over(imap) == before
    assert not re.findall(r"imap\(.*Error.*", (new.directory / "log").read_text())
