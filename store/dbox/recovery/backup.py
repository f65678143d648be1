"""Bring an account in a backup up to date.

A backup is a store like any other, and is changed by ordinary transactions: first all that is new
is added, and only then is the old removed. So wherever it stops, the last backup is whole in it.
"""

from collections.abc import Callable

from store.dbox import expunge, picture, purge
from store.dbox.boxindex import BoxOp
from store.dbox.garbage import Tally
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import Folder, MapOp
from store.dbox.picture import Entry, Listing, Picture
from store.dbox.recovery.transfer import Transfer, Transferred
from store.errors import ConflictError


def back_up(
    source: Journal, to: Journal, result: Transferred, advance: Callable[[int], None]
) -> None:
    """The caller has the maintenance lock of the backup, too."""
    transfer = Transfer(source, to, result, advance)
    inbox = next(each.folder for each in transfer.taken.listings if each.folder.name == "INBOX")
    to.create(borrowing=inbox)
    before = picture.take(to)
    if used := [x.folder.name for x in before.listings if not x.folder.borrowed and x.uidnext > 1]:
        raise ConflictError(
            f"{to.home.account} {used[0]} has taken mail of its own in {to.roots.data}; "
            "back up to another directory"
        )
    transfer.held = {row.guid: row.map_uid for each in before.listings for row, _ in each.entries}
    pairs = [(each, _twin(each, before)) for each in transfer.taken.listings]
    kept = {old.folder.number for _, old in pairs if old}
    doomed = [each for each in before.listings if each.folder.number not in kept]
    mirrors = _arrange(to, pairs, doomed)
    for (new, old), folder in zip(pairs, mirrors, strict=True):
        start = old.uidnext if old else 1
        transfer.append(new, [x for x in new.entries if x.row.uid >= start], folder, mirror=True)
    with to.locked():
        transaction = Transaction()
        for (new, old), folder in zip(pairs, mirrors, strict=True):
            _settle(transaction, folder, new, old.entries if old else [])
        for each in doomed:
            expunge.count_down(transaction, (entry.row for entry in each.entries))
            transaction.to_map(MapOp.DELETE, each.folder.number)
        for name in before.subscriptions ^ transfer.taken.subscriptions:
            transaction.to_map(MapOp.SUBSCRIBE, name, name in transfer.taken.subscriptions)
        if transaction.own or transaction.boxes:
            to.run(transaction)
    purge.purge(to, Tally(to.roots.attachments))
    with to.locked():
        to.resolve()


def _twin(new: Listing, before: Picture) -> Listing | None:
    """The mailbox in the backup that can become this one by appends, flags and expunges."""
    for old in before.listings:
        same = (old.folder.guid, old.folder.uidvalidity) == (
            new.folder.guid,
            new.folder.uidvalidity,
        )
        if same and old.folder.borrowed:
            has = {(row.uid, row.guid) for row, _ in old.entries}
            if all(row.uid >= old.uidnext or (row.uid, row.guid) in has for row, _ in new.entries):
                return old
    return None


def _arrange(
    to: Journal, pairs: list[tuple[Listing, Listing | None]], doomed: list[Listing]
) -> list[Folder]:
    """Give the backup the mailboxes of the source, by name. A doomed one makes way."""
    wanted = {new.folder.name for new, _ in pairs}
    renames = {
        old.folder.number: new.folder.name
        for new, old in pairs
        if old and old.folder.name != new.folder.name
    }
    for folder in (each.folder for each in doomed if each.folder.name in wanted):
        renames[folder.number] = f"{folder.name} (replaced {folder.number})"
    with to.locked() as index:
        transaction = Transaction([(MapOp.RENAME, renames)] if renames else [])
        for number, name in renames.items():
            transaction.to_box(index.folders[number], BoxOp.NAME, name)
        numbers = to.free_folder_numbers()
        for new in (new.folder for new, old in pairs if not old):
            transaction.own.append(to.start_box(next(numbers), new.name, index.seq + 1, new))
        if transaction.own:
            to.run(transaction)
        return [to.folder(new.folder.name) for new, _ in pairs]


def _settle(transaction: Transaction, folder: Folder, new: Listing, old: list[Entry]) -> None:
    now = {row.uid: flags for row, flags in new.entries}
    for row, flags in old:
        if now.get(row.uid, flags) != flags:
            transaction.to_box(folder, BoxOp.FLAGS, [row.uid], *now[row.uid])
    if gone := [row for row, _ in old if row.uid not in now]:
        transaction.to_box(folder, BoxOp.EXPUNGE, [row.uid for row in gone])
        expunge.count_down(transaction, gone)
