import os
from datetime import UTC, datetime

import pytest

from tests.support.disk import flip, references
from tests.support.mail import noise, plain, with_attachment

BOB = "bob@example.org"


@pytest.fixture
def inbox(open_store):
    return open_store().account(BOB, create=True).mailbox()


def test_list_describes_what_fetch_gives(cli, inbox):
    message = b"From: =?iso-8859-1?q?J=F6rg?= <j@example.net>\nSubject: Gr\xc3\xbc\xc3\x9fe\n\n\0"
    saved = inbox.save(message, flags=["\\Seen"], received=datetime(2020, 1, 2, 3, tzinfo=UTC))
    expected = {"uid": 1, "uidvalidity": saved.uidvalidity, "guid": saved.guid}
    expected |= {"size": len(message), "flags": ["\\Seen"], "received": "2020-01-02T03:00:00Z"}
    expected |= {"from": "Jörg <j@example.net>", "subject": "Grüße"}
    [row] = cli.json("list", BOB, env={"TZ": "JST-9"})
    assert {key: row[key] for key in expected} == expected
    assert "Gr??e" in cli.text("list", BOB, env={"PYTHONIOENCODING": "ascii"})
    assert cli.ok("fetch", BOB.upper(), 1, "--uidvalidity", saved.uidvalidity) == message


@pytest.mark.parametrize(
    ("arguments", "named", "status"),
    [
        (["list", "carol@example.org"], "carol@example.org", 1),
        (["list", "bob"], "not an address", 1),
        (["list", BOB, "--mailbox", "Absent"], "Absent", 1),
        (["fetch", BOB, 2**70], str(2**70), 1),
        (["fetch", BOB, 1, "--uidvalidity", 1], "UIDVALIDITY", 1),
        (["fetch", BOB, "one"], "fetch --help", 64),
        (["show", BOB, 2], "2", 1),
        (["dkim", BOB, 1, "--keys", os.devnull], "JSON", 1),
        (["export", BOB, "/dev/null/out"], "/dev/null/out", 1),
        (["lsit"], "lsit", 64),
    ],
)
def test_failure_is_one_line_that_names_its_cause(cli, inbox, arguments, named, status):
    inbox.save(plain())
    assert named in cli.fails(*arguments, status=status)


@pytest.mark.parametrize("arguments", [["list", BOB], ["fetch", BOB, 1], ["stats"]])
def test_reading_never_creates_a_store(cli, root, arguments):
    assert f"no store in {root}" in cli.fails(*arguments)
    assert not root.exists()


@pytest.mark.leaves_damage
def test_fetch_of_damaged_mail_names_the_message(cli, inbox, root):
    inbox.save(with_attachment(noise(50_000)))
    flip(references(root)[0], -100)
    assert f"{BOB} INBOX uid 1" in cli.fails("fetch", BOB, 1)


@pytest.mark.parametrize("size", [10, 100_000])
def test_fetch_that_cannot_write_fails_without_a_traceback(cli, inbox, size):
    inbox.save(noise(size))
    env = {"PYTHONUNBUFFERED": ""}
    with open("/dev/full", "wb") as full:
        assert "No space" in cli.fails("fetch", BOB, 1, stdout=full, env=env)
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = cli.run("fetch", BOB, 1, stdout=pipe, env=env)
    assert (done.returncode, done.stderr) == (1, b"")


def test_terminal_escapes_are_shown_as_text(cli, inbox):
    subject = "=?utf-8?q?a=1B[2J=0Ab=C2=9B=E2=80=AE?="
    inbox.save(with_attachment(b"x", subject, "\x1b[1m.txt").replace(b"See", b"\x1b]0;\x07\rSee"))
    listed, shown = cli.text("list", BOB), cli.text("show", BOB, 1)
    assert r"a\x1b[2J\nb\x9b\u202e" in listed
    assert r"Subject: a\x1b[2J\nb\x9b\u202e" in shown
    assert "See the attachment." in shown
    assert (listed + shown).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("name", "saved"),
    [("../../x", "x"), ("..", "attachment"), (".profile", "profile"), ("é" * 200, "é" * 100)],
)
def test_attachment_is_saved_inside_the_directory(cli, inbox, tmp_path, name, saved):
    inbox.save(with_attachment(noise(30_000), name=name))
    cli.ok("show", BOB, 1, "--save", tmp_path / "a/b/c")
    [path] = (each for each in (tmp_path / "a").rglob("*") if each.is_file())
    assert (path, path.read_bytes()) == (tmp_path / "a/b/c" / saved, noise(30_000))


def test_saving_overwrites_nothing_and_follows_no_link(cli, inbox, tmp_path):
    inbox.save(with_attachment(b"new"))
    (tmp_path / "file.bin").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "file-2.bin").write_text("old")
    assert "file-3.bin" in cli.text("show", BOB, 1, "--save", tmp_path)
    assert [(tmp_path / f"file-{n}.bin").read_text() for n in (2, 3)] == ["old", "new"]
    assert not (tmp_path / "elsewhere").exists()


def test_attachment_without_a_name_is_not_hidden(cli, inbox, tmp_path):
    inbox.save(with_attachment(noise(100)).replace(b'; name="file.bin"', b""))
    assert "application/octet-stream" in cli.text("show", BOB, 1, "--save", tmp_path / "out")
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [noise(100)]


def test_multipart_whose_boundary_never_comes_is_shown_as_text(cli, inbox):
    inbox.save(b"Content-Type: multipart/mixed; boundary=edge\r\n\r\nStill readable.\r\n")
    assert cli.text("show", BOB, 1).strip() == "Still readable."


def test_text_is_decoded_from_its_character_set(cli, inbox):
    inbox.save(
        b"Content-Type: text/plain; charset=koi8-r\r\n"
        b"Content-Transfer-Encoding: quoted-printable\r\n\r\n=C4=\r\n=C1\r\n"
    )
    assert cli.text("show", BOB, 1).strip() == "да"
