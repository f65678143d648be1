"""Move an account's attachments to the backend that takes new ones. It may be cut off anywhere.

A record is rewritten with new references, and the transaction that moves it discards the old
ones. The caller has the maintenance lock, so nothing collects the new ones before then.
"""

from dataclasses import replace

from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Relocation
from store.dbox.records.record import Record, Reference, StoredRecord
from store.errors import ArchivedError, DamagedError


def relink(account: OpenAccount, tally: Tally) -> int:
    """Return the number of messages that were rewritten."""
    attachments, name = account.roots.attachments, account.name

    def moved(reference: Reference) -> Reference:
        try:
            if not attachments.is_in_place(reference.link):
                [[link]] = attachments.add([attachments.content(reference.link)], 1).links
                return reference._replace(link=link)
        except DamagedError as error:
            tally.result.problems.append(f"{name}: {error}; run 'lmtp-deliver check --repair'")
        except ArchivedError as error:
            tally.result.problems.append(f"{name}: {error}")
        return reference

    def rewritten(record: Record) -> Record:
        return replace(record, references=tuple(map(moved, record.references)))

    # Expunged mail that is kept needs its attachments too.
    split = (row for row in inventory.map_rows(account) if row.has_references)
    wanted = {
        row.map_uid
        for row, found in inventory.records(account, split)
        if not (
            isinstance(found, StoredRecord)
            and all(map(attachments.is_in_place, found.record.links))
        )
    }
    relocation = Relocation(account, tally, lambda row: row.map_uid in wanted, rewritten)
    relocation.run(relocation.survey.chosen, lambda row: row.name)
    return relocation.rewritten
