"""Move an account's attachments to the backend that takes new ones. It may be cut off anywhere.

A record is rewritten with new references, and the transaction that moves it discards the old
ones. The caller has the maintenance lock, so nothing collects the new ones before then.
"""

from dataclasses import replace

from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.maintenance.rewrite import FileRewriter
from store.dbox.records.record import Record, Reference, StoredRecord
from store.errors import ArchivedError, DamagedError


def move_account_attachments(account: OpenAccount, run: MaintenanceRun) -> int:
    """Move the attachments. Return the number of messages whose records were rewritten.

    An attachment that is damaged or archived stays where it is, and is named in the run's problems.
    """
    attachments = account.roots.attachments
    problems = run.result.problems

    def move_attachment(reference: Reference) -> Reference:
        try:
            if not attachments.is_in_place(reference.link):
                content = attachments.content(reference.link)
                [[link]] = attachments.add([content], 1).links  # One recipient, with one link.
                return reference._replace(link=link)
        except DamagedError as error:
            problems.append(f"{account.name}: {error}; run 'lmtp-deliver check --repair'")
        except ArchivedError as error:
            problems.append(f"{account.name}: {error}")
        return reference

    def with_moved_attachments(record: Record) -> Record:
        return replace(record, references=tuple(map(move_attachment, record.references)))

    wanted = _messages_to_rewrite(account)
    rewriter = FileRewriter(account, run, lambda row: row.map_uid in wanted, with_moved_attachments)
    rewriter.rewrite(rewriter.plan.wanted_files)
    return rewriter.edited


def _messages_to_rewrite(account: OpenAccount) -> set[int]:
    """Return the map UIDs of the records that have an attachment elsewhere, or are unreadable."""
    is_in_place = account.roots.attachments.is_in_place
    # Rows with a refcount of 0 are included: expunged mail that is kept needs its attachments too.
    rows = (row for row in inventory.map_rows(account) if row.has_references)
    map_uids = set()
    for row, stored in inventory.records(account, rows):
        is_done = isinstance(stored, StoredRecord) and all(map(is_in_place, stored.record.links))
        if not is_done:
            map_uids.add(row.map_uid)
    return map_uids
