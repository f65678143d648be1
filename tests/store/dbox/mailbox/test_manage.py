import pytest

from store import ConflictError, InvalidError, NotFoundError
from tests.support import disk, life, mail
from tests.support.life import BOB, read_all


@pytest.fixture
def account(open_store):
    return open_store(format="sdbox").account(BOB, create=True)


def names(account):
    return [box.name for box in account.mailboxes()]


@pytest.mark.parametrize("name", ["dbox-Mails", "INBOX/dbox-Mails", "Entwürfe", "x" * 300, "2"])
def test_awkward_name_holds_mail_of_its_own(account, open_store, root, name):
    account.create_mailbox(name).save(mail.plain())
    again = open_store().account(BOB)
    assert [read_all(box) for box in again.mailboxes()] == [[], [mail.plain()]]
    assert names(again) == ["INBOX", name]
    assert life.mail_files(root) == life.mail_files(disk.home(root))


@pytest.mark.parametrize("name", ["..", "../x", "/x", "a//b", "", "a\nb", "x" * 2000])
def test_unusable_name_is_refused(account, name):
    with pytest.raises(InvalidError, match="mailbox name"):
        account.create_mailbox(name)
    assert names(account) == ["INBOX"]


def test_inbox_in_any_case_is_one_mailbox_that_stays(account):
    assert account.mailbox("inbox").guid == account.mailbox().guid
    with pytest.raises(ConflictError):
        account.create_mailbox("inbox")
    with pytest.raises(InvalidError):
        account.delete_mailbox("Inbox")


def test_rename_takes_children_and_identities_along(account):
    child = account.create_mailbox("a/b")
    account.create_mailbox("ab")
    child.save(mail.plain())
    account.rename_mailbox("a", "x/y")
    assert names(account) == ["INBOX", "ab", "x", "x/y", "x/y/b"]
    moved = account.mailbox("x/y/b")
    assert (moved.guid, moved.uidvalidity) == (child.guid, child.uidvalidity)
    assert read_all(child) == [mail.plain()]


def test_rename_of_inbox_moves_its_mail_and_leaves_its_children(account):
    account.create_mailbox("INBOX/child")
    account.mailbox().save(mail.plain())
    account.rename_mailbox("inbox", "Old")
    assert names(account) == ["INBOX", "INBOX/child", "Old"]
    assert [read_all(box) for box in account.mailboxes()] == [[], [], [mail.plain()]]


def test_rename_of_a_mere_level_does_not_merge_it_into_a_mailbox(account):
    account.create_mailbox("a/child")
    account.delete_mailbox("a")
    with pytest.raises(ConflictError):
        account.rename_mailbox("a", "INBOX")
    account.rename_mailbox("a", "b")
    assert names(account) == ["INBOX", "b/child"]


def test_mailbox_made_again_is_another_one_but_still_subscribed(account):
    old = account.create_mailbox("a")
    account.subscribe("a")
    account.delete_mailbox("a")
    new = account.create_mailbox("a")
    assert new.uidvalidity > old.uidvalidity
    assert new.guid != old.guid
    assert account.subscriptions() == ["a"]
    with pytest.raises(NotFoundError):
        old.save(mail.plain())


def test_status_opens_no_mailbox(open_store):
    with open_store() as store:
        account = store.account(BOB, create=True)
        for box in (account.mailbox(), account.create_mailbox("a")):
            for flags in ([], ["\\Seen"], ["\\Seen", "\\Deleted"], []):
                box.save(mail.plain(), flags=flags)
            box.expunge(4)
    with life.opened_paths() as paths:
        found = [box.status() for box in open_store().account(BOB).mailboxes()]
    assert [status[2:] for status in found] == [(5, 3, 1, 1, 3 * len(mail.plain()))] * 2
    assert "map.index.log" in [path.name for path in paths]
    assert [path for path in paths if "mailboxes" in path.parts] == []
