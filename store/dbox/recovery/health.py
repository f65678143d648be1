"""A quick look at whether an account is all there. It reads no mail, and takes no lock."""

from store import fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.errors import UnavailableError


def require_healthy(account: OpenAccount) -> None:
    """Raise if any part or file that the account's map names is missing, or mail is known lost."""
    with account.reading() as indexes:
        indexes.require_sound_map()
    account.identity.require_own()
    if problem := account.identity.loss:
        raise UnavailableError(f"{account.name}: {problem}")
    missing = _missing_files(account)
    if missing:
        # A purge or a deletion may have removed a file since the map was read, so look again.
        missing &= _missing_files(account)
    if missing:
        raise UnavailableError(
            f"{account.name}: {min(missing)} is missing; put it back, "
            "or run 'lmtp-deliver check --repair'"
        )


def require_usable(account: OpenAccount) -> None:
    """Raise UnavailableError unless the account is there, is our own, and has its main indexes."""
    account.require_writable()
    home = account.home
    if not fs.exists(f"{home.map_index}.log") or not fs.exists(f"{home.indexes}/mailboxes"):
        account.require_present()
        raise UnavailableError(str(account.home.damaged(f"{home.map_index}.log is missing")))


def _missing_files(account: OpenAccount) -> set[str]:
    """Return the paths of missing mailbox logs, and of missing m.* files that hold live mail."""
    home = account.home
    with account.reading() as indexes:
        paths = [f"{home.mailbox_index(number)}.log" for number in indexes.map.folders]
        files = [file.name for file in indexes.map.files.values()]
    missing = {path for path in paths if not fs.exists(path)}
    absent = {name for name in files if not fs.exists(home.path(name))}
    if absent:
        for row in inventory.map_rows(account):
            if row.refcount and row.name in absent:
                missing.add(home.path(row.name))
    return missing
