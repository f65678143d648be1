"""What other programs leave on disk: it is carried over, or it is named."""

import bz2
import gzip
import lzma
import plistlib
from datetime import UTC, datetime

import pytest
import zstandard

BOB = "bob@example.org"
FROM = b"From a@example.net Tue Mar  5 10:20:30 2019\n"
MAIL = b"Subject: one\n\nHello\n"
PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstandard.compress}


@pytest.fixture
def tree(tmp_path):
    def write(files):
        for name, content in files.items():
            (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        return tmp_path / "in"

    return write


def filled(mailboxes):
    return {name: messages for name, messages in mailboxes.items() if messages}


@pytest.mark.parametrize(
    ("content", "said"),
    [(b"CRYPTED\x03\x07\x02\0\0", "mail_crypt_save_version=0"), (bytes(500), "not a message")],
)
def test_what_is_not_mail_is_not_stored(run, held, tree, content, said):
    source = tree({"cur/1:2,": content, "cur/2:2,": MAIL})
    assert said in run("import", BOB, source, status=1)
    assert held() == {"INBOX": [MAIL]}


@pytest.mark.parametrize("link", [".Work", "Work", "new"])
def test_link_to_a_volume_that_is_away_is_named(run, held, tree, link):
    source = tree({"cur/1:2,": MAIL})
    (source / link).symlink_to("/nowhere/at/all")
    assert f"{source / link}: not imported" in run("import", BOB, source, status=1)
    assert held() == {"INBOX": [MAIL]}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_mail_is_read_unless_it_is_cut_short(run, held, tree, suffix):
    pack = PACKERS[suffix]
    files = {f"Old.mbox.{suffix}": pack(FROM) + pack(MAIL), "Work/cur/1:2,": pack(MAIL)}
    source = tree(files | {"Work/cur/2:2,": pack(b"Subject: two\n\nBye\n" * 9)[:-5]})
    assert "2:2,: the compressed file cannot be unpacked" in run("import", BOB, source, status=1)
    assert filled(held()) == {"Old": [MAIL], "Work": [MAIL]}


@pytest.mark.parametrize(
    "pasted",
    [
        b"From Mon 3 Jun 2024 09:00 until Friday.\n",
        b"From Mon 3 Jun 2024 09:00\nPlace: here\n",
        b"From Berlin\nTo: Paris\n",
        b"From bob@example.org I heard this\nhttps://example.org/x\n",
        b"From " + b"5a" * 20 + b" Mon Sep 17 00:00:00 2001\nFrom: a@b\nSubject: [PATCH]\n\nx\n",
    ],
)
def test_unquoted_from_line_in_a_body_stays_and_is_named(run, held, tree, pasted):
    whole = MAIL + b"\n" + pasted
    source = tree({"in": FROM + whole + b"\n" + FROM + MAIL})
    assert "is kept as a line of this message" in run("import", BOB, source / "in")
    assert held() == {"INBOX": [whole, MAIL]}


@pytest.mark.parametrize(
    "line", [b"From bob Tue Mar  5 10:20:30.123 2019\n", b"From Tue, 5 Mar 2019 10:20:30 +0000\n"]
)
def test_odd_from_line_before_a_real_header_begins_a_message(run, held, tree, line):
    message = b"From: a@b\n" + MAIL
    source = tree({"in": FROM + MAIL + b"\n" + line + message})
    assert "is taken for the next message's start" in run("import", BOB, source / "in")
    assert held() == {"INBOX": [MAIL, message]}


def test_directory_that_is_only_named_mbox_keeps_its_folders(run, held, tree):
    source = tree({"old.mbox/Attachments/1.eml": MAIL, "old.mbox/2019/Bills": FROM + MAIL})
    run("import", BOB, source / "old.mbox")
    assert filled(held()) == {"2019/Bills": [MAIL], "Attachments": [MAIL]}


def test_hidden_mail_is_named(run, tree):
    source = tree({"A": FROM + MAIL, ".Work": FROM + MAIL, ".Old/a.mbox": FROM + MAIL})
    assert run("import", BOB, source).count("passed over, since it is hidden") == 2


def test_stale_labels_in_thunderbirds_folder_are_not_believed(run, held, tree):
    message = b"X-GM-THRID: 1\nX-Gmail-Labels: Trash\n" + MAIL
    run("import", BOB, tree({"Taxes": FROM + message, "Taxes.msf": b"// mork"}))
    assert filled(held()) == {"Taxes": [message]}


def test_translated_labels_get_a_notice(run, tree):
    source = tree({"a.mbox": FROM + b"X-Gmail-Labels: Posteingang,Ungelesen\n" + MAIL})
    assert "known only in English" in run("import", BOB, source)


def test_series_of_patches_is_a_message_each(run, held, tree):
    patch = b"From " + b"5a" * 20 + b" Mon Sep 17 00:00:00 2001\n" + MAIL + b"\n"
    run("import", BOB, tree({"in": patch * 2}) / "in")
    assert held() == {"INBOX": [MAIL, MAIL]}


def test_takeout_labels_become_folders_and_flags(run, held, tree):
    def entry(labels):
        head = "From 17@xxx Tue Mar 05 10:20:30 +0000 2019\nX-GM-THRID: 17\n"
        return f"{head}X-Gmail-Labels: {labels}\n".encode() + MAIL + b"\n"

    shared = entry('Inbox,Starred,Unread,"a, b",\n =?UTF-8?Q?Caf=C3=A9?=')
    everything = entry("Archived,Opened,Work/Bills") + shared + entry("Spam,Unread,Work")
    everything += entry("Archived,Category Updates")
    source = tree({"Mail/All mail.mbox": everything, "Mail/Starred.mbox": shared})
    assert "imported 4 messages" in run("import", BOB, source)
    assert "imported 0 messages" in run("import", BOB, source)
    flagged = [({"\\Flagged"},)]
    assert filled(held("flags")) == {
        "INBOX": flagged,
        "a, b": flagged,
        "Café": flagged,
        "Archive": [({"\\Seen", "Category_Updates"},)],
        "Junk": [(set(),)],
        "Work/Bills": [({"\\Seen"},)],
    }
    guids = held("guid")
    assert guids["INBOX"] == guids["Café"]
    assert "Mail" not in guids


def test_senders_own_label_field_is_not_believed(run, held, tree):
    message = b"Return-Path: <a@b>\nX-Gmail-Labels: Trash\n" + MAIL
    run("import", BOB, tree({"in": FROM + message}) / "in")
    assert held() == {"INBOX": [message]}


def test_both_stores_of_thunderbird_keep_flags_and_tags(run, held, tree):
    noted = b"X-Mozilla-Status: 1001\nX-Mozilla-Keys: $label1 tax      \n" + MAIL
    files = {"Work/cur/1.eml": noted, "Work.sbd/Kid/cur/2.eml": FROM + noted}
    run("import", BOB, tree(files | {"Entw&APw-rfe": FROM + noted, "Work.msf": b"// mork"}))
    assert filled(held()) == {name: [noted] for name in ["Entwürfe", "Work", "Work/Kid"]}
    assert held("flags")["Work/Kid"] == [({"\\Seen", "$Forwarded", "$label1", "tax"},)]
    assert held("flags")["Entwürfe"] == held("flags")["Work"]


def test_whole_profile_of_thunderbird_has_a_mailbox_for_each_account(run, held, tree):
    mail = ["Mail/Local Folders/Old.sbd/2019", "ImapMail/imap.example.net/INBOX"]
    others = {"prefs.js": b"//", "addon.zip": b"PK\x03\x04", "ImapMail/imap.example.net.msf": b""}
    run("import", BOB, tree(dict.fromkeys(mail, FROM + MAIL) | others))
    assert filled(held()) == {"Local Folders/Old/2019": [MAIL], "imap.example.net/INBOX": [MAIL]}


def test_mail_outside_a_profiles_accounts_is_named(run, tree):
    strays = ["Saved.mbox", "Archive/2019", "Mail/Stray"]
    moved = b'user_pref("mail.server.server2.directory-rel", "[ProfD]../../Work");'
    files = dict.fromkeys([*strays, "Mail/Local Folders/Inbox"], FROM + MAIL) | {"prefs.js": moved}
    output = run("import", BOB, tree(files), status=1)
    assert all(f"{name}: not imported" in output for name in strays)
    assert "Work: this account is not imported" in output


@pytest.mark.parametrize("year", [1970, 9999])
def test_absurd_date_does_not_replace_the_time_of_a_download(run, held, tree, year):
    source = tree({"cur/a,U=1:2,": b"Date: 31 Dec %d 23:00:00 +0000\n" % year + MAIL})
    run("import", BOB, source)
    [(received,)] = held("received")["INBOX"]
    assert received.timestamp() == int((source / "cur/a,U=1:2,").stat().st_mtime)


def test_apple_mails_exports_and_own_files_are_read(run, held, tree):
    emlx = b"%-10d\n" % len(MAIL) + MAIL + plistlib.dumps({"flags": 0x11, "date-received": 10**9})
    files = {"INBOX.mbox/mbox": FROM + MAIL, "INBOX.mbox/table_of_contents": b"\0"}
    files |= {
        "A.mbox/AB12/Data/Messages/1.emlx": emlx,
        "A.mbox/B.mbox/C/Data/1/Messages/2.emlx": emlx,
    }
    source = tree(files)
    assert "passed over" not in run("import", BOB, source)
    assert held() == {name: [MAIL] for name in ["INBOX", "A", "A/B"]}
    moment = datetime.fromtimestamp(10**9, UTC)
    assert held("flags", "received")["A/B"] == [({"\\Seen", "\\Flagged"}, moment)]
    tree({"A.mbox/AB12/Data/Messages/3.partial.emlx": emlx})
    assert "3.partial.emlx: imported without its attachments" in run(
        "import", BOB, source, status=1
    )


def test_couriers_files_are_read_and_others_are_named(run, held, tree, open_store):
    files = {
        "cur/1500000000.M1.host:2,S": MAIL,
        "courierimapuiddb": b"1 1234 50\n42 1500000000.M1.host\n",
        "courierimapkeywords/:list": b"work\ntax\n\n1500000000.M1.host:1\n",
        "courierimapsubscribed": b"INBOX.A.B\n",
        ".A.B/cur/1:2,": MAIL,
    }
    unknown = [".uidvalidity", "bincimap-cache", "dovecot-acl"]
    output = run("import", BOB, tree(files | dict.fromkeys(unknown, b"1\n")))
    assert [name for name in unknown if f"{name}: passed over" in output] == unknown
    saved = datetime.fromtimestamp(1500000000, UTC)  # The file's own time is today.
    assert held("uid", "flags", "received")["INBOX"] == [(42, {"\\Seen", "tax"}, saved)]
    account = open_store().account(BOB)
    assert (account.mailbox().uidvalidity, list(account.subscriptions())) == (1234, ["A/B"])


def test_deliver_drops_the_from_line_of_an_mbox(cli, held):
    cli.ok("deliver", BOB, input=FROM + MAIL)
    [stored] = held()["INBOX"]
    assert stored.endswith(b"\n" + MAIL)
    assert b"From a@" not in stored


def test_second_export_names_a_zeroed_block(run, tree, tmp_path):
    run("import", BOB, tree({"cur/1:2,": MAIL, "cur/2:2,": b"Subject: no newline"}))
    arguments = ("export", BOB, tmp_path / "out", "--format", "mbox")
    run(*arguments)
    run(*arguments)
    path = tmp_path / "out" / "INBOX.mbox"
    path.write_bytes(path.read_bytes().replace(b"Hello", bytes(5)))
    assert "UID 1 is damaged there" in run(*arguments, status=1)
