"""A store: all accounts under one root, and the attachments that they share."""

from collections.abc import Callable, Iterable
from typing import Self

from store import names
from store.api import backups, maintenance
from store.api.account import Account
from store.api.intake import Intake
from store.api.maintenance import Moved, Progress
from store.api.recoverable import Selector
from store.attachments.objects.names import Member
from store.dbox.account.create import create_account
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.maintenance import stats
from store.dbox.maintenance.release import Purged
from store.dbox.maintenance.rename_account import rename
from store.dbox.maintenance.stats import Stats
from store.dbox.maintenance.upgrade import upgrade, upgrade_if_possible
from store.dbox.recovery import reattach
from store.dbox.recovery.copy_account import Transferred
from store.dbox.recovery.finding import Finding
from store.dbox.recovery.give_up import GivenUp, give_up
from store.dbox.recovery.health import require_usable
from store.dbox.recovery.restore import RestoreRequest
from store.dbox.volumes.init_roots import Marking
from store.dbox.volumes.roots import ATTACHMENTS, DATA, INDEX, Roots
from store.errors import NotFoundError
from store.fs import PathName, absolute_path
from store.mime.splitter import SplitRule
from store.options import Options


class Store:
    """Safe between threads, and beside other processes. After a fork, open it again."""

    def __init__(
        self,
        root: PathName,
        options: Options | None = None,
        *,
        create: bool = True,
        read_only: bool = False,
    ) -> None:
        self._roots = Roots(root, options or Options(), create, read_only)
        self._accounts = OpenAccounts(self._roots)
        if not read_only:
            upgrade_if_possible(self._roots)

    @staticmethod
    def replace_lost_root(root: PathName, role: str, options: Options | None = None) -> None:
        """Mark the data, attachments, index or alt root again, as it is, even if that is empty."""
        Marking(absolute_path(root), options or Options(), create=True).replace_lost(role)
        with Store(root, options) as store:
            reattach.accept_lost_root(store._roots, role)

    @property
    def is_backup(self) -> bool:
        """Whether this store was made by backup()."""
        return self._roots.backup_of is not None

    @property
    def roots(self) -> dict[str, str]:
        """The absolute path of each root: data, attachments, and perhaps index and alt."""
        return dict(self._roots.paths)

    def verify(self) -> None:
        """Raise UnavailableError unless every volume is mounted and belongs to this store."""
        self._roots.verify_all(reading=self._roots.read_only)
        if self._roots.options.bucket:
            maintenance.sharing(self._accounts).require_ledger()

    def verify_bucket(self) -> None:
        """Raise UnavailableError unless S3 and the ledger can be used, if they take new mail.

        A store that may write joins the bucket, as its first large part would.
        """
        if self._roots.options.bucket:
            maintenance.sharing(self._accounts).verify()

    def require_space(self) -> None:
        """Raise NoSpaceError if a volume that takes new mail is below `min_free`."""
        self._roots.require_space(DATA, INDEX, ATTACHMENTS)

    def account_problems(self, time_limit: float | None = None) -> list[str]:
        """Name the known accounts that are missing in whole or in part. It reads no mail.

        After `time_limit` seconds it stops, having looked at a random share of them.
        """
        return maintenance.account_problems(self._roots, time_limit)

    def account(self, address: str, *, create: bool = False) -> Account:
        """With `create`, as for a login: make it if it is new, and raise unless it can be used."""
        account = self._accounts.get(name := names.account_name(address))
        if create:
            create_account(account)
            require_usable(account)
        elif not account.exists():
            raise NotFoundError(f"there is no account {name} in {self._roots.data}")
        return Account(self._accounts, name)

    def rename_account(
        self, old: str, new: str, meanwhile: Callable[[], object] = lambda: None
    ) -> None:
        """Move an account to another name, with its UIDs. If it is stopped, call it again.

        `meanwhile` is called while mail for both names is deferred, to change a user directory.
        """
        old, new = names.account_name(old), names.account_name(new)
        with self._roots.maintenance():
            rename(self._roots, old, new, meanwhile)
        self._accounts.get(old).forget()

    def give_up(self, address: str) -> GivenUp:
        """Accept that whatever is missing of an account is lost for good. The rest stays."""
        name = names.account_name(address)
        with self._roots.maintenance():
            self._accounts.get(name).forget()
            return give_up(self._roots, name)

    def accounts(self) -> list[Account]:
        """All accounts, those that are missing too."""
        return [Account(self._accounts, account.name) for account in self._accounts.all()]

    def receive(self, rule: SplitRule | None = None) -> Intake:
        """Begin a message. The rule, if any, says which of its parts leave the record."""
        return Intake(self._accounts, rule)

    def stats(self) -> Stats:
        return stats.measure(self._roots, self._accounts.all())

    def purge(self, *, dry_run: bool = False, compact: bool = False, erase: bool = False) -> Purged:
        """Purge every account, then collect the attachments that no record names."""
        return maintenance.purge_accounts(self._accounts, None, dry_run, compact, erase)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> list[Finding]:
        """Verify everything. All is sound if no finding `is_damage`.

        Without `repair` nothing is changed. `progress` gets the messages done, and their total.
        """
        return maintenance.check(self._accounts, None, repair, progress)

    def backup(
        self,
        directory: PathName,
        *,
        progress: Progress | None = None,
        create: bool = True,
        verify: bool = False,
        give_up: Iterable[str] = (),
    ) -> Transferred:
        """Make the directory a store with the same mail, or bring an earlier backup up to date.

        `verify` reads back all that the backup holds, and not just a share. For the accounts in
        `give_up`, all that the store lacks counts as expunged.
        """
        accounts = set(map(names.account_name, give_up))
        return backups.back_up(self._accounts, directory, progress, create, verify, accounts)

    def restore(
        self,
        address: str | None,
        directory: PathName,
        mailbox: str | None = None,
        *,
        progress: Progress | None = None,
        select: Selector | None = None,
        deleted: bool = False,
        dry_run: bool = False,
    ) -> Transferred:
        """Add the messages of a backup that an account lacks, or with None that any account does.

        `select` is asked about each. `deleted` includes those that the backup keeps as deleted.
        """
        account = None if address is None else names.account_name(address)
        only = None if mailbox is None else names.mailbox_name(mailbox)
        wish = RestoreRequest(only, None, deleted, dry_run)
        return backups.restore(self._accounts, account, directory, wish, select, progress)

    def adopt(self) -> None:
        """Take over the other roots from this store's earlier path, and homes from other stores."""
        self._roots.adopt()
        upgrade(self._roots)
        with self._roots.maintenance():
            reattach.take_ownership(self._roots)
            if not self._roots.attachments.is_member:  # or the recount takes them in
                reattach.mark_counted(self._roots, reattach.adopt_moved_homes(self._roots))
        if self._roots.attachments.bucket:
            maintenance.sharing(self._accounts).adopt()

    def move_attachments(self, *, progress: Progress | None = None) -> Moved:
        """Move all attachments to where `attachments_root` says. If stopped, run it again."""
        return maintenance.move_attachments(self._accounts, progress)

    def recount(self) -> int:
        """Set this node's counts in the ledger from its records. Return how many were wrong."""
        with self._roots.maintenance():
            return maintenance.sharing(self._accounts).recount()

    def nodes(self) -> list[Member]:
        """The stores that share this one's bucket."""
        return maintenance.sharing(self._accounts).members()

    def retire(self, node: str) -> None:
        """Drop a node that is gone for good, with its references; or this one, if it has none."""
        with self._roots.maintenance():
            maintenance.sharing(self._accounts).retire(node)

    def close(self) -> None:
        """Commit what is weak. Leaving this out loses nothing."""
        self._accounts.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
