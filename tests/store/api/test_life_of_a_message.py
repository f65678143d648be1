"""Copies, expunges and purges, beside each other and beside deliveries."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from store import Target
from store.attachments import links
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.save import batch
from store.dbox.volumes.roots import Roots
from tests.support import disk, life, mail
from tests.support.life import BOB, CAROL, once_before, read_all

MESSAGE = mail.with_attachment(mail.noise(100_000))
pytestmark = pytest.mark.timeout(120)


@pytest.fixture(params=["mdbox", "sdbox"])
def reopen(request, open_store):
    return lambda **options: open_store(format=request.param, **options)


def test_space_returns_only_after_the_last_copy(reopen, root):
    account = reopen().account(BOB, create=True)
    inbox, one, two = account.mailbox(), *map(account.create_mailbox, "AB")
    inbox.save(MESSAGE)
    inbox.copy(1, one)
    inbox.move(1, two)
    one.expunge(1)
    assert account.purge().attachments == 0
    assert read_all(two) == [MESSAGE]
    two.expunge(1)
    assert account.purge().bytes > 100_000
    assert disk.attachment_files(root) == life.mail_files(root) == []


@pytest.mark.parametrize("step", ["_readable_twin", "_try_link", "_link_all"])
def test_last_reference_released_in_the_middle_of_a_delivery(reopen, monkeypatch, step):
    bob = reopen().account(BOB, create=True)
    bob.mailbox().expunge(bob.mailbox().save(MESSAGE).uid)
    inbox, purged = reopen().account(CAROL, create=True).mailbox(), []
    once_before(monkeypatch, links, step, lambda: purged.append(bob.purge()))
    inbox.save(MESSAGE)
    assert [each.references for each in purged] == [1]
    assert read_all(inbox) == [MESSAGE]


def test_delivery_in_the_middle_of_the_last_release(reopen, monkeypatch):
    bob = reopen().account(BOB, create=True)
    bob.mailbox().expunge(bob.mailbox().save(MESSAGE).uid)
    inbox = reopen().account(CAROL, create=True).mailbox()
    once_before(monkeypatch, links.LinkStore, "drop_if_unused", lambda: inbox.save(MESSAGE))
    bob.purge()
    assert read_all(inbox) == [MESSAGE]


def test_two_purges_a_reader_a_copy_and_deliveries_at_once(reopen, root):
    account = reopen().account(BOB, create=True)
    inbox, archive = account.mailbox(), account.create_mailbox("Archive")
    inbox.save(MESSAGE)
    kept = [mail.with_attachment(mail.noise(20_000, n % 3), f"kept {n}") for n in range(15)]

    def deliver(store):
        own = store.account(BOB).mailbox()
        for message in kept:
            own.expunge(own.save(MESSAGE).uid)
            own.save(message)

    def copy(store):
        own = store.account(BOB)
        for _ in range(15):
            own.mailbox().copy(1, own.mailbox("Archive"))

    def purge(store):
        while not work[0].done():
            assert not store.purge().problems

    with inbox.message(1).open() as stream, ThreadPoolExecutor(4) as pool:
        start, work = stream.read(10), []
        for job in (deliver, copy, purge, purge):
            work.append(pool.submit(job, reopen(grace=0)))
        for each in work:
            each.result()
        account.purge()
        assert start + stream.read() == MESSAGE
    assert read_all(inbox) == [MESSAGE, *kept]
    assert read_all(archive) == [MESSAGE] * 15
    assert not list(root.rglob("quarantine"))


def test_more_copies_than_sixteen_bits_can_count(open_store, root):
    account = open_store().account(BOB, create=True)
    inbox = account.mailbox()
    inbox.save(MESSAGE)
    while (count := inbox.status().messages) < 70_000:
        inbox.copy(range(1, 70_001 - count), inbox)
    assert open_store().account(BOB).usage() == (70_000, 70_000 * len(MESSAGE))
    inbox.expunge("1:69999")
    assert account.purge().messages == 0
    assert read_all(inbox) == [MESSAGE]
    inbox.expunge("*")
    assert account.purge().messages == 1
    assert disk.attachment_files(root) == []


@pytest.mark.parametrize("mailbox_log_has_the_save", [False, True])
def test_expunge_of_a_weak_save_outlasts_a_crash(reopen, root, mailbox_log_has_the_save):
    inbox = reopen().account(BOB, create=True).mailbox()
    [log] = root.rglob("index.log")
    unsynced = [log.read_bytes()]
    inbox.save(MESSAGE)
    unsynced.append(log.read_bytes())
    inbox.expunge(1)
    log.write_bytes(unsynced[mailbox_log_has_the_save])
    assert read_all(reopen(read_only=True).account(BOB).mailbox()) == []
    account = reopen().account(BOB)
    assert account.mailbox().save(mail.plain()).uid == 2
    assert account.purge().messages == 1
    assert read_all(account.mailbox()) == [mail.plain()]


def test_expunge_retried_after_a_crash_lowers_the_count_once(open_store, monkeypatch):
    inbox = open_store().account(BOB, create=True).mailbox()
    inbox.save(MESSAGE)
    inbox.copy(1, inbox)
    once_before(monkeypatch, MailboxIndex, "write", life.crash)
    with pytest.raises(life.Crash):
        inbox.expunge(1)
    account = open_store().account(BOB)
    assert account.mailbox().expunge(1) == []
    assert account.usage().messages == 1
    assert account.purge().messages == 0
    assert read_all(account.mailbox()) == [MESSAGE]


def test_recipients_in_opposite_order_do_not_deadlock(reopen):
    def deliver(store, users):
        for _ in range(15):
            with store.receive() as intake:
                intake.write(MESSAGE)
                assert [saved.account for saved in intake.save(list(map(Target, users)))] == users

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(deliver, [reopen(), reopen()], [[BOB, CAROL], [CAROL, BOB]]))
    assert [read_all(each.mailbox()) for each in reopen().accounts()] == [[MESSAGE] * 30] * 2


def test_sweep_without_grace_spares_a_link_that_is_not_yet_committed(reopen, monkeypatch):
    inbox, sweeper = reopen().account(BOB, create=True).mailbox(), reopen(grace=0)
    listed, sweeps = threading.Event(), []

    def sweep_meanwhile():
        sweeps.append(pool.submit(sweeper.purge))
        assert listed.wait(60)
        with pytest.raises(TimeoutError):  # it must wait for us
            sweeps[0].result(0.1)

    once_before(monkeypatch, Roots, "wait_out_leases", listed.set)
    once_before(monkeypatch, batch, "commit", sweep_meanwhile)
    with ThreadPoolExecutor(1) as pool:
        inbox.save(MESSAGE)
    assert sweeps[0].result().references == 0
    assert read_all(inbox) == [MESSAGE]


def test_removing_one_users_mail_releases_only_their_references(reopen, root):
    store = reopen()
    bob, carol = (store.account(user, create=True) for user in (BOB, CAROL))
    carol.mailbox().save(MESSAGE)
    bob.mailbox().save(MESSAGE)
    bob.create_mailbox("Own").save(mail.with_attachment(mail.noise(20_000, 1)))
    bob.delete_mailbox("Own")
    bob.mailbox().expunge(None)
    purged = bob.purge()
    assert (purged.messages, purged.references, purged.attachments) == (2, 2, 1)
    assert len(disk.references(root)) == 1
    assert life.mail_files(disk.home(root)) == []
    assert read_all(carol.mailbox()) == [MESSAGE]


@pytest.mark.parametrize("grace", [0, 3600])
def test_nothing_of_expunged_mail_remains_whatever_the_grace(reopen, root, grace):
    store = reopen(grace=grace, compression=0)
    account = store.account(BOB, create=True)
    for box in (account.mailbox(), account.create_mailbox("Gone")):
        box.save(mail.with_attachment(b"telltale" * 5000, "telltale", "telltale.bin"))
        box.copy(1, account.mailbox())
        for message in box.messages():
            message.headers("subject"), message.structure()
    assert {"index.cache"} < {path.name for path in life.holding(root, b"telltale")}
    account.delete_mailbox("Gone")
    account.mailbox().expunge(None)
    assert not store.purge().problems
    assert life.holding(root, b"telltale") == []
    assert disk.attachment_files(root) == life.mail_files(root) == []
