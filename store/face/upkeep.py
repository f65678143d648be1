"""Work that runs over many accounts under the maintenance lock."""

from store.dbox import purge
from store.dbox.garbage import Purged, Tally
from store.dbox.sweep import sweep
from store.errors import DamagedError, StoreError
from store.face.journals import Journals


def purge_accounts(journals: Journals, only: str | None, dry_run: bool) -> Purged:
    """One account's trouble does not stop the others, but it does stop the sweep."""
    roots = journals.roots
    with roots.maintenance(shared=dry_run):
        roots.attachments.fanout.verify_all()
        tally = Tally(roots.attachments)
        problems = tally.result.problems
        for journal in [journals.get(only)] if only else journals.all():
            try:
                (purge.estimate if dry_run else purge.purge)(journal, tally)
            except (StoreError, OSError) as error:
                if only:
                    raise
                account = journal.home.account
                problems.append(f"{account}: {str(error).removeprefix(f'{account}: ')}")
        if not only and not problems:
            try:
                sweep(roots, journals.all, tally, dry_run)
            except DamagedError as error:
                problems.append(f"no unreferenced attachment was collected: {error}")
    return tally.result
