import base64
import os
from random import Random

import pytest

from lmtp_deliver.transfer import saving
from store import Intake
from tests.support.mail import plain

BOB = "bob@example.org"
TWIN = plain("twin")
FILES = {
    "cur/9.a:2,Sb": TWIN,
    "cur/8.b,S=5:2,FR": TWIN,
    "new/7.c": plain("third"),
    "new/1.unlisted": plain("last"),
    "tmp/5.half": b"Subject: ha",
    "dovecot.index.log": b"\1\2",
    "dovecot-keywords": b"\xef\xbb\xbf0 unused\r\n\r\n1  $Work\r\n",
    "dovecot-uidlist": b"3 V77 N9 Gab\n3 :9.a\n5 W9 :8.b,S=5\n6 :gone\n10 :7.c\n",
    "subscriptions": b"Entw&APw-rfe.R&-D\n",
    ".Entw&APw-rfe.R&-D/cur/1.x:2,DT": plain("draft"),
}
INBOX = [(3, {"\\Seen", "$Work"}), (5, {"\\Flagged", "\\Answered"}), (10, set()), (11, set())]


@pytest.fixture
def source(tmp_path):
    for name, content in FILES.items():
        (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        os.utime(path, (1234567890, 1234567890))
    return tmp_path / "in"


def test_only_mail_comes_in_with_all_that_is_known_of_it(run, held, source, open_store):
    run("import", BOB, source)
    assert held("uid", "flags") == {
        "INBOX": INBOX,
        "Entwürfe": [],
        "Entwürfe/R&D": [(1, {"\\Draft", "\\Deleted"})],
    }
    account = open_store().account(BOB)
    assert account.mailbox().uidvalidity == 77
    assert account.mailbox().message(3).received.timestamp() == 1234567890
    assert account.subscriptions() == ["Entwürfe/R&D"]
    assert "imported 0 messages for bob@example.org, 5 already there" in run("import", BOB, source)


@pytest.mark.parametrize("saves", [1, 2, 3])
def test_interrupted_import_keeps_twins_and_uids(run, held, source, monkeypatch, saves):
    save_all, left = Intake.save_all, iter(range(saves))

    def dying(batch):
        if batch and next(left, None) is None:
            raise SystemError
        return save_all(batch)

    with monkeypatch.context() as patch:
        patch.setattr(saving, "_BATCH_MESSAGES", 1)
        patch.setattr(Intake, "save_all", dying)
        with pytest.raises(SystemError):
            run("import", BOB, source)
    assert held("uid", "flags")["INBOX"] == INBOX[:saves]
    run("import", BOB, source)
    assert held("uid", "flags")["INBOX"] == INBOX


def test_unreadable_message_comes_later_under_a_new_uid(run, held, source):
    (path := source / "new/7.c").unlink()
    path.symlink_to("nowhere")
    assert f"{path}: No such file" in run("import", BOB, source, status=1)
    path.with_name("nowhere").write_bytes(b"")
    path.with_name("nowhere").rename(path)
    assert "new UIDs for 1 message" in run("import", BOB, source)
    assert held("uid")["INBOX"] == [(3,), (5,), (11,), (12,)]


def test_mailbox_in_use_keeps_its_own_uids(run, held, source, open_store):
    open_store().account(BOB, create=True).mailbox().save(plain("early"))
    assert "UIDs are not kept" in run("import", BOB, source)
    assert held("uid")["INBOX"] == [(uid,) for uid in range(1, 6)]


def test_broken_uidlist_holds_back_its_folder_alone(run, held, source):
    (source / "dovecot-uidlist").write_text("3 V77 N9\n4 :a\n4 :b\n")
    assert "dovecot-uidlist, line 3: expected a UID" in run("import", BOB, source, status=1)
    assert list(map(len, held().values())) == [0, 0, 1]


def test_second_export_follows_flags_expunges_and_torn_files(run, source, open_store, tmp_path):
    run("import", BOB, source)
    run(*(export := ("export", BOB, out := tmp_path / "out", "--format", "maildir")))
    inbox = open_store().account(BOB).mailbox()
    inbox.update_flags(3, ["$Alpha", "\\Draft"], ["\\Seen"])
    inbox.expunge(10)
    next(out.glob("cur/*U5G*")).write_bytes(bytes(len(TWIN)))
    assert f"exported 1 message to {out}, 3 already there, 1 removed" in run(*export)
    found = {path.name.partition(":")[2]: path.read_bytes() for path in out.glob("cur/*")}
    assert found == {"2,Dab": TWIN, "2,FR": TWIN, "2,": plain("last")}
    assert len(os.listdir(out / "cur")) == 3
    assert (out / "dovecot-keywords").read_text() == "0 $Work\n1 $Alpha\n"


def test_export_leaves_other_mail_alone(run, cli, source, tmp_path):
    for user in (BOB, "carol@example.org"):
        run("import", user, source)
    run("export", "carol@example.org", tmp_path / "carol", "--format", "maildir")
    for directory in (source, tmp_path / "carol"):
        before = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
        assert "holds mail" in cli.fails("export", BOB, directory, "--format", "maildir")
        assert {x: x.read_bytes() for x in directory.rglob("*") if x.is_file()} == before


def test_the_rarest_of_27_keywords_is_named(run, open_store, tmp_path):
    inbox, common = open_store().account(BOB, create=True).mailbox(), [f"k{n}" for n in range(26)]
    inbox.save(plain(), flags=["a-rare-one", *common])
    inbox.save(plain(), flags=common)
    said = run("export", BOB, tmp_path / "out", "--format", "maildir", status=1)
    assert "only 26 keywords; left out: a-rare-one\n" in said
    assert "all 26 keyword letters" in run("import", "carol@example.org", tmp_path / "out")


def test_last_copy_of_a_moved_and_damaged_message_stays(run, open_store, root, tmp_path):
    account = open_store().account(BOB, create=True)
    head = b"Content-Type: application/pdf\nContent-Transfer-Encoding: base64\n\n"
    account.mailbox().save(message := head + base64.encodebytes(Random(1).randbytes(400_000)))
    run(*(export := ("export", BOB, out := tmp_path / "out", "--format", "maildir")))
    account.mailbox().move([1], account.create_mailbox("Old"))
    lost = [x for x in (root / "attachments").rglob("*") if x.stat().st_size > 100_000]
    for number, path in enumerate(lost):
        path.rename(tmp_path / str(number))
    assert "kept 1 old file" in run(*export, status=1)
    assert [path.read_bytes() for path in out.glob("cur/*")] == [message]
    for number, path in enumerate(lost):
        (tmp_path / str(number)).rename(path)
    assert f"exported 1 message to {out}, 1 removed" in run(*export)


@pytest.mark.parametrize(
    ("name", "content"),
    [("dovecot-uidlist", "3 V5 N90\n"), ("subscriptions", "Keep\n"), (".Keep/cur/1.x", "A: b\n")],
)
def test_foreign_maildir_with_an_empty_inbox_is_left_alone(
    cli, open_store, tmp_path, name, content
):
    open_store().account(BOB, create=True)
    (path := (out := tmp_path / "out") / name).parent.mkdir(parents=True)
    path.write_text(content)
    assert "choose another directory" in cli.fails("export", BOB, out, "--format", "maildir")
    assert {x: x.read_text() for x in out.rglob("*") if x.is_file()} == {path: content}
