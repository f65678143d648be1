"""Free the space of an account's expunged messages. The caller has the maintenance lock."""

from contextlib import ExitStack

from store import fs
from store.dbox import cached, expunge, folders, garbage, inventory
from store.dbox.garbage import Tally
from store.dbox.home import folder_directory
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import TOMBSTONES, MapOp
from store.dbox.record import Found
from store.dbox.relocate import Relocation, hold


def purge(journal: Journal, tally: Tally) -> None:
    with journal.reading() as index:  # raises what bury() would only log
        owed = bool(index.unburied)
    if owed:
        expunge.bury(journal)
    with ExitStack() as stack:
        with journal.reading() as index:
            graveyards = [file.name for file in index.files.values() if file.kind == TOMBSTONES]
        for name in graveyards:  # from here, new tombstones go elsewhere
            hold(journal, stack, name)
        relocation = Relocation(journal, tally, lambda row: not row.refcount)
        relocation.run(relocation.survey.chosen | relocation.survey.untidy, lambda row: row.name)
        if relocation.complete and graveyards:  # no file holds what they name any more
            with journal.locked():
                journal.run(Transaction([(MapOp.DISCARD, graveyards, [])]))
    garbage.collect(journal, tally)
    _remove_dead_folders(journal)
    cached.compact_all(journal)


def _remove_dead_folders(journal: Journal) -> None:
    with journal.locked(), journal.reading() as index:
        for number in set(journal.home.folder_numbers()) - index.folders.keys():
            folders.remove_indexes(journal.home, number)
            for base in journal.home.everywhere():
                fs.remove_directory(directory := f"{base}/{folder_directory(number)}")
                fs.remove_directory(directory.rpartition("/")[0])


def estimate(journal: Journal, tally: Tally) -> None:
    """Count what purge() would remove, and change nothing."""
    dead = (row for row in inventory.map_rows(journal) if not row.refcount)
    for row, found in inventory.records(journal, dead):
        tally.result.messages += 1
        tally.result.bytes += row.length
        for link in found.record.links if isinstance(found, Found) else ():
            tally.count_link(link)
