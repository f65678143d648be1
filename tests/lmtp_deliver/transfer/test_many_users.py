"""A list of users or a tree of Maildirs, and --mirror, --dry-run and --verify on files."""

import os
import pty
import re
import signal
import subprocess

import pytest

from tests.support import privileges
from tests.support.cli import environment
from tests.support.mail import noise, plain, with_attachment

ANN, BOB = "ann@example.org", "bob@example.org"
A, B, C = map(plain, "abc")
SERVER = "imap://127.0.0.1:1"  # No test here gets as far as connecting.


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.fixture
def tree(tmp_path):
    shared = with_attachment(noise(300_000))
    write(tmp_path / "vmail/example.org/ann/Maildir/cur/1.a:2,S", shared)
    write(tmp_path / "vmail/example.org/ann/Maildir/.Work/cur/2.a:2,", A)
    write(tmp_path / "vmail/example.org/bob/cur/1.b:2,", shared)
    return tmp_path / "vmail"


def cells(table):
    return [re.split(r"\s{2,}", row) for row in table.splitlines()]


def test_tree_gets_a_row_for_each_user(cli, tree, held):
    assert cells(cli.text("import", "--tree", tree, "--dry-run"))[-1] == ["2 users", *"3300", "ok"]
    assert not cli.root.exists()
    head, ann, bob, total = cells(cli.text("import", "--tree", tree, "--jobs", 1))
    assert head == ["User", "Found", "Imported", "Already there", "Failed", "Space saved", "Result"]
    assert (ann[:5], total[:5]) == ([ANN, *"2200"], ["2 users", *"3300"])
    assert re.fullmatch(r"40\d\.\d KiB", bob[5])  # His attachment was there already.
    assert held(user=ANN)["Work"] == [A]
    assert cells(cli.text("import", "--tree", tree))[-1][:5] == ["2 users", *"3030"]
    assert cells(cli.text("import", "--tree", tree, "--verify"))[-1][1:] == [*"33000", "ok"]


def test_whatever_a_tree_has_besides_is_named(cli, tree, held):
    write(tree / "carol/Maildir/cur/1", A)
    write(tree / "example.org/dave/mdbox/storage/m.1", b"")
    (tree / "example.org/erin").symlink_to("away")
    write(tree / "frank@example.net/Maildir/cur/1", b"CRYPTED\x03\x07")
    done = cli.run("import", "--tree", tree)
    assert done.returncode == 1
    for name in ("carol: not imported", "dave: not imported", "erin: No such file", "mail_crypt"):
        assert name in done.stderr.decode()
    *_, frank, total = cells(done.stdout.decode())
    assert frank == ["frank@example.net", *"1001", "0 B", "1 problem"]
    assert total[-1] == "4 problems"
    assert len(held()["INBOX"]) == 1


def test_list_goes_with_a_pattern_and_one_failure_stops_no_other(cli, tree, tmp_path, held):
    users = write(
        tmp_path / "users.txt", f"# Ours\r\nnobody@example.org\r\n {BOB} # Sales".encode("utf-16")
    )
    done = cli.run("import", "--users", users, tree / "%d/%n")
    assert done.returncode == 1
    assert f"nobody@example.org: {tree}/example.org/nobody: No such file" in done.stderr.decode()
    assert len(held()["INBOX"]) == 1


def test_killed_worker_is_a_problem(cli, tree):
    prelude = "import os, store; store.Intake.save_all = lambda _: os.kill(os.getpid(), 9)"
    done = cli.but(prelude=prelude).run("import", "--tree", tree)
    assert done.returncode == 1
    assert done.stderr.count(b"its process was killed") == 2


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_the_command(cli, tree, ending):
    prelude = (
        "import os, signal, store, time\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "store.Intake.save_all = lambda _: (os.write(1, b'.'), time.sleep(600))"
    )
    command = cli.but(prelude=prelude).argv("import", "--tree", tree)
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as process:
        assert process.stdout.read(2) == b".."
        process.send_signal(ending)
        assert process.communicate(timeout=30)[0] == b""  # A worker would keep the pipe open.
    cli.ok("import", "--tree", tree)


def test_progress_bar_has_a_total(cli, tree):
    reading_end, terminal = pty.openpty()
    cli.ok("import", "--tree", tree, stderr=terminal, env={"TERM": "xterm", "COLUMNS": "100"})
    os.close(terminal)
    with open(reading_end, "rb", buffering=0) as shown:
        assert b"3/3" in shown.read(1 << 16)


@pytest.mark.parametrize(
    ("arguments", "lines", "error"),
    [
        ([BOB], "", "Missing argument 'SOURCE"),
        ([SERVER], "", "Missing argument 'USER"),
        ([BOB, SERVER], "", "give --password-stdin"),
        ([BOB, SERVER, "Maildir"], "", "the only SOURCE"),
        ([BOB, "imaps://bob:hush@localhost"], "", "use --password-stdin"),
        ([BOB, "imaps://localhost/INBOX"], "", "must end after its host"),
        ([BOB, "imaps://localhost:x"], "", "malformed host or port"),
        ([BOB, "pop3://localhost"], "", "must begin with imaps://"),
        ([BOB, "Maildir", "--login", "bob"], "", "needs an imaps:// SOURCE"),
        ([BOB, "Maildir", "--verify", "--mirror"], "", "--verify only compares"),
        (["--tree", "vmail", BOB], "", "takes no USER"),
        (["Maildir"], BOB, "all users would get the same mail"),
        ([SERVER, "--login", "%n"], f"{BOB}\nbob@example.net", "would both get the mail"),
        ([SERVER], f"{ANN}\n{BOB}:hush", "line 2: expected an address"),
        ([SERVER], f"{BOB},bob,hush", "line 1: expected an address"),
        ([SERVER], f"{BOB}\n{BOB.upper()}", f"line 2: {BOB} is listed twice"),
        ([SERVER], "# nobody", "lists no user"),
    ],
)
def test_mistake_gets_one_line_and_shows_no_password(cli, tmp_path, arguments, lines, error):
    users = ["--users", write(tmp_path / "users.txt", lines.encode())] if lines else []
    done = cli.run("import", *users, *arguments)
    [line] = done.stderr.decode().splitlines()
    assert done.returncode in (1, os.EX_USAGE)
    assert error in line
    assert "hush" not in line
    assert not cli.root.exists()


def test_maildir_is_mirrored(run, held, tmp_path, open_store):
    first = write(tmp_path / "in/cur/1:2,", A)
    second = write(tmp_path / "in/cur/2:2,", B)
    third = write(tmp_path / "in/new/3", C)
    run("import", BOB, tmp_path / "in")
    open_store().account(BOB).mailbox().save(A)
    first.unlink()
    (tmp_path / "in/.Work/cur").mkdir(parents=True)
    second.rename(tmp_path / "in/.Work/cur/2:2,")
    third.rename(tmp_path / "in/cur/3:2,S")
    run("import", BOB, tmp_path / "in", "--verify", status=1)
    assert "1 with new flags, 2 removed" in run("import", BOB, tmp_path / "in", "--mirror")
    assert held() == {"INBOX": [C, A], "Work": [B]}
    assert held("flags")["INBOX"] == [({"\\Seen"},), (set(),)]
    assert "1 only here, no difference" in run("import", BOB, tmp_path / "in", "--verify")


def test_folder_that_has_lost_its_files_is_a_problem(run, held, tmp_path):
    write(tmp_path / "in/cur/1", A)
    write(tmp_path / "in/.Work/cur/2", B)
    write(tmp_path / "in/.Work/dovecot-uidlist", b"3 V7 N2\n1 :2\n")
    run("import", BOB, tmp_path / "in")
    (tmp_path / "in/.Work/cur").rename(tmp_path / "away")
    assert "its cur/ is missing" in run("import", BOB, tmp_path / "in", "--mirror", status=1)
    assert held()["Work"] == [B]


def test_one_source_removes_nothing_of_another(run, held, tmp_path):
    write(tmp_path / "one/cur/1", A)
    write(tmp_path / "two/cur/1", B)
    for name in ("one", "two", "one"):
        run("import", BOB, tmp_path / name, "--mirror")
    assert held() == {"INBOX": [A, B]}


def test_mbox_is_planned_and_verified(run, tmp_path):
    start = b"From a Mon Jan  1 00:00:00 2024\n"
    mbox = write(tmp_path / "in.mbox", start + b"Subject: a\n\nText\n\n")
    assert f"{mbox} -> {BOB} Old: 1 new" in run(
        "import", BOB, mbox, "--mailbox", "Old", "--dry-run"
    )
    assert "only Maildirs and servers are mirrored" in run("import", BOB, mbox, "--mirror")
    run("import", BOB, mbox, "--verify")
    mbox.write_bytes(mbox.read_bytes().replace(b"2024", b"2025"))
    assert "has the date 2024-01-01" in run("import", BOB, mbox, "--verify", status=1)


def test_folder_that_may_not_be_read_is_named_and_stays(cli, tree, held):
    cli.ok("import", "--tree", tree)
    folder = tree / "example.org/ann/Maildir/.Work"
    for closed in (folder, folder / "cur"):
        closed.chmod(0)
        done = cli.but(prelude=privileges.PRELUDE).run("import", "--tree", tree, "--mirror")
        closed.chmod(0o700)
        assert done.returncode == 1
        assert re.search(rf"{folder}.*Permission denied", done.stderr.decode())
        assert held(user=ANN)["Work"] == [A]
