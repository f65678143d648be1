import re
from datetime import UTC, datetime

import pytest

from tests.support.disk import flip, references
from tests.support.mail import noise, plain, with_attachment

BOB, CAROL = "bob@example.org", "carol@example.org"
FORMATS = [["eml"], ["mbox"], ["maildir"], ["maildir", "--layout", "fs"]]
NAMES = ["INBOX/sub", "cur", "new", "tmp", "v1.2", ".hid/~x", "a", "a.mbox/b", "台北 & Co", "x\\2e"]
ODD = [b"", b"\xef\xbb\xbfA: b", b"From x\n>From y\r\n\r\n", b"\nContent-Length: 0\n\n", b"\0\r"]
WHEN = datetime(1999, 1, 2, 3, 4, 5, tzinfo=UTC)
PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"


@pytest.mark.parametrize("kind", FORMATS, ids=" ".join)
def test_odd_names_and_bytes_come_back(run, held, open_store, tmp_path, kind):
    store, is_maildir = open_store(), kind[0] == "maildir"
    account = store.account(BOB, create=True)
    for each in (*ODD, *[with_attachment(noise(50_000))] * 2):
        account.mailbox().save(each, received=WHEN, flags=["\\Seen", "$Label"])
    account.mailbox().expunge(account.mailbox().save(plain()).uid)
    for name in NAMES + ["é." * 200] * (not is_maildir):
        account.create_mailbox(name).save(plain(name))
        account.subscribe(name)
    account.create_mailbox("empty")
    for _ in range(2):
        run("export", BOB, tmp_path / "out", "--format", *kind)
        run("import", CAROL, tmp_path / "out")
    assert held(user=CAROL) == held()
    facts = ("received", "uid", "flags") if is_maildir else ("received",)
    assert held(*facts, user=CAROL) == held(*facts)
    assert store.stats().attachments == 1
    if is_maildir:
        boxes = (account.mailbox(), store.account(CAROL).mailbox())
        assert len({(box.status().uidvalidity, box.status().uidnext) for box in boxes}) == 1
        assert store.account(CAROL).subscriptions() == account.subscriptions()


@pytest.mark.leaves_damage
@pytest.mark.parametrize("kind", ["mbox", "maildir"])
def test_damaged_message_is_named_and_leaves_no_part(run, held, open_store, root, tmp_path, kind):
    inbox = open_store().account(BOB, create=True).mailbox()
    for each in (plain("a"), with_attachment(noise(2_000_000)), plain("b")):
        inbox.save(each)
    flip(references(root)[0], -100)
    assert "uid 2" in run("export", BOB, tmp_path / "out", "--format", kind, status=1)
    run("import", CAROL, tmp_path / "out")
    assert held(user=CAROL) == {"INBOX": [plain("a"), plain("b")]}


def test_tree_of_mixed_files_goes_below_the_mailbox(run, held, tmp_path):
    (source := tmp_path / "in/Work.sbd").mkdir(parents=True)
    for name in ("10.eml", "9"):
        (source / name).write_bytes(plain(name))
    (source / "Sent").write_bytes(b"From - \n" + plain("sent"))
    (source.parent / "Inbox.mbox").write_bytes(b"From - \n" + plain())
    (source / "notes.txt").write_text("Buy milk")
    assert "notes.txt: passed over" in run("import", BOB, source.parent, "--mailbox", "Old")
    mail = {"Old/Work": [plain("9"), plain("10.eml")], "Old/Work/Sent": [plain("sent")]}
    assert held() == {"INBOX": [], "Old": [plain()]} | mail


@pytest.mark.parametrize(("name", "error"), [("", "holds no Maildir"), ("no", "No such file")])
def test_source_without_mail_creates_nothing(cli, root, tmp_path, name, error):
    assert error in cli.fails("import", BOB, tmp_path / name)
    assert not root.exists()


def test_export_that_cannot_be_synced_claims_nothing(cli, open_store, tmp_path):
    open_store().account(BOB, create=True).mailbox().save(plain())
    failing = "import ctypes; ctypes.CDLL.syncfs = lambda *_: (ctypes.set_errno(5), -1)[1]"
    done = cli.but(prelude=failing).run("export", BOB, tmp_path / "out")
    assert (done.returncode, done.stdout) == (1, b"")
    assert b"out: Input/output error" in done.stderr


def test_huge_line_in_an_mbox_needs_little_memory(cli, tmp_path):
    def peak(*arguments):
        return int(re.search(r"VmHWM:\s*(\d+)", cli.but(prelude=PEAK).text(*arguments))[1]) << 10

    (path := tmp_path / "in").write_bytes(b"From - \nSubject: small\n\n")
    before = peak("import", BOB, path)
    with path.open("ab") as file:
        file.truncate(80 << 20)
    assert peak("import", BOB, path) - before < 40 << 20
    assert peak("export", BOB, tmp_path, "--format", "mbox") - before < 40 << 20
    assert (tmp_path / "INBOX.mbox").stat().st_size > 80 << 20
    (tmp_path / "INBOX.mbox").unlink()
