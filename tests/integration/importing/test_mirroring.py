"""--mirror, --dry-run and --verify, while a real Dovecot is still in use."""

import shutil

import pytest

from tests.support.mail import plain
from tests.support.old_server import append, expunge

A, B, C, D = map(plain, "abcd")
KILLED_AFTER_A_SAVE = """
import os
from store import Intake
save_all = Intake.save_all
Intake.save_all = lambda batch: (save_all(batch), batch and os._exit(9))[0]
"""


def files_in(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_flags_moves_and_deletions_are_followed(pull, there, here, open_store, user, root):
    append(there, "INBOX", A, B, C, flags="urgent")
    append(there, "Old", D)
    append(there, "Gone", D)
    there.ok("SUBSCRIBE Gone")
    pull()
    append(there, "Archive")
    expunge(there, "INBOX", 1)
    there.ok("UID MOVE 2 Archive")
    there.ok(r"UID STORE 3 FLAGS (\Seen)")
    for command in ("RENAME Old New", "DELETE Gone", "UNSUBSCRIBE Gone"):
        there.ok(command)

    before = files_in(root)
    differences = pull("--verify", status=1)
    assert r"INBOX UID 3 has the flags (urgent), not (\Seen)" in differences
    assert "Archive UID 1: Archive has no sound message with these bytes" in differences
    assert "INBOX: UID 1,2 came from the source, and matches nothing there now" in differences
    plan = pull("--mirror", "--dry-run")
    assert f"INBOX -> {user} INBOX: 0 new, 1 already there, 1 with new flags, 2 to remove" in plan
    assert plan.endswith("1 already there, 1 with new flags, 4 to remove\n")
    assert files_in(root) == before

    output = pull("--mirror")
    assert "Gone: removed 1 message, since the folder there is gone" in output
    assert output.endswith("1 already there, 1 with new flags, 4 removed\n")
    assert here() == {"INBOX": [C], "Archive": [B], "New": [D]}
    assert here("flags") == {"INBOX": [{r"\Seen"}], "Archive": [{"urgent"}], "New": [set()]}
    account = open_store().account(user)
    assert account.subscriptions() == []
    assert len(account.deleted()) == 4
    assert pull("--verify").endswith("no difference\n")


def test_delivered_mail_is_never_removed(pull, there, here, open_store, user):
    account = open_store().account(user, create=True)
    account.mailbox().save(A)  # The source has the very same bytes.
    append(there, "INBOX", A, B)
    append(there, "Work", C)
    pull("--mirror")
    account.mailbox("Work").save(D)
    expunge(there, "INBOX", "1:2")
    there.ok("DELETE Work")
    pull("--mirror")
    assert here() == {"INBOX": [A], "Work": [D]}
    assert "Work: UID 2 is only here" in pull("--verify")


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
def test_no_uid_means_two_messages(pull, there, here, open_store, user, format):
    append(there, "INBOX", A)
    pull("--mirror")
    account = open_store().account(user)
    account.mailbox().save(D)  # It gets UID 2, as B does there.
    account.convert(format)
    append(there, "INBOX", B, C)
    assert "renumbered 1 message here" in pull("--mirror")
    assert (here("uid"), here()) == ({"INBOX": [1, 3, 4, 5]}, {"INBOX": [A, C, B, D]})
    expunge(there, "INBOX", 2)
    pull("--mirror")
    assert here() == {"INBOX": [A, C, D]}


def test_twins_are_told_apart_after_their_uids_have_shifted(pull, there, open_store, user):
    append(there, "INBOX", A)
    pull("--mirror")
    open_store().account(user).mailbox().save(D)
    append(there, "INBOX", B, flags=r"\Seen")
    append(there, "INBOX", B, C)
    pull("--mirror")
    assert "1 only here, no difference" in pull("--verify")


def test_copy_that_was_cut_short_gives_way_to_the_whole_message(pull, there, here, meddler):
    append(there, "INBOX", A)
    lost = b"Some text.\r\n"
    sizes = (b"{%d}" % len(A), b"{%d}" % (len(A) - len(lost)))
    rest = b"<%d> {%d}" % (len(A) - len(lost), len(lost))
    meddler.rewrite = lambda x: (
        x.replace(lost, b"").replace(*sizes).replace(rest, rest[:4] + b" {0}")
    )
    assert "may be cut short" in pull("--mirror", status=1)
    assert here() == {"INBOX": [A.removesuffix(lost)]}
    meddler.rewrite = lambda line: line
    pull("--mirror")
    assert here() == {"INBOX": [A]}


def test_what_was_deleted_here_comes_back(pull, there, here, open_store, user):
    append(there, "INBOX", A, B)
    pull()
    open_store().account(user).mailbox().expunge(1)
    pull("--verify", status=1)
    pull("--mirror")
    assert here() == {"INBOX": [B, A]}
    assert "the UID differs for 1 message" in pull("--verify")


def test_mail_of_a_killed_run_is_still_known_as_imported(pull, there, here, cli, user, meddler):
    append(there, "INBOX", A, B)
    killed = cli.but(prelude=KILLED_AFTER_A_SAVE)
    assert (
        killed.run("import", user, meddler.url, "--password-stdin", input=b"secret").returncode == 9
    )
    expunge(there, "INBOX", 1)
    assert "1 already there, 1 removed" in pull("--mirror")
    assert here() == {"INBOX": [B]}


def test_mail_that_a_killed_run_never_saved_is_not_claimed(
    pull, there, here, cli, user, meddler, open_store
):
    append(there, "INBOX", A, B)
    killed = cli.but(prelude="import os, store; store.Intake.save_all = lambda _: os._exit(9)")
    killed.run("import", user, meddler.url, "--password-stdin", input=b"secret")
    open_store().account(user).mailbox().save(A)
    assert "imported 1 message " in pull()
    expunge(there, "INBOX", "1:2")
    pull("--mirror")
    assert here() == {"INBOX": [A]}


def test_nothing_is_removed_while_a_folder_cannot_be_read(pull, there, here, meddler):
    append(there, "INBOX", A)
    pull()
    append(there, "Archive")
    there.ok("SELECT INBOX")
    there.ok("UID MOVE 1 Archive")
    meddler.rewrite = lambda line: line.replace(b" Archive\r", b" Unreadable\r")
    assert "nothing is removed until a run has no problem" in pull("--mirror", status=1)
    assert here() == {"INBOX": [A]}


def test_message_that_moves_between_two_listings_stays(pull, there, here, meddler):
    append(there, "Work", A)
    pull()

    def move_to_a_folder_that_is_done(command):
        if b'EXAMINE "Work"' in command:
            meddler.on_command = lambda command: None
            there.ok("SELECT Work")
            there.ok("UID MOVE 1 INBOX")

    meddler.on_command = move_to_a_folder_that_is_done
    pull("--mirror")
    assert here() == {"INBOX": [A], "Work": []}


def test_folder_that_was_made_anew_gets_no_duplicates(pull, there, here):
    append(there, "Work", A, B)
    pull()
    there.ok("DELETE Work")
    append(there, "Work", C, B)
    assert "UIDs are not kept" in pull("--mirror")
    assert here()["Work"] == [B, C]
    expunge(there, "Work", 2)
    pull("--mirror")
    assert here()["Work"] == [C]


def test_source_that_has_lost_its_mail_takes_none_of_ours(pull, here, old, user):
    with old.imap(user) as there:
        append(there, "INBOX", A)
        append(there, "Work", B)
    pull("--mirror")
    shutil.rmtree(old.data / "mail/example.org" / user.partition("@")[0])
    old.doveadm("mailbox", "update", "-u", user, "--uid-validity", "7", "INBOX")
    with old.imap(user) as there:
        append(there, "INBOX", C)
    assert "nothing would be removed" in pull("--mirror", "--dry-run")
    assert "the source may have lost mail" in pull("--mirror")
    pull("--mirror")
    assert here() == {"INBOX": [A, C], "Work": [B]}


def test_source_that_was_emptied_takes_none_of_ours(pull, there, here):
    messages = list(map(plain, range(21)))
    append(there, "INBOX", *messages)
    pull("--mirror")
    expunge(there, "INBOX", "1:*")
    assert "nothing would be removed" in pull("--mirror", "--dry-run")
    assert "kept 21 messages" in pull("--mirror", status=1)
    append(there, "INBOX", A)
    pull("--mirror")
    assert here() == {"INBOX": [*messages, A]}


@pytest.mark.leaves_damage
def test_verify_reads_what_is_stored(pull, there, root):
    append(there, "INBOX", A)
    pull()
    [file] = root.glob("users/*/*/storage/m.*")
    file.write_bytes(file.read_bytes()[:-30] + bytes(30))
    assert "INBOX has no sound message" in pull("--verify", status=1)


def test_first_dry_run_fetches_no_message_and_makes_no_store(pull, there, root, meddler, user):
    append(there, "INBOX", A, B)
    assert pull("--dry-run").splitlines() == [
        f"INBOX -> {user} INBOX: 2 new, 0 already there",
        f"would import 2 messages for {user}",
    ]
    assert b"BODY" not in b"".join(meddler.commands)
    assert not root.exists()
