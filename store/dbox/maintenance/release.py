"""Remove the files and references that a transaction has discarded, and count what is freed."""

from dataclasses import dataclass, field
from functools import cached_property

from store import fs
from store.attachments.objects.names import is_shared
from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.transaction import Transaction
from store.dbox.maintenance.copied_homes import Copy, find_copies
from store.dbox.volumes.roots import Roots
from store.errors import UnavailableError


@dataclass
class Purged:
    """What a purge has removed, or with `dry_run` would remove."""

    messages: int = 0
    references: int = 0
    attachments: int = 0
    bytes: int = 0
    quarantined: list[str] = field(default_factory=list)
    """Files that now hold what was found in mail files but in no index."""
    problems: list[str] = field(default_factory=list)
    """What had to be left alone, and why. Everything else was purged."""
    notices: list[str] = field(default_factory=list)
    """Why shared attachments still take space."""


class Tally:
    """One run of upkeep over any number of accounts: what it may remove, and what it has."""

    def __init__(self, roots: Roots, *, erase: bool = False) -> None:
        self.result = Purged()
        self.keep_deleted = 0 if erase else roots.keep_deleted
        self._roots = roots
        self._attachments = roots.attachments.local
        self._holders: dict[tuple[int, int], int] = {}

    @cached_property
    def _copies(self) -> list[Copy]:
        return find_copies(self._roots)

    def may_release_links(self, account: OpenAccount) -> bool:
        """Whether no other home can name this account's links. If one can, the sweep decides."""
        name, identity = account.name, account.identity
        for copy in self._copies:
            if copy.account != name and copy.original in (None, identity.id):
                problem = f"{name}: its attachments stay while {copy.path} may need them"
                if problem not in self.result.problems:
                    self.result.problems.append(problem)
                return False
        return identity.entry is not None and not identity.entry.shares_links

    def count_link(self, link: str) -> None:
        """Before it is released."""
        if is_shared(link):
            self.result.references += 1
            return
        if not (status := fs.stat(f"{self._attachments.root}/{link}")):
            return
        shared = fs.same_file(status, fs.stat(self._attachments.shared_name(link)))
        inode = (status.st_dev, status.st_ino)
        self.result.references += 1
        if left := self._holders.pop(inode, status.st_nlink - shared) - 1:
            self._holders[inode] = left
        else:
            self.result.attachments += 1
            self.result.bytes += status.st_size


def collect(account: OpenAccount, tally: Tally) -> None:
    """The caller has the maintenance lock. After a crash, the next call does it all again."""
    with account.locked_and_synced() as indexes:
        paths = list(map(account.home.path, indexes.map.garbage_files))
        links = list(indexes.map.garbage_links)
    if not (paths or links):
        return
    # First, so that no record outlives its attachments. Durably, since a file that came back
    # would hold messages whose tombstones may be gone.
    fs.remove_durably(paths)
    if links and not tally.may_release_links(account):
        links = []
    for link in links:
        tally.count_link(link)
        if not is_shared(link):
            account.roots.attachments.local.release([link])
    with account.locked() as indexes:
        indexes.run(Transaction(ops.GarbageRemoved()))
    # Last, since a second release would keep a blob for good. A recount makes up for a lost one.
    try:
        if shared := list(filter(is_shared, links)):
            account.roots.attachments.shared.release(shared)
    except UnavailableError as error:
        if (
            notice := f"a later purge will release what this one could not: {error}"
        ) not in tally.result.notices:
            tally.result.notices.append(notice)
