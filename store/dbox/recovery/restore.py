"""Bring mail from a backup into a live store. Nothing there is removed or changed."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from store.dbox import folders, reader
from store.dbox.journal import Journal
from store.dbox.recovery.transfer import Transfer, Transferred
from store.errors import ConflictError, NotFoundError


def restore_account(
    source: Journal, to: Journal, only: str | None, advance: Callable[[int], None]
) -> Transferred:
    """Add, under new UIDs, each message that the same mailbox lacks or cannot read."""
    transfer = Transfer(source, to, Transferred(), advance)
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
