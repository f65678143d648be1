"""One account comes over from a real Dovecot, by IMAP."""

import re
import shutil
import subprocess
from datetime import UTC, datetime

import pytest

from tests.support.certificate import self_signed
from tests.support.dovecot import PASSWORD
from tests.support.mail import noise, plain, with_attachment
from tests.support.namespace import HOST_ADDRESS, isolated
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
from tests.support.service import reserve_port

A, B, C, D = map(plain, "abcd")


def fetched_uids(meddler):
    sets = re.findall(rb"UID FETCH (\S+) \(BODY", b"".join(meddler.commands))
    meddler.commands.clear()
    return [int(uid) for each in sets for uid in each.split(b",")]


def test_everything_is_kept_and_nothing_there_changes(pull, there, open_store, user, meddler):
    append(there, "INBOX", A, B, A, C, flags=r"\Flagged 2024 $Label1 NIL")
    append(there, "Work/Entw&APw-rfe", with_attachment(noise(9 << 20)), flags=r"\Seen \Deleted")
    append(there, "2019")
    there.ok("SUBSCRIBE Work/Entw&APw-rfe")
    there.ok("SELECT INBOX")
    expunge(there, "INBOX", "2,4")
    before = everything(there)

    assert pull().endswith(f"imported 3 messages for {user}\n")

    assert everything(there) == before
    verbs = {line.split()[1] for line in meddler.commands if b" " in line}
    assert not verbs & {b"SELECT", b"CLOSE", b"STORE"}
    account = open_store().account(user)
    for name, (uidvalidity, uidnext, messages) in before[0].items():
        mailbox = account.mailbox(name.replace("&APw-", "ü"))
        assert (mailbox.uidvalidity, mailbox.status().uidnext) == (uidvalidity, uidnext)
        assert [(x.uid, x.read()) for x in mailbox.messages()] == [(x[0], x[3]) for x in messages]
    first = account.mailbox().message(1)
    assert first.flags == {r"\Flagged", "2024", "$Label1", "NIL"}
    assert first.received == datetime(2011, 2, 11, 9, tzinfo=UTC)
    assert account.subscriptions() == ["Work/Entwürfe"]
    assert pull("--verify").endswith("3 the same, no difference\n")


def test_second_run_fetches_only_what_is_new(pull, there, here, meddler):
    append(there, "INBOX", A, B)
    pull()
    assert fetched_uids(meddler) == [1, 2]
    append(there, "INBOX", A)
    assert "imported 1 message " in pull()
    assert fetched_uids(meddler) == [3]
    assert here() == {"INBOX": [A, B, A]}


@pytest.mark.parametrize("accident", [b"", bytes(99), None], ids=["empty", "zeros", "cut"])
def test_lost_history_costs_a_download_and_makes_no_duplicate(pull, there, here, root, accident):
    append(there, "INBOX", A, B, A)
    pull()
    [history] = root.glob("users/*/*/import.[0-9a-f]*")
    history.write_bytes(history.read_bytes()[:-40] if accident is None else accident)
    assert "imported 0 messages" in pull()
    assert here() == {"INBOX": [A, B, A]}


def test_history_is_not_believed_for_mail_that_is_lost(pull, there, here, root, tmp_path):
    append(there, "INBOX", A)
    pull()
    shutil.copytree(root, tmp_path / "older")
    append(there, "INBOX", B)
    pull()
    [history] = root.glob("users/*/*/import.[0-9a-f]*")
    newer_history = history.read_bytes()
    shutil.rmtree(root)
    (tmp_path / "older").rename(root)
    history.write_bytes(newer_history)
    assert "imported 1 message " in pull()
    assert here() == {"INBOX": [A, B]}


def test_catching_up_undoes_nothing_that_the_owner_did_here(pull, there, here, open_store, user):
    append(there, "INBOX", A, B, C)
    append(there, "Old", A)
    append(there, "Empty")
    there.ok("SUBSCRIBE Old")
    pull()
    account = open_store().account(user)
    account.unsubscribe("Old")
    account.delete_mailbox("Empty")
    account.rename_mailbox("Old", "New")
    account.mailbox().expunge(1)
    account.mailbox().move(2, account.mailbox("New"))
    account.mailbox().update_flags(3, [r"\Seen"])
    account.purge(erase=True)
    append(there, "INBOX", D)
    assert "3 already there, 1 deleted here" in pull()
    assert here() == {"INBOX": [C, D], "New": [A, B]}
    assert here("flags")["INBOX"] == [{r"\Seen"}, set()]
    assert account.subscriptions() == []


def test_mail_from_the_same_servers_files_is_recognised(pull, there, here, cli, old, user):
    append(there, "INBOX", A, B)
    old.doveadm("backup", "-u", user, f"maildir:{old.data}/{user}")
    cli.ok("import", user, old.data / user)
    assert "here already, but not from this source" in pull()
    assert here() == {"INBOX": [x.replace(b"\r\n", b"\n") for x in (A, B)]}


def test_connection_that_keeps_breaking_costs_nothing(pull, there, here, meddler):
    messages = [with_attachment(noise(30_000, seed)) for seed in range(20)]
    messages.insert(9, with_attachment(noise(700_000)))
    append(there, "INBOX", *messages)
    meddler.cut_after = 300_000
    assert "connecting again" in pull()
    assert meddler.cuts > 3
    assert here() == {"INBOX": messages}
    assert here("uid") == {"INBOX": list(range(1, 22))}


def test_message_that_the_server_cannot_read_is_named(pull, there, here, old):
    lost = with_attachment(noise(200_000, "lost"))
    before = set(old.data.glob("attachments/*/*/*-*"))
    append(there, "INBOX", A, lost, B)
    [attachment] = set(old.data.glob("attachments/*/*/*-*")) - before
    attachment.rename(aside := attachment.with_name("aside"))
    assert "INBOX UID 2: " in pull(status=1)
    assert here() == {"INBOX": [A, B]}
    assert "INBOX UID 2: " in pull("--verify", status=1)
    aside.rename(attachment)
    pull()
    assert here() == {"INBOX": [A, B, lost]}


def test_message_that_is_expunged_meanwhile_is_no_failure(pull, here, scratch, user):
    def expunge_once(command):
        if b"BODY.PEEK" in command:
            meddler.on_command = lambda command: None
            expunge(there, "INBOX", 2)

    # With mdbox, Dovecot could still read the message.
    with (
        OldServer(scratch / "sdbox", "plain", {"mail_location": "sdbox:~/sdbox"}) as old,
        old.imap(user) as there,
        Meddler(old.imap_address) as meddler,
    ):
        append(there, "INBOX", A, B, C)
        meddler.on_command = expunge_once
        assert "INBOX UID 2: it was moved or deleted during this run" in pull(url=meddler.url)
    assert here() == {"INBOX": [A, C]}


def test_message_that_is_shorter_than_announced_is_kept_and_named(pull, there, here, meddler):
    append(there, "INBOX", A)
    meddler.rewrite = lambda line: line.replace(b"RFC822.SIZE ", b"RFC822.SIZE 1")
    for options in ((), (), ("--verify",)):
        assert "so it may be cut short" in pull(*options, status=1)
    pull("--estimated-sizes", "--mirror")
    pull("--estimated-sizes", "--verify")
    assert here() == {"INBOX": [A]}


def test_odd_folder_names(pull, there, here, meddler):
    names = ["007", "NIL", "[x", "a[b", "x{3}", "a b", "literal"]
    for name in names:
        append(there, name, plain(name))
    meddler.rewrite = lambda line: line.replace(b'"/" literal', b'"/" {7}\r\nliteral')
    pull()
    assert here() == {"INBOX": []} | {name: [plain(name)] for name in names}


def test_master_user_that_acls_keep_out_is_told_why(pull, here, scratch, user):
    master = ("--master-user", MASTER)
    acl = {"mail_plugins": "acl", "plugin": {"acl": "vfile"}}
    with OldServer(scratch / "acl", "plain", acl) as old, old.imap(user) as there:
        append(there, "Work", A)
        assert "acl_user = %u" in pull(*master, url=old.url, password=MASTER_PASSWORD, status=1)
    acl["plugin"]["acl_user"] = "%u"
    with OldServer(scratch / "acl", "plain", acl) as old:
        pull(*master, url=old.url, password=MASTER_PASSWORD)
    assert here()["Work"] == [A]


def test_no_password_is_sent_where_logins_are_disabled(pull, meddler):
    meddler.rewrite = lambda line: line.replace(b"AUTH=PLAIN", b"LOGINDISABLED")
    assert "takes no password here" in pull(status=1)
    assert b"LOGIN" not in b"".join(meddler.commands)


def test_messages_that_a_search_hides_are_a_problem(pull, there, meddler):
    append(there, "INBOX", A, B)
    meddler.rewrite = lambda line: line.replace(b"* SEARCH 1 2", b"* SEARCH 2")
    assert "the server counts 2 messages, but lists only 1" in pull(status=1)


def test_news_of_another_messages_flags_is_not_taken_for_ours(pull, there, here, meddler):
    append(there, "INBOX", A, B, C)
    expunge(there, "INBOX", 1)
    news = b"* 2 FETCH (FLAGS (\\Deleted))\r\n"  # The second message has UID 3.
    meddler.rewrite = lambda line: line + news if line.startswith(b"* 2 FETCH (UID 3 FL") else line
    pull()
    assert here("flags")["INBOX"][0] == set()


def test_folder_that_cannot_be_opened_is_named(pull, there, here, meddler):
    append(there, "INBOX", A)
    meddler.rewrite = lambda line: re.sub(rb"\* LIST.*\n", rb'\g<0>* LIST () "/" Away\r\n', line)
    assert "Away: not imported: the server refuses" in pull(status=1)
    assert here() == {"INBOX": [A]}


def test_large_folder_is_listed_in_ranges(there, here, cli, user, old):
    append(there, "INBOX", *map(plain, range(8)))
    expunge(there, "INBOX", "3,4")
    prelude = "from lmtp_deliver.transfer.remote import messages; messages._UIDS_IN_A_SEARCH = 2"
    cli.but(prelude=prelude).ok("import", user, old.url, "--password-stdin", input=b"secret\n")
    assert here("uid") == {"INBOX": [1, 2, 5, 6, 7, 8]}


def test_folders_below_inbox_with_dots_and_shared_ones(pull, here, scratch, user):
    public = scratch / "public"
    public.mkdir(0o777)
    public.chmod(0o777)
    settings = {
        "mail_location": "maildir:~/Maildir",
        "mail_plugins": "listescape",
        "namespace inbox": {"inbox": "yes", "separator": ".", "prefix": "INBOX."},
        "namespace public": {
            "type": "public",
            "separator": ".",
            "prefix": "Public.",
            "location": f"maildir:{public}",
        },
    }
    with OldServer(scratch / "courier", "plain", settings) as old, old.imap(user) as there:
        for folder in ("INBOX.Work.2019", "INBOX.in/out", "INBOX.in_out", "Public.News"):
            append(there, folder, plain(folder))
        output = pull(url=old.url)
    assert "Public.News: passed over, since it is shared" in output
    assert "INBOX.in/out: its name here is in_out_" in output
    assert {name: mail for name, mail in here().items() if mail} == {
        "Work/2019": [plain("INBOX.Work.2019")],
        "in_out": [plain("INBOX.in_out")],
        "in_out_": [plain("INBOX.in/out")],
    }


def test_ciphertext_is_refused_from_files_and_from_a_server(pull, here, cli, scratch, user):
    with OldServer(scratch / "crypt", "plain", mail_crypt(scratch)) as old, old.imap(user) as there:
        append(there, "INBOX", A)
        old.doveadm("backup", "-u", user, f"maildir:{old.data}/encrypted")
        plainly = ("-o", "plugin/mail_crypt_save_version=0")
        old.doveadm(*plainly, "backup", "-u", user, f"maildir:{old.data}/plain")
    assert b"mail_crypt" in cli.run("import", user, old.data / "encrypted").stderr
    [file] = old.data.glob("encrypted/*/*,S=*")
    file.rename(file.with_name("1.without-a-size"))
    without_the_plugin = {"mail_location": f"maildir:{old.data}/encrypted:INDEX=MEMORY"}
    with OldServer(scratch / "no-plugin", "plain", without_the_plugin) as careless:
        assert "turn on its mail_crypt" in pull(url=careless.url, status=1)
    assert here() == {"INBOX": []}
    cli.ok("import", user, old.data / "plain")
    assert here() == {"INBOX": [A.replace(b"\r\n", b"\n")]}


def test_other_login_and_master_user(pull, here, old, user):
    with old.imap("robert@example.net") as robert:
        append(robert, "INBOX", A)
    pull("--login", "robert@example.net", "--master-user", MASTER, password=MASTER_PASSWORD)
    assert here() == {"INBOX": [A]}


def test_failure_to_log_in_creates_nothing(pull, root, user):
    assert "cannot log in: " in pull(password="wrong", status=1)
    with reserve_port() as closed:
        url = "imap://{}:{}".format(*closed.getsockname())
        assert "cannot connect: Connection refused" in pull(url=url, status=1)
    assert not root.exists()


def test_certificates_are_verified_and_no_password_goes_in_the_clear(pull, scratch, user):
    pem = self_signed(scratch / "old.pem")
    other = self_signed(scratch / "other.pem")
    listeners = {"inet_listener imap": {"port": 143}, "inet_listener imaps": {"port": 993}}
    settings = {"ssl": "yes", "ssl_cert": f"<{pem}", "ssl_key": f"<{pem}", "listen": "*"}
    settings["service  imap-login"] = {f"{x}-usual": y for x, y in listeners.items()}
    settings["service  imap-login"]["inet_listener imaps-usual"]["ssl"] = "yes"
    settings["service  imap-login"]["inet_listener imaps"] = {"port": 0}
    with isolated(), OldServer(scratch / "tls", "plain", settings) as old:
        pull("--ca-file", pem, url="imaps://localhost")
        pull("--ca-file", pem, url="imap://localhost")
        assert (old.directory / "log").read_text().count(" TLS, session") == 2
        assert "no TLS on loopback" in pull(url="imap://127.0.0.1")

        assert "not trusted" in pull(url="imaps://localhost", status=1)
        assert "not trusted" in pull("--ca-file", other, url="imap://localhost", status=1)
        assert "mismatch" in pull("--ca-file", pem, url=f"imaps://{HOST_ADDRESS}", status=1)
        assert "not trusted" in pull(url=f"imap://{HOST_ADDRESS}", status=1)
        with Meddler(old.imap_address, HOST_ADDRESS) as stripper:
            stripper.rewrite = lambda line: line.replace(b" STARTTLS", b"")
            assert "would go in the clear" in pull(url=stripper.url, status=1)
        assert [line.split()[1] for line in stripper.commands] in ([], [b"CAPABILITY"])
        assert (old.directory / "log").read_text().count("Login: user=") == 3


def test_second_import_into_an_account_is_refused(pull, there, meddler, cli, user, old):
    append(there, "INBOX", A)
    errors = []

    def import_meanwhile(command):
        if b"BODY.PEEK" in command:
            errors.append(cli.fails("import", user, old.url, "--password-stdin", input=b"secret"))

    meddler.on_command = import_meanwhile
    pull()
    assert errors == [f"lmtp-deliver: another import into {user} is running\n"]


def test_memory_does_not_grow_with_a_message(cli, there, old, user, here, tmp_path):
    def peak_mb_after(size):
        append(there, "INBOX", with_attachment(noise(size)))
        command = cli.argv("import", user, old.url, "--password-stdin")
        timed = ["/usr/bin/time", "--format=%M", f"--output={tmp_path}/peak", *command]
        subprocess.run(timed, input=PASSWORD.encode(), check=True)
        return int((tmp_path / "peak").read_text()) / 1000

    peak_of_a_smaller_one = peak_mb_after(12 << 20)
    assert peak_mb_after(60 << 20) < peak_of_a_smaller_one + 20
    assert here("size")["INBOX"][1] > 60 << 20
