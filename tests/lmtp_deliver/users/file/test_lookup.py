import os
from contextlib import suppress
from types import SimpleNamespace

import pytest

from lmtp_deliver.errors import SettingsError, UnknownUserError
from lmtp_deliver.settings.schema import Lmtp
from lmtp_deliver.users.addresses import candidate_recipients
from lmtp_deliver.users.file import lookup
from tests.support.lmtp import codes, stuffed
from tests.support.mail import plain

BOB, CAROL = "bob@example.org", "carol@example.org"
WHOLE = f"a@example.org\n{BOB}:x::::::userdb_quota_rule=*:storage=10G\na-b@example.org\n"


def rcpt(server, *addresses):
    with server.connect() as client:
        client.command("MAIL FROM:<>")
        return codes(client.command(f"RCPT TO:<{address}>") for address in addresses)


def meanings(address):
    return candidate_recipients(address, Lmtp(recipient_delimiter="+-"))


@pytest.fixture
def during_the_wait(monkeypatch, users):
    """The clock stands at the file's last change, until the lookup sleeps and this is done."""

    def arrange(action):
        def sleep(seconds):
            clock.time = lambda: lookup.SETTLE / 2 + seconds
            action()

        os.utime(users, (lookup.SETTLE / 2,) * 2)
        clock = SimpleNamespace(time=lambda: lookup.SETTLE / 2, sleep=sleep)
        monkeypatch.setattr(lookup, "time", clock)

    return arrange


def test_unknown_recipient_among_known_ones(serve, users, write):
    write(f"{BOB}\n{CAROL}\na@example.org\na-b@example.org\njörg@xn--bcher-kva.example\n")
    server = serve({"users.file": users, "lmtp.recipient_delimiter": "+-"})
    with server.connect() as client:
        client.command("MAIL FROM:<>")
        everyone = (BOB, "nobody@example.org", CAROL, "Bob+news@Example.ORG")
        replies = codes(client.command(f"RCPT TO:<{each}>") for each in everyone)
        assert replies == ["250 2.1.5", "550 5.1.1", "250 2.1.5", "250 2.1.5"]
        client.command("DATA")
        client.send(stuffed(plain()))
        first, second, third = client.replies(3)
    assert first == third != second
    assert server.received(BOB) == server.received(CAROL) == [plain()]
    server.deliver(plain("exact"), "a-b@example.org")
    server.deliver(plain("detail"), "a-c@example.org")
    assert server.received("a-b@example.org") == [plain("exact")]
    assert server.received("a@example.org") == [plain("detail")]
    assert rcpt(server, "jo\u0308rg@bücher.example") == ["250 2.1.5"]


def test_broken_file_defers_everyone_until_it_is_mended(serve, users, write):
    server = serve({"users.file": users})
    accidents = {
        "No such file": lambda: None,
        "has no users": lambda: write("# nobody\n"),
        "line 2: it must begin": lambda: write(f"{BOB}\ncarol\n"),
        "line 2: not valid text": lambda: write(f"{BOB}\n# J\xf6rg\n".encode("latin-1")),
        "Is a directory": lambda: (users.unlink(), users.mkdir()),
    }
    for count, (cause, accident) in enumerate(accidents.items(), 1):
        accident()
        assert rcpt(server, BOB, CAROL) == ["451 4.3.0"] * 2
        logged = server.wait("deferred", 2 * count)[-1]["cause"]
        assert logged.startswith(str(users))
        assert cause in logged
    users.rmdir()
    write(f"{BOB}\r\n{BOB}\r\n".encode("utf-16"))
    assert rcpt(server, BOB, CAROL) == ["250 2.1.5", "550 5.1.1"]
    server.wait("repeated user ignored", line="2")
    users.write_text(CAROL)
    assert rcpt(server, BOB, CAROL) == ["550 5.1.1", "250 2.1.5"]


@pytest.mark.parametrize("address", [BOB, "a-b@example.org"])
def test_half_written_file_never_misleads(users, write, during_the_wait, address):
    write(WHOLE)
    right = lookup.UsersFile(users, 0).find(meanings(address))
    found = []
    for cut in range(len(WHOLE)):
        write(WHOLE[:cut])
        during_the_wait(lambda: write(WHOLE))
        with suppress(SettingsError):  # a cut may leave it malformed, which only defers
            found.append(lookup.UsersFile(users, 0).find(meanings(address)))
    assert set(found) == {right}


def test_file_that_keeps_changing_calls_nobody_unknown(users, write, during_the_wait):
    write(WHOLE)
    during_the_wait(lambda: os.utime(users, (lookup.time.time(),) * 2))
    file = lookup.UsersFile(users, 0)
    assert file.find(meanings(BOB)).account == BOB
    with pytest.raises(SettingsError, match="still being written"):
        file.find(meanings(CAROL))


def test_unchanged_file_is_not_read_again(users, write, monkeypatch):
    write(WHOLE)
    file = lookup.UsersFile(users, 0)
    assert file.find_at_once(meanings(BOB)) is None
    found = file.find(meanings(BOB))
    monkeypatch.delattr(lookup, "read_text")
    assert file.find_at_once(meanings(BOB)) == found
    with pytest.raises(UnknownUserError):
        file.find_at_once(meanings(CAROL))


def test_deliver_tells_an_unknown_user_from_a_broken_file(cli, users, write):
    cli = cli.but({"users.file": users})
    assert str(users) in cli.fails("deliver", BOB, input=plain(), status=os.EX_TEMPFAIL)
    write(WHOLE)
    cli.fails("deliver", CAROL, input=plain(), status=os.EX_NOUSER)
    cli.ok("deliver", BOB, input=plain())


def test_login_names_the_exact_account_and_costs_one_stat(users, write, monkeypatch):
    write(f"{BOB}:{{PLAIN}}x\n{CAROL}:::::::userdb_quota_rule=*:storage=0\n")
    file = lookup.UsersFile(users, 500)
    assert (file.user(BOB).password, file.user(BOB).quota) == ("{PLAIN}x", 500)
    assert file.user(CAROL).quota == 0
    stats, stat = [], type(users).stat
    monkeypatch.setattr(type(users), "stat", lambda x, **how: stats.append(x) or stat(x, **how))
    assert file.user("bob+news@example.org") is None
    assert stats == [users]


def test_half_written_line_does_not_log_in(users, during_the_wait):
    users.write_text(f"{BOB}:{{PLAIN}}s")
    during_the_wait(lambda: os.utime(users, (lookup.SETTLE * 1.5,) * 2))
    with pytest.raises(SettingsError, match="still being written"):
        lookup.UsersFile(users, 0).user(BOB)


def test_unusable_file_does_not_read_as_a_removed_user(users, write):
    file = lookup.UsersFile(users, 0)
    with pytest.raises(FileNotFoundError):
        file.user(BOB)
    write("bob\n")
    with pytest.raises(SettingsError, match="line 1"):
        file.user(BOB)
