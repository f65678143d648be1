"""Races between upkeep, copies and readers, each forced at its worst moment."""

from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.open_indexes import OpenIndexes
from store.dbox.files import inventory, mailfile
from tests.support import disk, mail
from tests.support.life import BOB, once_before


def test_delivery_during_the_survey_of_a_conversion_is_kept(open_store, monkeypatch):
    inbox = open_store(format="sdbox").account(BOB, create=True).mailbox()
    inbox.save(mail.plain("old"))
    once_before(monkeypatch, inventory, "map_rows", lambda: inbox.save(mail.plain("new")))
    open_store().account(BOB).convert("mdbox")
    assert [m.read() for m in inbox.messages()] == [mail.plain("old"), mail.plain("new")]


def test_message_that_comes_and_goes_during_the_survey_is_released(open_store, root, monkeypatch):
    inbox = open_store(format="sdbox").account(BOB, create=True).mailbox()
    message = mail.with_attachment(mail.noise(20_000))
    once_before(monkeypatch, inventory, "map_rows", lambda: inbox.expunge(inbox.save(message).uid))
    for _ in range(2):
        open_store().purge()
    assert disk.attachment_files(root) == []


def test_copy_beside_two_quick_transactions_reports_no_damage(open_store, monkeypatch):
    inbox = open_store().account(BOB, create=True).mailbox()
    inbox.save(mail.plain())
    account = open_store().account(BOB)
    source, to = account.mailbox(), account.create_mailbox("To")
    list(source.messages())
    once_before(
        monkeypatch,
        MailboxIndex,
        "refresh",
        lambda: (
            inbox.update_flags(1, ["a"]),
            once_before(monkeypatch, OpenIndexes, "_catch_up", lambda: inbox.expunge(1)),
        ),
    )
    assert source.copy(1, to) == {}


def test_reader_beside_a_move_there_and_back_reports_no_damage(open_store, monkeypatch, tmp_path):
    options = {"format": "sdbox", "alt_root": tmp_path / "alt"}
    inbox = open_store(**options).account(BOB, create=True).mailbox()
    inbox.save(mail.plain())
    message, original = open_store(**options).account(BOB).mailbox().message(1), mailfile.open_file

    def slow(*arguments):
        monkeypatch.setattr(mailfile, "open_file", original)
        inbox.altmove(1)
        try:
            return original(*arguments)
        finally:
            inbox.altmove(1, reverse=True)

    monkeypatch.setattr(mailfile, "open_file", slow)
    assert message.read() == mail.plain()
