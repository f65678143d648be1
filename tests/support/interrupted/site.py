"""A store and its backup on the simulated disk, as users and the nightly jobs see them."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from store import Options, Store, Target, fs
from tests.support import model

ROOT, BACKUP, INDEXES, ALT = "/mail/store", "/mail/backup", "/fast/index", "/slow/alt"
DAY = 24 * 3600


class Held(NamedTuple):
    """One copy of a message."""

    account: str
    mailbox: str
    content: bytes
    flags: frozenset


class IncompleteError(Exception):
    """A command has ended with problems, so it would exit 1."""


def require_complete(result):
    if result.problems:
        raise IncompleteError(result.problems)
    return result


class Site:
    def __init__(self, kernel, random, format, is_spread):
        """A store that is spread has its indexes and its attachments on other volumes."""
        self.kernel = kernel
        self.random = random
        self.options = Options(
            format=format,
            alt_root=ALT,
            index_root=INDEXES if is_spread else None,
            attachments_root="/big/attachments" if is_spread else None,
            lock_timeout=0,
            min_free=0,
            keep_deleted=14 * DAY,
            **model.SMALL,
        )
        self.uids = {}
        """The message that each UID has named for a client, by mailbox GUID and UIDVALIDITY."""

    def configure(self, **changes):
        self.options = replace(self.options, **changes)

    def open(self, *, read_only=False):
        return Store(ROOT, self.options, read_only=read_only)

    def start(self, disk):
        """Go on as a new process on this disk."""
        self.kernel.disk = disk
        fs._sealed_in_memory.clear()

    def cut_power(self):
        self.start(self.kernel.disk.cut(self.random))

    @contextmanager
    def aside(self):
        """Try something on a copy of the disk."""
        disk = self.kernel.disk
        self.kernel.disk = disk.killed()
        try:
            yield
        finally:
            self.kernel.disk = disk

    def homes(self, account):
        """The account's directory on each root where it has one."""
        local, _, domain = account.partition("@")
        paths = (f"{root}/users/{domain}/{local}" for root in (ROOT, INDEXES, ALT))
        return list(filter(fs.exists, paths))

    def deliver(self, account, content, mailbox="INBOX", flags=()):
        with self.open().receive() as intake:
            intake.write(content)
            [result] = intake.save([Target(account, mailbox, flags=flags)])
        if isinstance(result, Exception):
            raise result
        return Held(account, mailbox, content, frozenset(flags))

    def back_up(self, **how):
        return self.open(read_only=True).backup(BACKUP, **how)

    def mail(self, root=ROOT):
        """Read every message of every account."""
        return Counter(
            Held(account.name, box.name, message.read(), message.flags)
            for account in Store(root, read_only=True).accounts()
            for box in account.mailboxes()
            for message in box.messages()
        )

    def deleted_mail(self, root=ROOT):
        return Counter(
            Held(account.name, message.mailbox, message.read(), message.flags)
            for account in Store(root, read_only=True).accounts()
            for message in account.deleted()
        )

    def uids_now(self):
        """Like `uids`. It fails if one of those names another message now, or could later."""
        found = {}
        for account in self.open(read_only=True).accounts():
            for box in account.mailboxes():
                key = (account.name, box.guid, box.uidvalidity)
                found[key] = {message.uid: message.guid for message in box.messages()}
                for uid, guid in self.uids.get(key, {}).items():
                    assert found[key].get(uid, guid) == guid, "a UID is reused"
                    assert uid < box.status().uidnext, "a UID would be reused"
        return found

    def alarms(self, root=ROOT):
        """What `check` and /health report."""
        store = Store(root, read_only=True)
        return [str(each) for each in store.check() if each.is_damage] + store.account_problems()

    def night(self):
        """Back up and purge, and return their problems. The purge runs even if the backup fails."""
        return self.back_up().problems + self.open().purge().problems
