"""Create, rename and delete mailboxes. Each is one transaction, since names are only in the map."""

from contextlib import suppress
from posixpath import dirname

from store import fs, names
from store.dbox.account.index_copy import entries_of
from store.dbox.account.mailbox_index import MAX_UID, BoxOp
from store.dbox.account.map_index import Folder, MapOp
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.mailbox import expunge, expunge_notes
from store.errors import ConflictError, DamagedError, InvalidError, UnavailableError
from store.index.log import Log


def create(account: OpenAccount, name: str) -> Folder:
    """Missing parents are created too."""
    with account.locked() as index:
        _check_free(account, name)
        transaction = Transaction()
        _add(account, transaction, [*_missing_parents(account, name), name])
        account.run(transaction)
        return index.named[name]


def _check_free(account: OpenAccount, name: str) -> None:
    if name in account.map.named:
        raise ConflictError(f"{account.name} already has a mailbox {name!r}")


def _missing_parents(account: OpenAccount, name: str) -> list[str]:
    parents = (name[:at] for at, char in enumerate(name) if char == "/")
    return [parent for parent in parents if parent not in account.map.named]


def _add(account: OpenAccount, transaction: Transaction, wanted: list[str]) -> None:
    for name, number in zip(wanted, account.free_folder_numbers(), strict=False):
        transaction.own.append(account.start_box(number, name, account.map.seq + 1))


def rename(account: OpenAccount, old: str, new: str) -> None:
    """Children follow. `old` may be a mere level of their names."""
    if new.startswith(f"{old}/"):
        raise InvalidError(f"{old!r} cannot be moved into itself")
    with account.locked() as index:
        family = [each for name, each in index.named.items() if f"{name}/".startswith(f"{old}/")]
        family = family or [account.folder(old)]
        _check_free(account, new)
        transaction = Transaction()
        new_names = {}
        for folder in family:
            name = new_names[folder.number] = names.mailbox_name(new + folder.name[len(old) :])
            if old == new or index.named.get(name) not in family:
                _check_free(account, name)
            transaction.to_box(folder, BoxOp.NAME, name)
        transaction.to_map(MapOp.RENAME, new_names)
        _add(account, transaction, _missing_parents(account, new))
        account.run(transaction)


def delete(account: OpenAccount, name: str) -> None:
    """Its messages are expunged. Its children stay."""
    if name == names.INBOX:
        raise InvalidError("INBOX cannot be deleted; expunge its messages instead")
    with account.locked():
        folder = account.folder(name)
        transaction = Transaction()
        entries = entries_of(account.writable_mailbox(folder))
        expunge.count_down(transaction, (entry.row for entry in entries))
        expunge_notes.note_removal(account, transaction, folder, entries)
        transaction.to_map(MapOp.DELETE, folder.number)
        account.run(transaction)
        with account.best_effort():
            remove_indexes(account, folder.number)
    expunge.write_tombstones(account)


def remove_indexes(account: OpenAccount, number: int) -> None:
    """Of a folder that the map does not have. Its u.* files are left to purge."""
    path = account.home.mailbox_index(number)
    with suppress(FileNotFoundError, DamagedError):
        # The directory may be a link to a mailbox that is in use, here or in another account.
        log = Log(f"{path}.log")
        account.require_own_file(log.path, log.fields)
        in_use = (dirname(account.home.mailbox_index(each)) for each in account.map.folders)
        if any(fs.same_file(fs.stat(each), fs.stat(dirname(path))) for each in in_use):
            raise UnavailableError(
                f"{account.name}: {dirname(path)} is only a link to another mailbox; "
                "remove the link"
            )
    directory = dirname(path)
    for name in fs.names_in(directory):
        if name.startswith("index"):
            fs.unlink(f"{directory}/{name}")


def subscribe(account: OpenAccount, name: str, wanted: bool) -> None:
    """A subscription is to a name, and outlives its mailbox (RFC 3501 6.3.6)."""
    with account.locked() as index:
        if wanted:
            account.folder(name)
        if (name in index.subscriptions) != wanted:
            account.run(Transaction([(MapOp.SUBSCRIBE, name, wanted)]))


def adopt(account: OpenAccount, folder: Folder, uidvalidity: int) -> None:
    if not 0 < uidvalidity < MAX_UID - (1 << 24):  # those that come later must be greater
        raise InvalidError(f"{uidvalidity} cannot serve as a UIDVALIDITY")
    with account.locked():
        if account.writable_mailbox(folder := account.current(folder)).uidnext > 1:
            raise ConflictError(f"{account.name} {folder.name} has given out UIDs already")
        account.home.next_uidvalidity(uidvalidity)
        account.run(Transaction([(MapOp.VALIDITY, folder.number, uidvalidity)]))


def skip_to(account: OpenAccount, folder: Folder, uidnext: int) -> None:
    if uidnext > MAX_UID:
        raise InvalidError(f"{uidnext} is beyond the last UID")
    with account.locked():
        if account.writable_mailbox(folder := account.current(folder)).uidnext < uidnext:
            account.run(Transaction([], {folder.number: [(BoxOp.SKIP, uidnext)]}))
