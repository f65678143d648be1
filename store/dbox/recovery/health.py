"""A quick look at whether an account is all there. It reads no mail, and takes no lock."""

from store import fs
from store.dbox.account.open_account import Journal
from store.dbox.files import inventory
from store.errors import UnavailableError


def require_healthy(journal: Journal) -> None:
    """Raise if any part or file that the account's map names is missing, or mail is known lost."""
    with journal.reading() as index:
        if index.log.damage:
            raise journal.damaged(index.log.damage)
    journal.identity.require_own()
    if problem := journal.identity.loss:
        raise UnavailableError(f"{journal.home.account}: {problem}")
    # A purge or a deletion may have removed a file since the map was read, so look twice.
    missing = _missing_files(journal)
    if missing and (still_missing := missing & _missing_files(journal)):
        raise UnavailableError(
            f"{journal.home.account}: {min(still_missing)} is missing; put it back, "
            "or run 'lmtp-deliver check --repair'"
        )


def require_usable(journal: Journal) -> None:
    """Raise UnavailableError unless the account is there, is our own, and has its main indexes."""
    journal.require_writable()
    home = journal.home
    if not fs.exists(f"{home.map_index}.log") or not fs.exists(f"{home.indexes}/mailboxes"):
        journal.require_present()
        raise UnavailableError(str(journal.damaged(f"{home.map_index}.log is missing")))


def _missing_files(journal: Journal) -> set[str]:
    home = journal.home
    with journal.reading() as index:
        paths = [f"{home.box_index(number)}.log" for number in index.folders]
        files = [file.name for file in index.files.values()]
    missing = {path for path in paths if not fs.exists(path)}
    absent = {name for name in files if not fs.exists(home.path(name))}
    for row in inventory.map_rows(journal) if absent else ():
        if row.refcount and row.name in absent:  # a file with only expunged mail is not missed
            missing.add(home.path(row.name))
    return missing
