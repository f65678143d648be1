"""Bring an account in a backup up to date. The caller has the maintenance locks of both stores.

A backup is a store like any other, and is changed by ordinary transactions.

1. Refuse the account if it has gone backwards, or is another one, and lacks what the backup has.
2. Expunge what the store has evidently expunged, and purge what has been kept for long enough.
   This comes before any copying, so that a full backup volume can recover by itself.
3. If asked to, read everything back, and mend it from the store.
4. Mirror the rest. A message that the store lacks without evidence stays, and is reported.
"""

from collections.abc import Callable
from typing import NamedTuple

from store.dbox.account import index_copy
from store.dbox.account.create import create_account
from store.dbox.account.index_copy import IndexCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.transaction import Transaction
from store.dbox.mailbox import expunge, expunge_notes
from store.dbox.maintenance import purge
from store.dbox.maintenance.release import Tally
from store.dbox.recovery import lineage, mend_backup, mirror, undelete
from store.dbox.recovery.copy_account import Transfer, Transferred
from store.dbox.recovery.repair import Repair
from store.dbox.recovery.salvage import has_no_guid
from store.errors import ConflictError, DamagedError, StoreError, UnavailableError


class Run(NamedTuple):
    """What all accounts of one run have in common."""

    result: Transferred
    advance: Callable[[int], None]
    tally: Tally
    repair: Repair
    writable_source: Callable[[str], OpenAccount]


class AccountBackup:
    def __init__(self, source: OpenAccount, to: OpenAccount, run: Run) -> None:
        self._source = source
        self._to = to
        self._run = run
        self._account = source.home.account

    def update(self, *, verify: bool, give_up: bool) -> None:
        """With `give_up`, all that the store lacks counts as expunged."""
        live = index_copy.take(self._source)
        self._source.identity.require_own()
        inbox = next(each.folder for each in live.mailboxes if each.folder.name == "INBOX")
        self._restart_if_missing(give_up)
        create_account(self._to, replica_of=inbox, source=self._source.identity.id)
        unreadable: set[bytes] = set()
        if verify or not _can_be_read(self._to):
            unreadable = mend_backup.repair_in_place(self._to, self._run.repair)
            self._verify_deleted()
        held = index_copy.take(self._to)
        lacking = held.guids() - live.guids()
        unexplained = set() if give_up else lacking - self._expunged(lacking, live, held)
        self._require_descent(live, held, len(unexplained))
        expunge_from_backup(self._to, held, lacking - unexplained)
        transfer = Transfer(self._source, live.rows, self._to, self._run.result, self._run.advance)
        self._free_and_mend(unreadable - (lacking - unexplained), live, transfer)
        mirror.mirror(live, index_copy.take(self._to), self._to, transfer)
        self._finish()
        if unexplained:
            raise ConflictError(self._keeps(len(unexplained)))

    def _restart_if_missing(self, give_up: bool) -> None:
        """Start the account again if its home has gone from the backup, and that is accepted."""
        home = self._to.home
        if not home.roots.registry.knows(self._account) or home.has_files():
            return
        if not give_up:
            raise UnavailableError(
                f"{self._account}: {home.data} is missing from the backup; put it back, or "
                f"copy the account afresh with 'lmtp-deliver backup --give-up {self._account}'"
            )
        home.roots.registry.remove(self._account)
        self._to.forget()

    def _expunged(self, lacking: set[bytes], live: IndexCopy, held: IndexCopy) -> set[bytes]:
        """Those of the lacking messages for whose expunge there is evidence."""
        if not lacking:
            return set()
        evidence = expunge_notes.read_evidence(self._source)
        proved = set(filter(evidence.proves, lacking))
        entry = self._to.identity.entry
        if entry and not entry.source and not self._source.identity.loss:
            last_uidvalidity = self._source.home.last_uidvalidity()
            assumed = (lacking - proved) & _expunged_under_version_1(live, held, last_uidvalidity)
            if assumed:
                self._run.result.notices.append(
                    f"{self._account}: {len(assumed)} of its messages left the store before the "
                    "upgrade, and are kept as deleted"
                )
            proved |= assumed
        return proved - _perhaps_lost(live, held)

    def _verify_deleted(self) -> None:
        """The store no longer has these messages, so their damage can only be named."""
        damaged = undelete.count_unreadable(self._to, index_copy.take(self._to))
        if damaged:
            self._run.result.notices.append(
                f"{self._account}: {damaged} of the messages that are kept as deleted are damaged"
            )

    def _require_descent(self, live: IndexCopy, held: IndexCopy, unexplained: int) -> None:
        """Raise unless the account is the one that was backed up, in a later state."""
        if backwards := lineage.gone_backwards(live, held):
            state = "has gone back to an earlier state"
            try:
                lineage.disown_uids(
                    self._run.writable_source(self._account), backwards, unexplained
                )
            except (StoreError, OSError) as error:
                state += f", and could not be given a new UIDVALIDITY ({error})"
            raise ConflictError(self._refusal(state, unexplained))
        if not unexplained:
            return
        if used := _mailbox_in_use(held, live):
            raise ConflictError(
                f"{self._account} {used} has taken mail of its own in {self._to.roots.data}; "
                "restore that mail to the store, or back up to another directory"
            )
        entry = self._to.identity.entry
        if entry and (entry.source or entry.id) != self._source.identity.id:
            raise ConflictError(self._refusal("is not the account that it was", unexplained))
        if self._source.identity.loss:
            raise ConflictError(self._refusal("has gone back to an earlier state", unexplained))

    def _refusal(self, state: str, unexplained: int) -> str:
        refusal = f"{self._account} {state}, so it was not backed up"
        if not unexplained:
            return f"{refusal}; it lacks no mail, so the next run will go on"
        return f"{refusal}. {how_to_restore(self._to, unexplained)}"

    def _keeps(self, unexplained: int) -> str:
        problem = f"{self._account} lacks mail that was never expunged"
        return f"{problem}. {how_to_restore(self._to, unexplained)}"

    def _free_and_mend(self, unreadable: set[bytes], live: IndexCopy, transfer: Transfer) -> None:
        if not unreadable:
            purge.purge(self._to, self._run.tally)
            return
        # What the purge cannot do beside the damage, it does after the mending.
        purge.purge(self._to, Tally(self._to.roots))
        mended = mend_backup.copy_again(unreadable, live, self._to, transfer)
        purge.purge(self._to, self._run.tally)
        result = self._run.result
        if mended:
            result.notices.append(f"{self._account}: mended {len(mended)} of its messages")
        if left := len(unreadable - mended):
            problem = (
                f"{left} of its messages are damaged in the backup, and not sound in the store"
            )
            result.problems.append(f"{self._account}: {problem}")

    def _finish(self) -> None:
        with self._to.locked() as indexes:
            if indexes.entry.current.source != self._source.identity.id:
                indexes.entry.update(source=self._source.identity.id)
            indexes.resolve()


def how_to_restore(backup: OpenAccount, count: int) -> str:
    account = backup.home.account
    return (
        f"The backup keeps {count} of its messages that the store lacks; to bring them back, "
        f"run 'lmtp-deliver restore {account} {backup.roots.data}'"
    )


def expunge_from_backup(backup: OpenAccount, held: IndexCopy, guids: set[bytes]) -> None:
    """Expunge every copy of these messages. They are then kept as deleted."""
    if not guids:
        return
    with backup.locked() as indexes:
        transaction = Transaction()
        for folder, entries, _ in held.mailboxes:
            gone = [entry for entry in entries if entry.row.guid in guids]
            expunge.remove_rows(transaction, folder, [entry.row for entry in gone])
            expunge_notes.note_removal(indexes, transaction, folder, gone)
        indexes.run(transaction)
    expunge.write_tombstones(backup)


def _can_be_read(backup: OpenAccount) -> bool:
    try:
        index_copy.take(backup)
    except (DamagedError, UnavailableError):
        return False
    return True


def _mailbox_in_use(held: IndexCopy, live: IndexCopy) -> str | None:
    """One that no longer mirrors the store's UIDs, and has messages that the store lacks."""
    in_store = live.guids()
    for folder, entries, _ in held.mailboxes:
        if not folder.is_replica and any(row.guid not in in_store for row, _ in entries):
            return folder.name
    return None


def _perhaps_lost(live: IndexCopy, held: IndexCopy) -> set[bytes]:
    """The messages of the backup that have the size of a lost one whose GUID is not known."""
    rows = (row for listing in live.mailboxes for row, _ in listing.entries)
    sizes = {row.size for row in rows if has_no_guid(row)}
    return {row.guid for each in held.mailboxes for row, _ in each.entries if row.size in sizes}


def _expunged_under_version_1(
    live: IndexCopy, held: IndexCopy, last_uidvalidity: int
) -> set[bytes]:
    """For the first run after the upgrade, since the older release left no evidence.

    A message counts as expunged if its mailbox has gone on without it, or was deleted from an
    account whose INBOX has gone on. A mailbox with a UIDVALIDITY that the account has never given
    out was not deleted: the account has been put back to a time before it.
    """
    folders = [each.folder for each in live.mailboxes]
    going_on = [
        each
        for each in held.mailboxes
        if any(lineage.is_same_mailbox(each.folder, folder) for folder in folders)
    ]
    if any(each.folder.name == "INBOX" for each in going_on):
        names = {folder.name for folder in folders}
        going_on += (
            each
            for each in held.mailboxes
            if each.folder.name not in names and each.folder.uidvalidity <= last_uidvalidity
        )
    if lineage.gone_backwards(live, held):
        return set()
    return {row.guid for each in going_on if each.folder.is_replica for row, _ in each.entries}
