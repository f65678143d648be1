"""A copy of an account, or a link to it, never changes or releases anything of the original's."""

import shutil
from contextlib import suppress

import pytest

from store import Options, Store, StoreError, UnavailableError
from tests.support.saving import BOB, CAROL
from tests.support.site import Site, complaint, copy, problems_of, readable

ROBERT = "robert@example.org"
WAYS = {
    "cp -a": copy,
    "cp -al": lambda source, target: copy(source, target, "-al"),
    "ln -s": lambda source, target: target.symlink_to(source),
}
each_way = pytest.mark.parametrize("duplicate", WAYS.values(), ids=WAYS)


@each_way
def test_copy_of_a_home_is_removed_with_its_mail(site, cli, duplicate, tmp_path):
    mail = sorted(site.fill(5))
    twin = site.home("bob.restored@example.org")
    duplicate(site.home(), twin)
    done = cli.run("user", "remove", "bob.restored@example.org", "--delete-mail")
    assert b"internal error" not in done.stderr
    site.nightly()
    assert site.stored() == mail
    with suppress(FileNotFoundError):
        twin.rename(tmp_path / "out of the store")
    assert site.nightly() == {}
    assert site.stored() == mail


def test_original_expunges_all_that_a_copy_of_its_home_names(site, cli, tmp_path):
    mail = sorted(site.fill(5))
    copy(site.home(), site.home(ROBERT))
    with site.open() as store:
        store.account(BOB).mailbox().expunge(None)
    assert "robert" in complaint(cli, "check")
    complaint(cli, "purge")
    cli.run("purge", BOB)
    assert site.stored(ROBERT) == mail
    site.home(ROBERT).rename(tmp_path / "out of the store")
    assert site.nightly() == {}
    with site.open() as store:
        assert store.stats().attachments == 0


@each_way
def test_mail_arrives_for_the_name_of_a_copy(site, duplicate):
    mail = sorted(site.fill(2))
    duplicate(site.home(), site.home(ROBERT))
    assert isinstance(site.offer(site.new_message(), ROBERT), UnavailableError)
    assert site.stored() == mail


@each_way
def test_home_is_replaced_by_another_accounts(site, duplicate, tmp_path):
    bobs, carols = site.fill(2), site.fill(2, CAROL)
    assert site.nightly() == {}
    saved = sorted(carols)
    carols += site.fill(1, CAROL)
    original = site.home(CAROL).rename(tmp_path / "original")
    duplicate(site.home(), site.home(CAROL))
    assert isinstance(site.offer(site.new_message(), CAROL), UnavailableError)
    with site.open() as store, pytest.raises(UnavailableError):
        store.account(CAROL, create=True)  # a login, which would show her Bob's mail
    assert site.nightly().keys() == {"check", "purge", "backup"}
    assert problems_of(site.check, repair=True)
    assert site.backed_up(CAROL) == saved
    site.home(CAROL).rename(tmp_path / "out of the store")
    original.rename(site.home(CAROL))
    assert (site.stored(), site.stored(CAROL)) == (sorted(bobs), sorted(carols))
    assert site.nightly() == {}


def test_home_is_renamed_with_mv(site):
    mail = sorted(site.fill(3))
    site.home().rename(site.home(ROBERT))
    assert isinstance(site.offer(site.new_message()), UnavailableError)
    assert site.nightly().keys() == {"check", "purge", "backup"}
    site.home(ROBERT).rename(site.home())
    assert site.stored() == mail
    assert site.nightly() == {}


def empty_and_purge(root):
    with suppress(StoreError), Store(root) as store:
        store.account(BOB).mailbox().expunge(None)
    with suppress(StoreError), Store(root, Options(grace=0)) as store:
        store.purge(compact=True)


def test_copy_of_the_store_with_hard_links_is_emptied(site, tmp_path):
    mail = sorted(site.fill(3))
    empty_and_purge(copy(site.root, tmp_path / "copy", "-al"))
    assert site.stored() == mail
    assert site.nightly() == {}


def test_copy_of_the_store_whose_domain_is_a_link_is_emptied(site, tmp_path):
    mail = sorted(site.fill(3))
    domain = site.home().parent
    shutil.move(domain, tmp_path / "volume")
    domain.symlink_to(tmp_path / "volume")
    empty_and_purge(copy(site.root, tmp_path / "copy"))
    assert site.stored() == mail
    assert site.nightly() == {}


def test_copy_of_the_store_that_shares_nothing_is_emptied(site, tmp_path):
    mail = sorted(site.fill(3))
    empty_and_purge(copy(site.root, tmp_path / "copy"))
    assert site.stored() == mail
    assert readable(tmp_path / "copy", BOB) == []


def test_sdbox_mailbox_is_replaced_by_a_link_to_another_accounts(tmp_path):
    site = Site(tmp_path, apart=["index"], format="sdbox")
    bobs, carols = site.fill(1), site.fill(1, CAROL)
    inbox = site.home() / "mailboxes/INBOX"
    original = inbox.rename(tmp_path / "original")
    inbox.symlink_to(site.home(CAROL) / "mailboxes/INBOX")
    late = site.new_message()
    if not isinstance(site.offer(late), Exception):
        bobs.append(late)
    inbox.unlink()
    original.rename(inbox)
    assert (site.stored(), site.stored(CAROL)) == (sorted(bobs), carols)
    assert site.nightly() == {}


def test_home_is_copied_into_a_directory_beside_it(site):
    sent = sorted(site.fill(2))
    (site.home().parent / "old").mkdir()
    nested = copy(site.home(), site.home().parent / "old/bob")
    with site.open() as store:
        store.account(BOB).mailbox().expunge("1:*")
    for _ in range(2):
        assert str(nested) in site.nightly()["check"][0]
    nested.rename(site.home(ROBERT))
    assert site.stored(ROBERT) == sent


def test_advice_about_a_copy_says_what_moving_it_out_costs(site):
    site.fill(1)
    copy(site.home(), site.home(ROBERT))
    [advice] = site.check()
    assert "export" in advice
    assert "purge then frees the attachments" in advice


def test_home_is_renamed_with_mv_and_then_everyone_is_restored(site):
    site.fill(1, CAROL)
    mail = site.fill(1)
    assert site.nightly() == {}
    mail += site.fill(2)
    site.home().rename(site.home(ROBERT))
    assert site.restore(None)
    with site.open() as store:
        store.rename_account(BOB, ROBERT)
    assert site.nightly() == {}
    assert site.stored(ROBERT) == sorted(mail)


def test_other_directories_in_a_home_are_not_taken_for_copies(site):
    site.fill(1)
    for name in ("mdbox/storage", "mdbox/mailboxes", "Maildir/cur"):
        (site.home() / name).mkdir(parents=True)
    (site.home() / "mdbox/storage/dovecot.map.index.log").touch()
    assert site.nightly() == {}


def test_link_that_leads_nowhere_does_not_hide_a_nested_copy(site):
    site.fill(1)
    (old := site.home().parent / "old").mkdir()
    (old / "a loop").symlink_to("a loop")
    nested = copy(site.home(), old / "bob")
    assert str(nested) in site.check()[0]
