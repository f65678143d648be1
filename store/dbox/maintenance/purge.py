"""Free the space of an account's expunged messages. The caller has the maintenance lock."""

from contextlib import ExitStack

from store import fs
from store.dbox.account import index_copy
from store.dbox.account.map_index import TOMBSTONES, MapOp
from store.dbox.account.open_account import Journal, Transaction
from store.dbox.files import inventory
from store.dbox.mailbox import expunge, expunge_notes, manage
from store.dbox.maintenance import release
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Relocation, hold
from store.dbox.read import cached_fields
from store.dbox.records.record import Found
from store.dbox.volumes.home import FileName, folder_directory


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
    release.collect(journal, tally)
    _remove_dead_folders(journal)
    cached_fields.compact_all(journal)


def _drop_tombstones(journal: Journal, graveyards: list[FileName], keep: float) -> None:
    """Replace these files by one that has only what the mail which is still kept needs."""
    notes = expunge_notes.read_notes(journal)
    kept = expunge_notes.unexpired(notes, keep)
    if kept and len(kept) == len(notes):
        return
    expired = expunge_notes.in_order(set(notes) - set(kept))
    if expired:
        # The expunge of one copy must not excuse the loss of another.
        still_listed = index_copy.take(journal).guids()
        evidence = expunge_notes.read_purged(journal.home).after(expired).without(still_listed)
        with journal.locked():
            expunge_notes.write_purged(journal.home, evidence)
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
            manage.remove_indexes(journal, number)
            for base in journal.home.everywhere():
                fs.remove_directory(directory := f"{base}/{folder_directory(number)}")
                fs.remove_directory(directory.rpartition("/")[0])


def estimate(journal: Journal, tally: Tally) -> None:
    """Count what purge() would remove, and change nothing."""
    journal.require_writable()
    due = expunge_notes.due_rows(journal, tally.keep_deleted)
    rows = (row for row in inventory.map_rows(journal) if row.map_uid in due)
    for row, found in inventory.records(journal, rows):
        tally.result.messages += 1
        tally.result.bytes += row.length
        for link in found.record.links if isinstance(found, Found) else ():
            tally.count_link(link)
