"""Free the space of an account's expunged messages. The caller has the maintenance lock."""

from contextlib import ExitStack

from store import fs
from store.dbox import cached, deletions, expunge, folders, garbage, inventory, picture
from store.dbox.garbage import Tally
from store.dbox.home import FileName, folder_directory
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import TOMBSTONES, MapOp
from store.dbox.record import Found
from store.dbox.relocate import Relocation, hold


def purge(journal: Journal, tally: Tally) -> None:
    """Remove the messages that were expunged longer ago than the tally's `keep_deleted`."""
    with journal.locked():  # raises what bury() would only log
        pass
    expunge.bury(journal)
    with ExitStack() as stack:
        with journal.reading() as index:
            graveyards = [file.name for file in index.files.values() if file.kind == TOMBSTONES]
        for name in graveyards:  # from here, new tombstones go elsewhere
            hold(journal, stack, name)
        relocation = Relocation(journal, tally)
        relocation.run(relocation.survey.chosen | relocation.survey.untidy, lambda row: row.name)
        # While mail is known to be lost, the notes count what has been restored of it.
        if relocation.complete and graveyards and not journal.identity.loss:
            _drop_tombstones(journal, graveyards, tally.keep_deleted)
    garbage.collect(journal, tally)
    _remove_dead_folders(journal)
    cached.compact_all(journal)


def _drop_tombstones(journal: Journal, graveyards: list[FileName], keep: float) -> None:
    """Replace these files by one that has only what the mail which is still kept needs."""
    notes = deletions.read_notes(journal)
    kept = deletions.unexpired(notes, keep)
    if kept and len(kept) == len(notes):
        return
    expired = deletions.in_order(set(notes) - set(kept))
    if expired:
        # The expunge of one copy must not excuse the loss of another.
        still_listed = picture.take(journal).guids()
        evidence = deletions.read_purged(journal.home).after(expired).without(still_listed)
        with journal.locked():
            deletions.write_purged(journal.home, evidence)
    dead = [row.instance for row in inventory.map_rows(journal) if not row.refcount]
    transaction = Transaction([(MapOp.DISCARD, graveyards, [])])
    if dead or kept:
        expunge.write_tombstones(journal, dead, kept, transaction)
    else:
        with journal.locked():
            journal.run(transaction)


def _remove_dead_folders(journal: Journal) -> None:
    with journal.locked(), journal.reading() as index:
        for number in set(journal.home.folder_numbers()) - index.folders.keys():
            folders.remove_indexes(journal, number)
            for base in journal.home.everywhere():
                fs.remove_directory(directory := f"{base}/{folder_directory(number)}")
                fs.remove_directory(directory.rpartition("/")[0])


def estimate(journal: Journal, tally: Tally) -> None:
    """Count what purge() would remove, and change nothing."""
    journal.require_writable()
    due = deletions.due_rows(journal, tally.keep_deleted)
    rows = (row for row in inventory.map_rows(journal) if row.map_uid in due)
    for row, found in inventory.records(journal, rows):
        tally.result.messages += 1
        tally.result.bytes += row.length
        for link in found.record.links if isinstance(found, Found) else ():
            tally.count_link(link)
