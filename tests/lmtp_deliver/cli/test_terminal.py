"""Lists of messages fit a terminal, and stay as scripts know them in a pipe."""

import os
import pty
import subprocess
import termios
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from lmtp_deliver.text.width import shorten, width_of
from tests.support.cli import environment

BOB = "bob@example.org"
LONG_SENDER = "Alexandra Featherstonehaugh <alexandra.featherstonehaugh@example.net>"
LONG_SUBJECT = "Minutes of the meeting" + " and more" * 30
MESSAGES = [
    ("al@example.net", "Lunch", []),
    (LONG_SENDER, LONG_SUBJECT, ["\\Seen"]),
    ("山田太郎" * 10, "会議の議事録" * 30, []),
    ("x" + "山田太郎" * 10, "x" + "会議の議事録" * 30, ["\\Seen"]),
    ("Jo\N{COMBINING DIAERESIS}rg", "Party " + "🎉" * 150, []),
    ("a\tb\x1b[2J", "Bell\t" + "\x07" * 100, []),
    ("al@example.net", LONG_SUBJECT, [f"keyword{number}" for number in range(30)]),
]


@pytest.fixture
def bob(open_store):
    account = open_store(keep_deleted=3600).account(BOB, create=True)
    for sender, subject, flags in MESSAGES:
        message = f"From: {sender}\nSubject: {subject}\n\nHello\n".encode()
        account.mailbox().save(message, flags=flags, received=datetime(2020, 1, 2, 3, tzinfo=UTC))
    return account


def on_terminal(cli, columns, *arguments, encoding="utf-8"):
    """The lines that the command shows on a pty of this width, with standard error."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, columns))
    # COLUMNS is left over from a wider window, and must not be believed.
    env = environment(PYTHONIOENCODING=encoding, COLUMNS="500", TERM="xterm")
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    shown = b""
    with subprocess.Popen(cli.argv(*arguments), env=env, **streams) as process:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # EIO marks the end.
            while piece := terminal.read(4096):
                shown += piece
    assert process.returncode == 0, shown
    return shown.decode(encoding).splitlines()


def cells(text):
    """The width on a terminal, counted without the product's code."""
    assert text.isprintable()
    visible = [character for character in text if not unicodedata.combining(character)]
    wide = [character for character in visible if unicodedata.east_asian_width(character) == "W"]
    return len(visible) + len(wide)


@pytest.mark.parametrize("columns", [5, 20, 51, 52, 69, 70, 80, 81, 200])
def test_list_fills_the_terminal_and_no_more(cli, bob, columns):
    lines = on_terminal(cli, columns, "list", BOB)
    assert len(lines) == len(MESSAGES)
    assert max(map(cells, lines)) == columns


def test_sender_subject_and_flags_share_80_columns(cli, bob):
    lines = on_terminal(cli, 80, "list", BOB)
    assert lines[0] == "     1  2020-01-02 03:00        43 B  al@example.net  Lunch"
    assert [line[38:] for line in lines[1:]] == [
        "Alexandra Fea…  Minutes of the m…  (\\Seen)",
        "山田太郎山田…   会議の議事録会議の議事録…",
        "x山田太郎山田…  x会議の議事録会…  (\\Seen)",
        "Jo\N{COMBINING DIAERESIS}rg            Party 🎉🎉🎉🎉🎉🎉🎉🎉🎉…",
        "a b\\x1b[2J      Bell \\x07\\x07\\x07\\x07\\x07…",
        "al@example.net  Minutes of t…  (keyword0 …",
    ]


@pytest.mark.parametrize(
    ("columns", "start"),
    [(69, "     1  2020-01-02 03:00  al@"), (57, "     1  2020-01-02  al@"), (51, "     1  al@")],
)
def test_a_narrow_terminal_drops_columns_to_keep_sender_and_subject(cli, bob, columns, start):
    line = on_terminal(cli, columns, "list", BOB)[0]
    assert line.startswith(start)
    assert line.endswith("Lunch")


def test_a_terminal_without_a_size_is_taken_for_80_columns(cli, bob):
    assert on_terminal(cli, 0, "list", BOB) == on_terminal(cli, 80, "list", BOB)


def test_an_ascii_terminal_is_measured_by_what_it_is_sent(cli, bob):
    lines = on_terminal(cli, 80, "list", BOB, encoding="ascii")
    assert lines[2][38:] == "?" * 13 + "~  " + "?" * 25 + "~"


def test_search_and_dry_runs_fit_too_and_keep_the_whole_mailbox_name(cli, bob, tmp_path):
    name = "Archive/" + "議事録" * 20
    archive = bob.create_mailbox(name)
    bob.mailbox().move("1:*", archive)
    listings = [on_terminal(cli, 60, "search", BOB, "--all-mailboxes")]
    cli.ok("backup", tmp_path / "backup")
    archive.expunge(None)
    listings.append(on_terminal(cli, 60, "undelete", BOB, "--dry-run"))
    listings.append(on_terminal(cli, 60, "restore", BOB, tmp_path / "backup", "--dry-run"))
    for lines in listings:
        assert max(map(cells, lines)) == 60
        assert f"{name}:" in "".join(lines)
        assert sum("2020-01-02" in line for line in lines) == len(MESSAGES)


def test_a_pipe_gets_every_column_and_the_whole_subject(cli, bob):
    lines = cli.text("list", BOB, env={"COLUMNS": "40", "PYTHONIOENCODING": "utf-8"}).splitlines()
    assert lines[0] == f"     1  2020-01-02 03:00        43 B  al@example.net{' ' * 16}  Lunch"
    assert lines[1][38:] == f"{LONG_SENDER[:30]}  {LONG_SUBJECT}  (\\Seen)"
    assert lines[2][38:] == f"{('山田太郎' * 10)[:30]}  {'会議の議事録' * 30}"


def test_json_is_the_same_on_a_terminal(cli, bob):
    in_a_pipe = cli.text("list", BOB, "--json").splitlines()
    assert on_terminal(cli, 40, "list", BOB, "--json") == in_a_pipe


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("\N{FULLWIDTH LATIN CAPITAL LETTER A}", 2),
        ("\N{HALFWIDTH KATAKANA LETTER KA}", 1),
        (unicodedata.normalize("NFD", "한글"), 4),
        (unicodedata.normalize("NFD", "が"), 2),
        ("a\N{ZERO WIDTH SPACE}b", 2),
        ("\N{HEAVY BLACK HEART}\N{VARIATION SELECTOR-16}", 2),
    ],
)
def test_text_is_cut_only_when_it_takes_too_many_cells(text, width):
    assert width_of(text) == width
    assert shorten(text, width, "~") == text
    assert width_of(shorten(text, width - 1, "~")) < width
