"""Upkeep of this store's part in a shared attachment store. It needs the extra `s3`."""

from collections.abc import Iterator
from functools import partial

from store.attachments.objects import collect, recount
from store.attachments.objects.names import Member, is_shared
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.maintenance import orphan_links
from store.dbox.maintenance.release import Purged
from store.dbox.recovery import reattach
from store.dbox.recovery.finding import Finding
from store.errors import ConflictError, DamagedError, NotFoundError, UnavailableError

_MOST_NAMED = 20
_COMMANDS = {"recount": "lmtp-deliver attachments recount", "purge": "lmtp-deliver purge"}


class Sharing:
    def __init__(self, accounts: OpenAccounts) -> None:
        self._accounts = accounts
        self._roots = accounts.roots
        self._node = accounts.roots.attachments.shared.node

    def _links(self, *, settled: bool = True) -> Iterator[str]:
        return filter(is_shared, orphan_links.all_links(self._roots, self._accounts.all, settled))

    def require_ledger(self) -> object:
        return self._node.database

    def verify(self) -> None:
        if not self._roots.read_only:
            self._node.attach()
        else:
            self._node.marker()
            self._node.database.session(lambda connection: connection.execute("SELECT"))
            if objection := self._node.objection(self._node.entry(self._node.id.hex())):
                raise UnavailableError(objection)

    def _has_joined(self) -> bool:
        """A crash may have left its entry in the bucket, and no marker here."""
        return bool(self._node.membership) or self._node.entry(self._node.id.hex()) is not None

    def adopt(self) -> None:
        if self._has_joined():
            self._node.attach(adopt=True)
            with self._roots.maintenance():
                self.recount()

    def members(self) -> list[Member]:
        return collect.members(self._node)[1] if self._node.membership else []

    def recount(self) -> int:
        """With the maintenance lock, as for all below. Takes in users that have moved here."""
        self._node.state()  # while the ledger is away, nothing is taken in
        moved = reattach.adopt_moved_homes(self._roots)
        miscounted = recount.recount(self._node, self._links, on_request=True)
        reattach.mark_counted(self._roots, moved)
        return miscounted

    def retire(self, name: str) -> None:
        is_this = name == self._node.id.hex() and self._node.membership
        if is_this and self._roots.options.bucket:
            raise ConflictError(f"new attachments still go to the bucket; {recount.HOW_TO_LEAVE}")
        if is_this:
            recount.leave(self._node, self._links)
        elif name in (member.id for member in self.members()):
            recount.retire(self._node, bytes.fromhex(name))
        else:
            raise NotFoundError(f"there is no node {name}; see 'lmtp-deliver attachments nodes'")

    def purge(self, result: Purged, *, everyone: bool) -> None:
        """Only a purge for everyone sees all references, and can drop those that were left."""
        try:
            if not self._has_joined():
                return
            if everyone and (wrong := recount.recount(self._node, self._links, on_request=False)):
                result.notices.append(f"the ledger had miscounted {wrong} of the attachments")
            grace = self._roots.options.grace
            for size in collect.collect(self._node, grace, thoroughly=everyone):
                result.attachments += 1
                result.bytes += size
            result.notices += self._notices(self.members())
        except (UnavailableError, DamagedError) as error:
            result.problems.append(f"shared attachments were not collected: {error}")

    def _notices(self, members: list[Member]) -> Iterator[str]:
        for each in members:
            if each.needs:
                command = _COMMANDS[each.needs]
                yield f"no shared attachment is collected until '{command}' has succeeded on {each}"
        some, count = self._node.look(lambda x: x.kept(_MOST_NAMED) if x.state() else ([], 0))
        for blob in some:
            yield f"{blob.key} is kept for good: its count has reached zero with a sum left over"
        if count > len(some):
            yield f"{count - len(some)} more are kept for good"

    def check(self, repair: bool) -> Iterator[Finding]:
        try:
            if problem := self._miscount():
                if repair:
                    recount.recount(self._node, self._links, on_request=True)
                advice = "" if repair else f"; run '{_COMMANDS['recount']}'"
                yield Finding("ledger", problem + advice, repaired=repair)
            yield from map(partial(Finding, "notice"), self._notices(self.members()))
        except (UnavailableError, DamagedError) as error:
            yield Finding("ledger", f"the ledger was not checked: {error}")

    def _miscount(self) -> str | None:
        if any(each.is_this and each.needs == "recount" for each in self.members()):
            return "the ledger has been lost or restored, or does not know this node's references"
        count = recount.lacking(self._node, self._links(settled=False))
        return f"the ledger lacks references to {count} of the attachments" if count else None
