"""The commands mailbox, flags, copy, move, expunge, purge, altmove and convert."""

import os
import pty
from contextlib import suppress

import pytest

from tests.support import disk, life, mail
from tests.support.life import BOB, read_all

MESSAGE = mail.with_attachment(mail.noise(30_000))


@pytest.fixture(autouse=True)
def account(open_store):
    account = open_store().account(BOB, create=True)
    for message in (MESSAGE, mail.plain(), MESSAGE):
        account.mailbox().save(message)
    return account


def test_mailbox_from_creation_to_deletion(cli):
    cli.ok("mailbox", "create", BOB, "Entwürfe/2026")
    cli.ok("mailbox", "rename", BOB, "Entwürfe", "Old")
    cli.ok("mailbox", "subscribe", BOB, "Old")
    listed = [(box["name"], box["subscribed"]) for box in cli.json("mailbox", "list", BOB)]
    assert listed == [("INBOX", False), ("Old", True), ("Old/2026", False)]
    cli.ok("mailbox", "delete", BOB, "Old")
    counts = [(box["name"], box["messages"]) for box in cli.json("mailbox", "status", BOB)]
    assert counts == [("INBOX", 3), ("Old/2026", 0)]
    assert "uidnext=4 messages=3 unseen=3" in cli.text("mailbox", "status", BOB, "inbox")


def test_subscription_to_a_deleted_mailbox_can_be_seen_and_taken_back(cli, account):
    account.create_mailbox("Gone")
    account.subscribe("Gone")
    account.delete_mailbox("Gone")
    assert cli.text("mailbox", "list", BOB, "--subscribed") == "Gone\n"
    cli.ok("mailbox", "unsubscribe", BOB, "Gone")
    assert account.subscriptions() == []


def test_flags_with_or_without_their_backslash(cli):
    assert cli.text("flags", BOB, "1:2", "--add", "seen,Work") == "1 Work \\Seen\n2 Work \\Seen\n"
    found = cli.json("flags", BOB, "2:*", "--remove", "\\Seen", "--add", "\\Draft")
    assert [each["flags"] for each in found] == [["Work", "\\Draft"], ["\\Draft"]]


def test_copy_move_expunge_and_purge(cli, account, root):
    box = account.create_mailbox("A")
    assert cli.text("copy", BOB, "1:2", "A") == "copied 2 messages to A\n"
    moved = cli.json("move", BOB, "3", "A", "--uidvalidity", account.mailbox().uidvalidity)
    assert moved == [{"uid": 3, "new_uid": 3, "uidvalidity": box.uidvalidity}]
    assert cli.text("expunge", BOB, "1:*") == "expunged 2 messages\n"
    assert cli.json("expunge", BOB, "1,3", "--mailbox", "A") == [{"uid": 1}, {"uid": 3}]
    before = life.contents(root)
    assert cli.text("purge", "--dry-run").endswith(": 2 messages, 1 attachment\n")
    assert life.contents(root) == before
    assert cli.json("purge", BOB)[0]["messages"] == 2
    assert (read_all(box), disk.attachment_files(root)) == ([mail.plain()], [])


@pytest.mark.leaves_damage
def test_purge_names_a_damaged_file_and_leaves_it(cli, account, root):
    account.mailbox().expunge(1)
    [file] = life.mail_files(root)[:1]
    disk.flip(file, -3)
    assert "check --repair" in cli.fails("purge")
    assert file.exists()
    assert account.mailbox().message(2).read() == mail.plain()


def test_altmove_and_convert_there_and_back(cli, root, tmp_path):
    cli = cli.but({"storage.alt_root": tmp_path / "alt"})
    assert cli.text("altmove", BOB, "--before", "30d") == "moved 0 messages to the alt root\n"
    assert cli.text("altmove", BOB, "--before", "0") == "moved 3 messages to the alt root\n"
    assert cli.text("convert", BOB, "--format", "sdbox") == "converted 3 messages to sdbox\n"
    assert life.mail_files(root) == []
    assert "3 messages from" in cli.text("altmove", BOB, "--before", "2999-01-01", "--reverse")
    assert cli.ok("fetch", BOB, 3) == MESSAGE


def test_stats_draws_bars_only_on_a_terminal(cli):
    assert "█" not in cli.text("stats")
    ours, theirs = pty.openpty()
    cli.run("stats", stdout=theirs, env={"PYTHONUTF8": "1"})
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # EIO marks the end
        while piece := terminal.read(4096):
            shown += piece
    bars = {line[:25].strip(): line.count("█") for line in shown.decode().splitlines()}
    assert bars["Mail as delivered"] == 40
    assert bars["Saved by deduplication"] == round(40 * 30_000 / (2 * len(MESSAGE)))
    assert bars["Purge could free"] == 0
    assert "Most shared attachments" in bars


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        (f"mailbox create {BOB} ..", 1, "not a mailbox name"),
        (f"mailbox create {BOB} inbox", 1, "already has"),
        (f"mailbox rename {BOB} Nope New", 1, "no mailbox 'Nope'"),
        (f"mailbox delete {BOB} INBOX", 1, "cannot be deleted"),
        (f"mailbox subscribe {BOB} Nope", 1, "no mailbox 'Nope'"),
        ("mailbox status nobody@example.org", 1, "no account"),
        (f"flags {BOB} 1 --add \\Bogus", 1, "not a flag"),
        (f"flags {BOB} 9 --add Seen", 1, "no message with uid 9"),
        (f"copy {BOB} 1 Nope", 1, "no mailbox 'Nope'"),
        (f"move {BOB} 1-3 INBOX", 1, "not a set of UIDs"),
        (f"expunge {BOB} 1 --uidvalidity 5", 1, "UIDVALIDITY"),
        ("purge not-an-address", 1, "not an address"),
        (f"altmove {BOB} --before 0", 1, "storage.alt_root"),
        (f"altmove {BOB} --before soon", 64, "neither an age"),
        (f"altmove {BOB} --before 99999999d", 64, "neither an age"),
        (f"convert {BOB} --format maildir", 64, "mdbox"),
        (f"search {BOB} --larger big", 64, "--larger"),
        (f"search {BOB} --header =x", 64, "NAME=TEXT"),
        (f"search {BOB} --mailbox Nope", 1, "no mailbox 'Nope'"),
    ],
)
def test_bad_input_gives_one_line_and_changes_nothing(cli, account, command, status, words):
    before = [box.status() for box in account.mailboxes()]
    assert words in cli.fails(*command.split(), status=status)
    assert [box.status() for box in account.mailboxes()] == before
