"""Bring back from a backup the messages that an account lacks, or cannot read.

A message that has only moved is not lacking. Nothing that can be read is removed or changed.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from store.dbox.account import index_copy
from store.dbox.account.create import create_account
from store.dbox.account.index_copy import Entry, IndexCopy
from store.dbox.account.note import NotedMessage, NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge, expunge_notes, manage
from store.dbox.read import reader
from store.dbox.recovery import lineage, loss, undelete
from store.dbox.recovery.copy_account import Transfer, Transferred
from store.dbox.recovery.mirror import original_name
from store.dbox.recovery.salvage import has_no_guid
from store.dbox.recovery.undelete import Recoverable, Select
from store.errors import NotFoundError

_NO_ACCOUNT = IndexCopy({}, [], [], set(), (0, 0), set())


class Wish(NamedTuple):
    """What is to be restored."""

    mailbox: str | None = None
    select: Select | None = None
    deleted: bool = False
    """Also what the backup keeps as deleted."""
    dry_run: bool = False


class _Unreadable(NamedTuple):
    folder: Folder
    entry: Entry


class Restore:
    """One account. The caller has the maintenance lock of the backup, at least shared."""

    def __init__(
        self, backup: OpenAccount, to: OpenAccount, wish: Wish, advance: Callable[[int], None]
    ) -> None:
        self._backup = backup
        self._to = to
        self._wish = wish
        self._advance = advance
        self._held = index_copy.take(backup)
        self._listed_in_backup = self._held.guids()
        self._evidence = expunge_notes.Evidence(set(), 0)
        self._live = index_copy.take(to) if to.exists() else _NO_ACCOUNT
        self._names = {each.folder.guid: each.folder.name for each in self._live.mailboxes}
        self._old_names: dict[bytes, str] = {}
        self._replaces: dict[Entry, _Unreadable] = {}

    def run(self) -> Transferred:
        candidates = self._candidates()
        asked_for = [each for each in candidates if self._is_in_wanted_mailbox(each)]
        mailboxes = self._wanted_mailboxes()
        if not asked_for and not mailboxes:
            account = self._backup.name
            raise NotFoundError(f"the backup of {account} has no mailbox {self._wish.mailbox!r}")
        chosen, present = self._choose(candidates)
        if self._wish.dry_run:
            return Transferred(present + len(chosen), len(chosen))
        create_account(self._to)
        self._disown_reused_uids()
        self._evidence = expunge_notes.read_evidence(self._to)
        result = Transferred()
        transfer = Transfer(self._backup, self._held.rows, self._to, result, self._advance)
        transfer.count_as_present(present)
        for name, own in undelete.by_mailbox(chosen).items():
            folder = undelete.folder_named(self._to, name)
            entries = [each.entry for each in own]
            transfer.append(entries, folder, mirror=False, amend=partial(self._amend, folder))
        self._restore_mailboxes(mailboxes, {each.mailbox for each in chosen})
        self._report_loss(result)
        return result

    def _name_now(self, guid: bytes, name_in_backup: str) -> str:
        return self._names.get(guid) or original_name(name_in_backup)

    def _candidates(self) -> list[Recoverable]:
        """Every copy in the backup, each with the name that its mailbox has in the account."""
        found = [
            Recoverable(entry, each.folder.name, each.folder.guid, None)
            for each in self._held.mailboxes
            for entry in each.entries
        ]
        if self._wish.deleted:
            deleted = undelete.recoverable(self._backup, self._held)
            found += (each for each in deleted if each.entry.row.guid not in self._listed_in_backup)
        self._old_names = {each.mailbox_guid: original_name(each.mailbox) for each in found}
        return [x._replace(mailbox=self._name_now(x.mailbox_guid, x.mailbox)) for x in found]

    def _is_in_wanted_mailbox(self, each: Recoverable) -> bool:
        return self._wish.mailbox in (None, each.mailbox, self._old_names.get(each.mailbox_guid))

    def _wanted_mailboxes(self) -> dict[str, index_copy.MailboxCopy]:
        """The mailboxes of the backup that were asked for, by the name that they have now."""
        wanted = {}
        for listing in self._held.mailboxes:
            name = self._name_now(listing.folder.guid, listing.folder.name)
            if self._wish.mailbox in (None, name, listing.folder.name):
                wanted[name] = listing
        return wanted

    def _choose(self, candidates: list[Recoverable]) -> tuple[list[Recoverable], int]:
        """The copies to restore, and the number of those asked for that are there already."""
        in_place, unreadable = self._survey({each.entry.row.guid for each in candidates})
        lacking = Counter(each.entry.row.guid for each in candidates)
        for (_, guid), count in in_place.items():
            lacking[guid] -= count
        chosen, present = [], 0
        # If the account has fewer copies than the backup, those of a mailbox that is gone are the
        # likeliest to be the missing ones.
        existing = set(self._names.values())
        for each in sorted(candidates, key=lambda each: each.mailbox in existing):
            if not self._is_in_wanted_mailbox(each):
                continue
            row = each.entry.row
            damaged = _take_match(
                unreadable, each, is_in_place=in_place[each.mailbox, row.guid] > 0
            )
            if not damaged and (in_place[each.mailbox, row.guid] > 0 or lacking[row.guid] <= 0):
                in_place[each.mailbox, row.guid] -= 1
                present += 1
                continue
            if damaged and not has_no_guid(damaged.entry.row):
                each = each._replace(entry=Entry(row, damaged.entry.flags))
                each = each._replace(mailbox=damaged.folder.name)
            if not self._wish.select or self._wish.select(each):
                lacking[row.guid] -= 1
                chosen.append(each)
                if damaged:
                    self._replaces[each.entry] = damaged
        return chosen, present

    def _survey(
        self, guids: set[bytes]
    ) -> tuple[Counter[tuple[str, bytes]], dict[object, list[_Unreadable]]]:
        """Read the account's copies of these messages. Count the sound ones, and list the others.

        An unreadable one is listed by the start of its GUID. If that is not known either, it is
        also listed by its mailbox and size.
        """
        sound: Counter[tuple[str, bytes]] = Counter()
        unreadable: dict[object, list[_Unreadable]] = {}
        for folder, entries, _ in self._live.mailboxes:
            for entry in entries:
                row, lost = entry.row, _Unreadable(folder, entry)
                if has_no_guid(row):
                    unreadable.setdefault(row.guid[:8], []).append(lost)
                    unreadable.setdefault((folder.name, row.size), []).append(lost)
                elif row.guid not in guids:
                    continue
                elif reader.is_sound(self._to, folder, row.uid, if_archived=False):
                    sound[folder.name, row.guid] += 1
                else:
                    unreadable.setdefault(row.guid[:8], []).append(lost)
        return sound, unreadable

    def _amend(
        self, folder: Folder, indexes: WriteHandle, transaction: Transaction, listed: list[Entry]
    ) -> None:
        self._unlist_replaced(indexes, transaction, listed)
        self._note_returns(indexes, folder, transaction, listed)

    def _note_returns(
        self, indexes: WriteHandle, folder: Folder, transaction: Transaction, listed: list[Entry]
    ) -> None:
        """Withdraw the evidence of their expunge, and count those that were known to be lost."""
        were_expunged, were_lost = [], []
        for entry in listed:
            row = entry.row
            message = NotedMessage(row.uid, row.guid, b"", *entry.flags, row.received, row.bare)
            if self._evidence.proves(row.guid):
                were_expunged.append(message)
            elif row.guid in self._listed_in_backup and entry not in self._replaces:
                were_lost.append(message)
        add_note = partial(expunge_notes.add_note, indexes, transaction)
        add_note(NoteKind.UNDELETED, folder.name, folder.guid, were_expunged)
        if self._to.identity.loss:
            add_note(NoteKind.RESTORED, folder.name, folder.guid, were_lost)

    def _unlist_replaced(
        self, indexes: WriteHandle, transaction: Transaction, listed: list[Entry]
    ) -> None:
        """An unreadable copy goes in the transaction that adds the sound one."""
        for damaged in filter(None, map(self._replaces.get, listed)):
            folder = indexes.map.folders.get(damaged.folder.number)
            row = (
                indexes.writable_mailbox(folder).table.get(damaged.entry.row.uid)
                if folder
                else None
            )
            if folder and row and row.guid == damaged.entry.row.guid:
                expunge.remove_rows(transaction, folder, [row])

    def _disown_reused_uids(self) -> None:
        if backwards := lineage.gone_backwards(self._live, self._held):
            lineage.disown_uids(self._to, backwards, missing=0)

    def _restore_mailboxes(
        self, wanted: dict[str, index_copy.MailboxCopy], filled: set[str]
    ) -> None:
        """A mailbox whose messages have all moved elsewhere was deleted on purpose."""
        for name, listing in wanted.items():
            is_new = name not in self._names.values()
            if is_new and not listing.entries and not self._wish.select:
                undelete.folder_named(self._to, name)
            elif name not in filled:
                continue
            if listing.folder.name in self._held.subscriptions:
                manage.subscribe(self._to, name, True)

    def _report_loss(self, result: Transferred) -> None:
        expunge.write_tombstones(self._to)
        if missing := loss.subtract_restored(self._to):
            result.notices.append(
                f"{self._to.name}: up to {missing} more of its messages "
                "may be missing; if no backup has them, see 'lmtp-deliver give-up --help'"
            )


def _take_match(
    unreadable: dict[object, list[_Unreadable]], each: Recoverable, is_in_place: bool
) -> _Unreadable | None:
    """The unreadable copy that this one of the backup is to replace, if there is one."""
    row = each.entry.row
    same_guid = unreadable.get(row.guid[:8], [])
    same_place = [] if is_in_place else unreadable.get((each.mailbox, row.size), [])
    in_this_mailbox = [lost for lost in same_guid if lost.folder.name == each.mailbox]
    found = in_this_mailbox or ([] if is_in_place else same_guid) or same_place
    if not found:
        return None
    lost = found[0]
    for key in (lost.entry.row.guid[:8], (lost.folder.name, lost.entry.row.size)):
        if lost in unreadable.get(key, []):
            unreadable[key].remove(lost)
    return lost
