"""Free the space of an account's expunged messages. The caller has the maintenance lock."""

from contextlib import ExitStack

from store import fs
from store.dbox.account import index_copy
from store.dbox.account import operations as ops
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES
from store.dbox.account.transaction import Transaction
from store.dbox.files import inventory
from store.dbox.mailbox import expunge, expunge_notes, manage
from store.dbox.maintenance import release
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Relocation, hold
from store.dbox.read import cached_fields
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName, folder_directory


def purge(account: OpenAccount, tally: Tally) -> None:
    """Remove the messages that were expunged longer ago than the tally's `keep_deleted`."""
    with account.locked():  # raises what write_tombstones() would only log
        pass
    expunge.write_tombstones(account)
    with ExitStack() as stack:
        with account.reading() as indexes:
            graveyards = [
                file.name for file in indexes.map.files.values() if file.kind == TOMBSTONES
            ]
        for name in graveyards:  # from here, new tombstones go elsewhere
            hold(account, stack, name)
        relocation = Relocation(account, tally)
        relocation.run(relocation.survey.chosen | relocation.survey.untidy, lambda row: row.name)
        # While mail is known to be lost, the notes count what has been restored of it.
        if relocation.complete and graveyards and not account.identity.loss:
            _drop_tombstones(account, graveyards, tally.keep_deleted)
    release.collect(account, tally)
    _remove_dead_folders(account)
    cached_fields.compact_all(account)


def _drop_tombstones(account: OpenAccount, graveyards: list[FileName], keep: float) -> None:
    """Replace these files by one that has only what the mail which is still kept needs."""
    notes = expunge_notes.read_notes(account)
    kept = expunge_notes.unexpired(notes, keep)
    if kept and len(kept) == len(notes):
        return
    expired = expunge_notes.in_order(set(notes) - set(kept))
    if expired:
        # The expunge of one copy must not excuse the loss of another.
        still_listed = index_copy.take(account).guids()
        evidence = expunge_notes.read_purged(account.home).after(expired).without(still_listed)
        with account.locked():
            expunge_notes.write_purged(account.home, evidence)
    dead = [row.instance for row in inventory.map_rows(account) if not row.refcount]
    transaction = Transaction(ops.Discard(graveyards, []))
    if dead or kept:
        expunge.append_tombstones(account, dead, kept, transaction)
    else:
        with account.locked() as indexes:
            indexes.run(transaction)


def _remove_dead_folders(account: OpenAccount) -> None:
    with account.locked_and_synced() as indexes:
        for number in set(account.home.folder_numbers()) - indexes.map.folders.keys():
            manage.remove_index_files(account, indexes, number)
            for base in account.home.everywhere():
                fs.remove_directory(directory := f"{base}/{folder_directory(number)}")
                fs.remove_directory(directory.rpartition("/")[0])


def estimate(account: OpenAccount, tally: Tally) -> None:
    """Count what purge() would remove, and change nothing."""
    account.require_writable()
    due = expunge_notes.due_rows(account, tally.keep_deleted)
    rows = (row for row in inventory.map_rows(account) if row.map_uid in due)
    for row, found in inventory.records(account, rows):
        tally.result.messages += 1
        tally.result.bytes += row.length
        for link in found.record.links if isinstance(found, StoredRecord) else ():
            tally.count_link(link)
