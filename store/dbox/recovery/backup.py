"""Bring an account in a backup up to date, or restore mail from one.

A backup is a store like any other, and is changed by ordinary transactions: first all that is new
is added, and only then is the old removed. So wherever it stops, the last backup is whole in it.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from store.dbox import expunge, folders, inventory, picture, purge, reader
from store.dbox.boxindex import BoxOp
from store.dbox.clone import Cloner
from store.dbox.garbage import Tally
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import Folder, MapOp
from store.dbox.picture import Entry, Listing, Picture
from store.dbox.save import next_uid
from store.errors import ConflictError, DamagedError, NotFoundError

_AT_ONCE = 500


@dataclass
class Transferred:
    messages: int = 0
    """All that are in place now."""
    copied: int = 0
    """Of those, the ones that were not before."""
    problems: list[str] = field(default_factory=list)


class _Transfer:
    """The caller has the maintenance lock of the source, so its records stay where they are."""

    def __init__(
        self, source: Journal, to: Journal, result: Transferred, advance: Callable[[int], None]
    ) -> None:
        self.source, self.to, self.result = source, to, result
        self.taken: Picture = picture.take(source)
        self.advance = advance
        self.held: dict[bytes, int] = {}
        """The map UIDs that the destination has for GUIDs, while they are live."""

    def append(self, listing: Listing, entries: list[Entry], folder: Folder, mirror: bool) -> None:
        """With `mirror`, the messages keep their UIDs."""
        self.result.messages += len(listing.entries) - len(entries)
        self.advance(len(listing.entries) - len(entries))
        for batch, length in self._batches(entries):
            singles = not mirror and self.to.roots.options.format == "sdbox"
            with Cloner(self.to, folder, None if singles else length) as cloner:
                self._prepare(cloner, listing.folder, batch)
                with cloner.locked():
                    self._log(cloner, self.to.current(folder), batch, mirror)
            self.advance(len(batch))

    def _batches(self, entries: list[Entry]) -> Iterator[tuple[list[Entry], int]]:
        batch: list[Entry] = []
        length = 0
        for entry in entries:
            row = self.taken.rows.get(entry.row.map_uid)
            own = row.length if row else 0
            if batch and (
                len(batch) == _AT_ONCE or length + own > self.to.roots.options.rotate_size
            ):
                yield batch, length
                batch, length = [], 0
            batch.append(entry)
            length += own
        if batch:
            yield batch, length

    def _prepare(self, cloner: Cloner, folder: Folder, batch: list[Entry]) -> None:
        for row, _ in batch:
            if row.guid in self.held or row.guid in cloner:
                continue
            try:
                if not (stored := self.taken.rows.get(row.map_uid)):
                    raise DamagedError("the map has no such message")
                [(_, found)] = inventory.records(self.source, [stored])
                if isinstance(found, DamagedError):
                    raise found
                cloner.prepare(row.guid, found, self.source.roots, str(stored.name))
            except DamagedError as error:
                name = f"{self.source.home.account} {folder.name} uid {row.uid}"
                self.result.problems.append(f"{name} was not copied: {error}")

    def _log(self, cloner: Cloner, folder: Folder, batch: list[Entry], mirror: bool) -> None:
        counts: Counter[int] = Counter()
        new: dict[bytes, int] = {}
        uid = 0 if mirror else next_uid(self.to, folder, len(batch))
        for row, flags in batch:
            uid = row.uid if mirror else uid
            if map_uid := new.get(row.guid) or self.held.get(row.guid):
                counts[map_uid] += 1
            elif row.guid in cloner:
                uid, map_uid = cloner.publish(row.guid, uid)
                new[row.guid] = map_uid
            else:
                continue
            facts = (map_uid, row.guid, row.size, row.received)
            cloner.transaction.to_box(folder, BoxOp.APPEND, uid, *flags, *facts)
            uid += 1
        cloner.transaction.to_map(MapOp.COUNT, counts)
        cloner.run()
        self.result.copied += len(new) if mirror else len(new) + counts.total()
        self.result.messages += len(new) + counts.total()
        if mirror:  # in a live store, another process could expunge them meanwhile
            self.held |= new


def back_up(
    source: Journal, to: Journal, result: Transferred, advance: Callable[[int], None]
) -> None:
    """The caller has the maintenance lock of the backup, too."""
    transfer = _Transfer(source, to, result, advance)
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


def restore(
    source: Journal, to: Journal, only: str | None, advance: Callable[[int], None]
) -> Transferred:
    """Add, under new UIDs, each message that the same mailbox lacks or cannot read."""
    transfer = _Transfer(source, to, Transferred(), advance)
    listings = [each for each in transfer.taken.listings if only in (None, each.folder.name)]
    if not listings:
        raise NotFoundError(f"the backup of {source.home.account} has no mailbox {only!r}")
    to.create()
    for listing in sorted(listings, key=lambda each: each.folder.name):
        with suppress(ConflictError):
            folders.create(to, listing.folder.name)
        with to.reading():
            folder = to.folder(listing.folder.name)
            rows = list(to.box(folder).table.rows())
        wanted = {row.guid for row, _ in listing.entries}
        has = Counter(
            r.guid for r in rows if r.guid in wanted and reader.is_sound(to, folder, r.uid)
        )
        lacking = []
        for entry in listing.entries:
            has[entry.row.guid] -= 1
            if has[entry.row.guid] < 0:
                lacking.append(entry)
        transfer.append(listing, lacking, folder, mirror=False)
        if folder.name in transfer.taken.subscriptions:
            folders.subscribe(to, folder.name, True)
    return transfer.result
