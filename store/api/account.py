"""One user's mail."""

from collections.abc import Callable, Iterable
from datetime import datetime
from functools import cached_property, partial
from typing import Literal, NamedTuple

from store import fs, names
from store.api.mailbox import Mailbox
from store.api.recoverable import RecoverableMessage, Selector, wrap_selector
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.filters import scripts, tracking
from store.dbox.filters.scripts import Scripts
from store.dbox.filters.tracking import TrackingList
from store.dbox.mailbox import expunge_notes, manage
from store.dbox.mailbox.import_log import ImportLog
from store.dbox.read.derived_files import DerivedFiles
from store.dbox.volumes.home import ALTERNATE, PRIMARY
from store.dbox.volumes.roots import DATA
from store.errors import InvalidError
from store.results import Finding, Progress, Purged, Rebuilt, Transferred


class Usage(NamedTuple):
    """What an account holds. Every copy of a message counts."""

    messages: int
    """The number of messages in all of its mailboxes."""
    size: int
    """Their bytes as they are read, before any sharing or compression. A quota limits this."""


class Account:
    """One user's mailboxes. Store.account() gives it, and Store lists the common errors.

    The levels of a mailbox name are separated by a slash. A mailbox keeps the name that it was
    given, and is also found if that is written with other Unicode composition. Every change is
    durable when its method returns.
    """

    def __init__(self, accounts: OpenAccounts, name: str) -> None:
        self._accounts = accounts
        self.name = name
        """The address, in its canonical spelling."""

    @property
    def _account(self) -> OpenAccount:
        return self._accounts.get(self.name)

    def mailbox(self, name: str = names.INBOX) -> Mailbox:
        """Return the mailbox with this name. Raises NotFoundError if there is none."""
        with self._account.reading() as indexes:
            folder = indexes.folder(names.spelled_mailbox_name(name))
            return Mailbox(self._accounts, self.name, folder)

    def mailboxes(self) -> list[Mailbox]:
        """Return all mailboxes: INBOX first, and each before its children."""
        with self._account.reading() as indexes:
            folders = indexes.map.folders.values()
            mailboxes = [Mailbox(self._accounts, self.name, folder) for folder in folders]
        return sorted(mailboxes, key=_listing_order)

    def create_mailbox(self, name: str, *, subscribe: bool = False) -> Mailbox:
        """Create a mailbox and any parents that it lacks, and return the mailbox.

        `subscribe` also subscribes to it. Raises ConflictError if the name is taken.
        """
        folder = manage.create(self._account, names.spelled_mailbox_name(name), subscribe=subscribe)
        return Mailbox(self._accounts, self.name, folder)

    def rename_mailbox(self, old: str, new: str) -> None:
        """Rename a mailbox and its children. INBOX stays, and only its messages move.

        That is as RFC 3501 6.3.5 asks. Raises NotFoundError if there is no `old`, ConflictError if
        a new name is taken, and InvalidError if a mailbox would be moved into itself.
        """
        if names.spelled_mailbox_name(old) == names.INBOX:
            self.mailbox().move(None, self.create_mailbox(new))
        else:
            manage.rename(
                self._account, names.spelled_mailbox_name(old), names.spelled_mailbox_name(new)
            )

    def delete_mailbox(self, name: str, *, only_if_empty: bool = False) -> None:
        """Delete a mailbox, and expunge its messages. Its children stay.

        Raises NotFoundError if there is no such mailbox, and InvalidError for INBOX. With
        `only_if_empty`, raises ConflictError if it has a message.
        """
        name = names.spelled_mailbox_name(name)
        action = partial(manage.delete, self._account, name, only_if_empty=only_if_empty)
        self._accounts.roots.retry_with_reserve(action)

    def subscribe(self, name: str) -> None:
        """Subscribe to a mailbox. Raises NotFoundError if it does not exist."""
        manage.subscribe(self._account, names.spelled_mailbox_name(name), wanted=True)

    def unsubscribe(self, name: str) -> None:
        """End the subscription to this name, if there is one."""
        manage.subscribe(self._account, names.spelled_mailbox_name(name), wanted=False)

    def subscriptions(self) -> list[str]:
        """Return the subscribed names, sorted. A subscription outlives its mailbox."""
        with self._account.reading() as indexes:
            return sorted(indexes.map.subscriptions)

    def scripts(self) -> Scripts:
        """Return the account's filter scripts. Raises DamagedError if they are lost."""
        return scripts.read(self._account).scripts

    def change_scripts(self, edit: Callable[[Scripts], Scripts]) -> None:
        """Replace the filter scripts by what `edit` makes of them, all at once.

        `edit` runs under the account lock, and may raise to change nothing. Raises DamagedError if
        the scripts are lost, and InvalidError if the active one would not exist.
        """
        scripts.change(self._account, edit)

    def tracking_list(self, name: str) -> TrackingList:
        """Return one of the account's lists of keys that expire. Its name is a lower-case word."""
        return TrackingList(self._account.home, name)

    def clear_tracking_lists(self) -> None:
        """Empty all of the account's tracking lists."""
        tracking.clear_all(self._account.home)

    def derived_files(self, kind: str, version: str) -> DerivedFiles:
        """Return the account's files of one kind, which the caller makes from its messages.

        `kind` is a name in lower case. Files that were written under another `version` are dropped.
        """
        return DerivedFiles(self._account, kind, version)

    def import_log(self, source: str) -> ImportLog:
        """Return the log in which an importer notes what it has copied from a source."""
        return ImportLog(self._account, source)

    def usage(self) -> Usage:
        """Return the number and size of the account's messages. Every copy counts."""
        with self._account.reading() as indexes:
            return Usage(indexes.map.messages, indexes.map.usage)

    def verify(self) -> None:
        """Raise DamagedError if its mailboxes, subscriptions or counts may be incomplete."""
        with self._account.reading() as indexes:
            indexes.require_sound_map()

    def stamp(self) -> object:
        """Return a value that differs after any change to the account. Only compare it.

        It costs one stat(), and opens nothing.
        """
        # Every change is a transaction in the map log.
        status = fs.stat(self._map_log_path)
        if status is None:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    @cached_property
    def _map_log_path(self) -> str:
        return f"{self._account.home.map_index}.log"

    def deleted(self) -> list[RecoverableMessage]:
        """Return the expunged messages that undelete() can bring back."""
        from store.dbox.account import index_copy
        from store.dbox.recovery import undelete

        account = self._account
        with account.roots.maintenance_lock(shared=True):
            recoverable = undelete.recoverable(account, index_copy.take(account))
        return [RecoverableMessage(self._accounts, self.name, found) for found in recoverable]

    def expunged_among(self, guids: Iterable[str]) -> set[str]:
        """Return those of the GUIDs of which a copy is known to have been expunged, at any time.

        That tells a deleted message from a lost one. Another copy may still be in a mailbox.
        """
        account = self._account
        with account.roots.maintenance_lock(shared=True):
            evidence = expunge_notes.read_evidence(account)
        return {guid for guid in guids if evidence.proves(bytes.fromhex(guid))}

    def undelete(self, select: Selector | None = None, *, dry_run: bool = False) -> Transferred:
        """Bring back the expunged messages for which `select` is true, or all of them.

        Each returns to the mailbox that it left, with its flags and GUID, under a new UID. Return
        what was brought back, or with `dry_run` what would be.
        """
        from store.dbox.recovery import undelete

        account = self._account
        is_wanted = wrap_selector(self._accounts, self.name, select)
        with account.roots.maintenance_lock(shared=True):
            return undelete.undelete(account, is_wanted, dry_run)

    def purge(self, *, dry_run: bool = False, compact: bool = False, erase: bool = False) -> Purged:
        """Free the space of expunged messages, and release their attachments.

        Return what was removed, or with `dry_run` what would be. Messages that were expunged within
        `keep_deleted` stay, unless `erase` is set. `compact` also merges m.* files, and compresses
        them harder.
        """
        from store.api import maintenance

        return maintenance.purge_accounts(
            self._accounts, self.name, dry_run=dry_run, compact=compact, erase=erase
        )

    def altmove(self, before: datetime, *, reverse: bool = False) -> int:
        """Move all mail that was received by then to the alt root, or with `reverse` back.

        Return how many messages moved. Raises UnavailableError if the store has no alt root, and
        NoSpaceError if the destination is below `min_free`.
        """
        from store.dbox.maintenance import altmove_convert

        account = self._account
        latest = before.timestamp()
        tier = PRIMARY if reverse else ALTERNATE
        with account.roots.maintenance_lock():
            map_uids: set[int] = set()
            for _, rows in altmove_convert.rows_by_mailbox(account):
                map_uids.update(row.map_uid for row in rows if row.received <= latest)
            return altmove_convert.altmove(account, map_uids, tier)

    def convert(self, format: Literal["mdbox", "sdbox"]) -> int:
        """Rewrite all of the account's mail in one format, and return how many messages changed.

        UIDs and flags stay. Raises InvalidError for an unknown format, and NoSpaceError if the data
        root is below `min_free`.
        """
        from store.dbox.maintenance import altmove_convert

        if format not in ("mdbox", "sdbox"):
            raise InvalidError(f"{format!r} is neither mdbox nor sdbox")
        with self._accounts.roots.maintenance_lock():
            self._accounts.roots.require_space(DATA)
            if format == "mdbox":
                return altmove_convert.to_mdbox(self._account)
            return altmove_convert.to_sdbox(self._account)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> list[Finding]:
        """Verify this account alone, and return the findings. The rest is as for Store.check()."""
        from store.api import maintenance

        return maintenance.check(self._accounts, self.name, repair, progress)

    def rebuild(self) -> Rebuilt:
        """Make new indexes from what is left of the old ones, and from the records.

        Return what was found. A Mailbox whose UIDVALIDITY this changes must be looked up again.
        """
        from store.dbox.recovery.rebuild import rebuild

        with self._accounts.roots.maintenance_lock():
            return rebuild(self._account)

    def __repr__(self) -> str:
        return f"<Account {self.name}>"


def _listing_order(mailbox: Mailbox) -> tuple[bool, list[str]]:
    return mailbox.name != names.INBOX, mailbox.name.split("/")
