"""Copy an account's messages from one store to another, verifying all of them on the way."""

import errno
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from store.dbox import inventory, picture
from store.dbox.boxindex import BoxOp
from store.dbox.clone import Cloner
from store.dbox.journal import Journal
from store.dbox.mapindex import Folder, MapOp
from store.dbox.picture import Entry, Listing, Picture
from store.dbox.save import next_uid
from store.errors import ArchivedError, DamagedError

_AT_ONCE = 500


@dataclass
class Transferred:
    messages: int = 0
    """All that are in place now."""
    copied: int = 0
    """Of those, the ones that were not before."""
    problems: list[str] = field(default_factory=list)


class Transfer:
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
            except (ArchivedError, DamagedError, OSError) as error:
                if isinstance(error, OSError) and not self._is_bad_sector(error):
                    raise
                name = f"{self.source.home.account} {folder.name} uid {row.uid}"
                self.result.problems.append(f"{name} was not copied: {error}")

    def _is_bad_sector(self, error: OSError) -> bool:
        roots = tuple(f"{path}/" for path in self.source.roots.paths.values())
        return error.errno == errno.EIO and str(error.filename).startswith(roots)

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
            cloner.transaction.to_box(folder, BoxOp.APPEND, uid, *flags, map_uid, *row.facts)
            uid += 1
        cloner.transaction.to_map(MapOp.COUNT, counts)
        cloner.run()
        self.result.copied += len(new) if mirror else len(new) + counts.total()
        self.result.messages += len(new) + counts.total()
        if mirror:  # in a live store, another process could expunge them meanwhile
            self.held |= new
