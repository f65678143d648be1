import email
import email.policy
import re
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmtp_deliver.filtering.relay import as_data
from tests.support import mail
from tests.support.saving import BOB
from tests.support.server import Server
from tests.support.sink import Sink

AWAY = 'vacation "I am away.";'
FORWARD = 'redirect "x@example.net";'


def to(user, fields=b""):
    return fields + f"To: {user}\r\nMessage-ID: <1@example.net>\r\n".encode() + mail.plain()


def test_a_redirect_carries_the_exact_bytes_and_the_original_sender(site):
    user = site.user(FORWARD)
    message = mail.with_attachment(mail.noise(3 << 20)) + b".\r\n..\xff\r\n"
    for _ in range(2):  # Once it has been delivered, the same bytes are a new message.
        assert site.deliver(message, user) == ["250"]
    assert len(site.sink.sent) == 2
    sender, recipient, sent = site.sink.sent[0]
    assert (sender, recipient, site.counts(user)) == ("alice@example.net", "x@example.net", {})
    added = sent.removesuffix(message).decode()
    assert re.fullmatch(rf"X-Sieve-Redirected-From: {user}\r\nReceived: .*\r\n(\t.*\r\n)+", added)


@pytest.mark.parametrize(
    "replies", [{"greeting": "554 no"}, {"RCPT": "450 later"}, {"dot": "451 later"}, {"MAIL": "?"}]
)
def test_while_the_relay_is_down_the_mail_stays_with_the_mta(site, replies):
    user = site.user(f"if duplicate {{ discard; stop; }} {FORWARD} keep;")
    site.sink.replies = replies
    assert site.deliver(to(user), user) == ["451"]
    assert site.counts(user) == {}
    site.sink.replies = {}
    assert site.deliver(to(user), user) == ["250"]
    assert (len(site.sink.sent), site.counts(user)) == (1, {"INBOX": 1})


def test_a_retry_does_not_repeat_a_redirect_that_went_out(site):
    user = site.user(f"{FORWARD} keep;")
    for fault in (site.no_room_at_all, site.no_room_at_all, site.full_disk, site.full_disk):
        with fault:
            assert site.deliver(to(user), user) == ["452"]
    assert site.deliver(to(user), user) == ["250"]
    assert (len(site.sink.sent), site.counts(user)) == (1, {"INBOX": 1})


def test_two_addresses_of_one_account_redirect_once(site):
    user = site.user(FORWARD)
    assert site.deliver(to(user), user, user.replace("@", "+a@")) == ["250", "250"]
    assert len(site.sink.sent) == 1


def test_mail_is_kept_before_the_mta_would_give_up_on_its_redirect(site):
    user = site.user(FORWARD)
    site.sink.replies = {"RCPT": "450 Domain not found"}
    for hours, status in ((0, 75), (11, 75), (13, 0)):
        later = f"import time; now = time.time; time.time = lambda: now() + {hours} * 3600"
        cli = site.server.cli.but(prelude=later)
        assert cli.run("deliver", user, input=to(user)).returncode == status
    assert site.counts(user) == {"INBOX": 1}


@pytest.mark.parametrize("step", ["RCPT", "dot"])
def test_mail_that_the_relay_refuses_is_kept(site, step):
    user = site.user(FORWARD)
    site.sink.replies = {step: "550 never"}
    assert site.deliver(to(user), user) == ["250"]
    assert site.counts(user) == {"INBOX": 1}
    assert "the relay says 550 never" in site.logged("script failed", user)["cause"]


def test_a_loop_ends_in_inbox(site):
    first, second = site.user(FORWARD), site.user(FORWARD)
    site.deliver(mail.plain(), first)
    for user in (second, first):
        site.deliver(site.sink.sent[-1].message, user)
    assert (len(site.sink.sent), site.counts(first), site.counts(second)) == (2, {"INBOX": 1}, {})


def test_a_sender_cannot_add_to_a_command(site):
    user = site.user(FORWARD)
    site.server.cli.ok("deliver", user, "-f", "a@b.c> RET=FULL <", input=mail.plain())
    assert b"MAIL FROM:<> BODY=8BITMIME\r\n" in site.sink.commands


@given(st.lists(st.text("a.\r\n", max_size=5).map(str.encode), max_size=6))
def test_data_ends_only_at_its_end_whatever_the_relay_takes_for_a_line_ending(pieces):
    message = b"".join(pieces)
    wire = b"".join(as_data(pieces))
    assert wire == b"".join(as_data([message]))
    assert (b"\r\n" + wire).endswith(b"\r\n.\r\n")
    assert not re.search(rb"(?:\A|[\r\n])\.[\r\n]", wire[:-3])
    if b"\r." not in message:
        lines = re.sub(rb"\r?\n", b"\r\n", message.removesuffix(b"\n") + b"\n") if message else b""
        assert re.sub(rb"(?m)^\.", b"", wire[:-3]) == lines


def test_a_sender_is_answered_once_by_all_workers_and_commands(site):
    user = site.user(AWAY)
    with site.server.connect() as one_worker, site.server.connect() as other_worker:
        for client in (one_worker, other_worker):
            client.deliver(to(user), user)
    site.server.cli.ok("deliver", user, "-f", "ALICE@example.net", input=to(user))
    [(sender, recipient, sent)] = site.sink.sent
    reply = email.message_from_bytes(sent, policy=email.policy.default)
    assert (sender, recipient) == ("", "alice@example.net")
    assert (reply["From"], reply["To"], reply["Subject"]) == (user, recipient, "Auto: hello")
    assert reply["In-Reply-To"] == reply["References"] == "<1@example.net>"
    assert reply["Auto-Submitted"].startswith("auto-replied")
    assert reply.get_content() == "I am away.\r\n"
    site.deliver(to(user), user, sender="carol@example.net")
    assert (len(site.sink.sent), site.counts(user)) == (2, {"INBOX": 4})


@pytest.mark.parametrize(
    ("sender", "fields"),
    [
        ("", b""),
        ("MAILER-DAEMON@example.net", b""),
        ("owner-list@example.net", b""),
        ("list-request@example.net", b""),
        ("Alias@example.org", b""),
        ("alice@example.net", b"List-Id: <list.example.net>\r\n"),
        ("alice@example.net", b"Auto-Submitted: auto-replied\r\n"),
        ("alice@example.net", b"Precedence: Bulk\r\n"),
        ("alice@example.net", b"X-Auto-Response-Suppress: DR, OOF\r\n"),
    ],
)
def test_whom_not_to_answer(site, sender, fields):
    user = site.user('vacation :addresses "alias@example.org" "away";')
    assert site.deliver(to(user, fields), user, sender=sender) == ["250"]
    assert (site.sink.sent, site.counts(user)) == ([], {"INBOX": 1})


def test_only_mail_that_names_the_user_is_answered(site):
    user = site.user('vacation :addresses "alias@example.org" "away";')
    site.deliver(to("all@example.org"), user)
    assert site.sink.sent == []
    site.deliver(to("ALIAS@example.org", b"Auto-Submitted: No (a person)\r\n"), user)
    assert b"\r\nFrom: <alias@example.org>\r\n" in site.sink.sent[0].message


def test_a_reply_that_could_not_be_sent_delays_no_mail_and_is_sent_next_time(site):
    user = site.user(AWAY)
    site.sink.replies = {"MAIL": "421 busy"}
    assert site.deliver(to(user), user) == ["250"]
    assert "421 busy" in site.logged("vacation failed", user)["cause"]
    site.sink.replies = {}
    with site.full_disk:
        assert site.deliver(to(user), user) == ["452"]
    assert site.sink.sent == []
    site.deliver(to(user), user)
    assert len(site.sink.sent) == 1


@pytest.mark.parametrize("mime", ["", ":mime"])
def test_neither_a_message_nor_a_script_can_add_a_field_to_a_reply(site, mime):
    user = site.user(
        f'if header :matches "x-bait" "*" {{ vacation {mime} :subject "Grüße ${{1}}" '
        ':from "\\"${1}\\" <me@example.org>" "Content-Type: text/plain; ${1}\n\nbody"; }'
    )
    bait = b"X-Bait: =?utf-8?q?a=0D=0ABcc:_x@example.net=0D=0AX:_y?=\r\n"
    site.deliver(to(user, bait + b"References: <a@b>\r<c@d>\r\n"), user)
    [sent] = site.sink.sent
    reply = email.message_from_bytes(sent.message, policy=email.policy.default)
    assert not {"Bcc", "X"} & set(reply.keys())
    assert reply["Subject"] == "Grüße a  Bcc: x@example.net  X: y"
    assert reply["From"] == user


@pytest.mark.parametrize(("status", "expected", "kept"), [(0, 0, 0), (75, 75, 0), (67, 0, 1)])
def test_sendmail_gets_the_message_and_its_status_decides(cli, tmp_path, status, expected, kept):
    program = tmp_path / "sendmail"
    program.write_text(
        f"#!{sys.executable}\nimport sys\n"
        f"open({str(tmp_path / 'out')!r}, 'wb').write("
        "repr(sys.argv[1:]).encode() + sys.stdin.buffer.read())\n"
        f"sys.exit({status})"
    )
    program.chmod(0o700)
    cli.ok("sieve", "put", BOB, "a", "--activate", input=b'redirect "-x@example.net";')
    with Sink() as unused:
        cli = cli.but({"sieve.sendmail": program, "sieve.relay": unused.setting})
        assert cli.run("deliver", BOB, input=mail.plain()).returncode == expected
    given = (tmp_path / "out").read_bytes()
    assert given.startswith(b"['-i', '-f', '<>', '--', '-x@example.net']X-Sieve-Redirected-From")
    assert given.endswith(mail.plain())
    assert (len(cli.json("list", BOB)), unused.connections) == (kept, 0)


def test_without_a_relay_mail_to_redirect_is_kept(cli):
    cli.ok("sieve", "put", BOB, "a", "--activate", input=FORWARD.encode())
    done = cli.but({"sieve.relay": "off"}).run("deliver", BOB, input=mail.plain())
    assert b"sieve.relay is off" in done.stderr
    assert len(cli.json("list", BOB)) == 1


@pytest.mark.parametrize(
    ("options", "addressed_to", "author"),
    [
        (':from "Boss <boss@example.org>"', BOB, f"Boss <{BOB}>"),
        (':addresses "boss@example.org"', "boss@example.org", f"<{BOB}>"),
        (':from "Bob <BOB@example.org>"', BOB, "Bob <BOB@example.org>"),
    ],
)
def test_a_reply_can_be_kept_to_the_users_own_address(cli, options, addressed_to, author):
    script = f'require "vacation"; vacation {options} "away";'
    cli.ok("sieve", "put", BOB, "main", "--activate", input=script.encode())
    with Sink() as sink:
        strict = cli.but({"sieve.relay": sink.setting, "sieve.vacation_any_from": "false"})
        with Server(strict) as server:
            server.deliver(to(addressed_to), BOB)
    assert f"\r\nFrom: {author}\r\n".encode() in sink.sent[0].message
