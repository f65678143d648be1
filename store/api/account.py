"""One user's mail."""

from datetime import datetime
from functools import cached_property, partial
from typing import Literal, NamedTuple

from store import fs, names
from store.api import maintenance
from store.api.mailbox import Mailbox
from store.api.maintenance import Progress
from store.api.recoverable import RecoverableMessage, Selector, selecting
from store.dbox.account import index_copy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.mailbox import manage
from store.dbox.maintenance import altmove_convert
from store.dbox.maintenance.release import Purged
from store.dbox.recovery import undelete
from store.dbox.recovery.copy_account import Transferred
from store.dbox.recovery.finding import Finding
from store.dbox.recovery.rebuild import Rebuilt, rebuild
from store.dbox.volumes.home import ALTERNATE, PRIMARY
from store.dbox.volumes.roots import DATA
from store.errors import InvalidError


class Usage(NamedTuple):
    messages: int
    size: int


class Account:
    def __init__(self, accounts: OpenAccounts, name: str) -> None:
        self._accounts = accounts
        self.name = name

    @property
    def _account(self) -> OpenAccount:
        return self._accounts.get(self.name)

    def mailbox(self, name: str = names.INBOX) -> Mailbox:
        account = self._account
        with account.reading() as indexes:
            return Mailbox(self._accounts, self.name, indexes.folder(names.mailbox_name(name)))

    def mailboxes(self) -> list[Mailbox]:
        """INBOX first, and each before its children."""
        with self._account.reading() as indexes:
            boxes = [
                Mailbox(self._accounts, self.name, each) for each in indexes.map.folders.values()
            ]
        return sorted(boxes, key=lambda box: (box.name != names.INBOX, box.name.split("/")))

    def create_mailbox(self, name: str) -> Mailbox:
        """Missing parents are created too."""
        folder = manage.create(self._account, names.mailbox_name(name))
        return Mailbox(self._accounts, self.name, folder)

    def rename_mailbox(self, old: str, new: str) -> None:
        """Children follow. INBOX stays, and only its messages move (RFC 3501 6.3.5)."""
        if names.mailbox_name(old) == names.INBOX:
            self.mailbox().move(None, self.create_mailbox(new))
        else:
            manage.rename(self._account, names.mailbox_name(old), names.mailbox_name(new))

    def delete_mailbox(self, name: str) -> None:
        """Its messages are expunged. Its children stay."""
        action = partial(manage.delete, self._account, names.mailbox_name(name))
        self._accounts.roots.even_when_full(action)

    def subscribe(self, name: str) -> None:
        manage.subscribe(self._account, names.mailbox_name(name), True)

    def unsubscribe(self, name: str) -> None:
        manage.subscribe(self._account, names.mailbox_name(name), False)

    def subscriptions(self) -> list[str]:
        with self._account.reading() as indexes:
            return sorted(indexes.map.subscriptions)

    def usage(self) -> Usage:
        """Every copy of a message counts."""
        with self._account.reading() as indexes:
            return Usage(indexes.map.messages, indexes.map.usage)

    def verify(self) -> None:
        """Raise DamagedError if its mailboxes, subscriptions or counts may be incomplete."""
        with self._account.reading() as indexes:
            if indexes.map.log.damage:
                raise self._account.home.damaged(indexes.map.log.damage)

    def stamp(self) -> object:
        """It differs after any change to the account. It costs one stat(), and opens nothing."""
        status = fs.stat(self._log)
        return status and (status.st_ino, status.st_size, status.st_mtime_ns)

    @cached_property
    def _log(self) -> str:
        return f"{self._account.home.map_index}.log"

    def deleted(self) -> list[RecoverableMessage]:
        """The expunged messages that undelete() can bring back."""
        account = self._account
        with account.roots.maintenance(shared=True):
            found = undelete.recoverable(account, index_copy.take(account))
        return [RecoverableMessage(self._accounts, self.name, each) for each in found]

    def undelete(self, select: Selector | None = None, *, dry_run: bool = False) -> Transferred:
        """Bring back the expunged messages for which `select` is true, or all of them.

        Each returns to the mailbox that it left, with its flags and GUID, under a new UID.
        """
        account = self._account
        with account.roots.maintenance(shared=True):
            return undelete.undelete(account, selecting(self._accounts, self.name, select), dry_run)

    def purge(self, *, dry_run: bool = False, compact: bool = False, erase: bool = False) -> Purged:
        """Free the space of expunged messages, and release their attachments.

        Those expunged within `keep_deleted` stay, unless `erase` is set.
        """
        return maintenance.purge_accounts(self._accounts, self.name, dry_run, compact, erase)

    def altmove(self, before: datetime, *, reverse: bool = False) -> int:
        """Move all that was received by then to the alt root, or back. Return how many moved."""
        account, limit = self._account, before.timestamp()
        with account.roots.maintenance():
            rows = (row for _, rows in altmove_convert.rows_by_mailbox(account) for row in rows)
            map_uids = {row.map_uid for row in rows if row.received <= limit}
            return altmove_convert.altmove(account, map_uids, PRIMARY if reverse else ALTERNATE)

    def convert(self, format: Literal["mdbox", "sdbox"]) -> int:
        """Rewrite all its mail in one format. UIDs and flags stay. Return how many changed."""
        if format not in ("mdbox", "sdbox"):
            raise InvalidError(f"{format!r} is neither mdbox nor sdbox")
        with self._accounts.roots.maintenance():
            self._accounts.roots.require_space(DATA)
            return (altmove_convert.to_mdbox if format == "mdbox" else altmove_convert.to_sdbox)(
                self._account
            )

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> list[Finding]:
        """As Store.check(), for this account alone."""
        return maintenance.check(self._accounts, self.name, repair, progress)

    def rebuild(self) -> Rebuilt:
        """Make new indexes from what is left of the old ones, and from the records."""
        with self._accounts.roots.maintenance():
            return rebuild(self._account)

    def __repr__(self) -> str:
        return f"<Account {self.name}>"
