"""Create, rename and delete mailboxes. Each is one transaction, since names are only in the map."""

from contextlib import suppress
from posixpath import dirname

from store import fs, names
from store.dbox.account import operations as ops
from store.dbox.account.index_copy import entries_of
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import MAX_UID, Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.mailbox import expunge, expunge_notes
from store.errors import ConflictError, DamagedError, InvalidError, UnavailableError
from store.index.log import Log

_MAX_ADOPTED_UIDVALIDITY = MAX_UID - (1 << 24)  # This leaves room for later ones to be greater.


def create(account: OpenAccount, name: str, *, subscribe: bool = False) -> Folder:
    """Create a mailbox, and any parents that it lacks."""
    with account.locked() as indexes:
        name = indexes.spelling_of(name)
        _require_free(indexes, name)
        transaction = Transaction()
        _add_mailboxes(indexes, transaction, [*_missing_parents(indexes, name), name])
        if subscribe:
            transaction.to_map(ops.Subscribe(name, wanted=True))
        indexes.run(transaction)
        return indexes.folder(name)


def _require_free(indexes: WriteHandle, name: str) -> None:
    if name in indexes.map.named:
        raise ConflictError(f"{indexes.home.account} already has a mailbox {name!r}")


def _missing_parents(indexes: WriteHandle, name: str) -> list[str]:
    parents = (name[:at] for at, char in enumerate(name) if char == "/")
    return [parent for parent in parents if parent not in indexes.map.named]


def _add_mailboxes(indexes: WriteHandle, transaction: Transaction, new_names: list[str]) -> None:
    for name, number in zip(new_names, indexes.free_folder_numbers(), strict=False):
        transaction.to_map(indexes.start_mailbox(number, name))


def rename(account: OpenAccount, old: str, new: str) -> None:
    """Rename a mailbox and its children. `old` may also be a mere level of their names."""
    if names.composed(new).startswith(f"{names.composed(old)}/"):
        raise InvalidError(f"{old!r} cannot be moved into itself")
    with account.locked() as indexes:
        old = indexes.spelling_of(old)
        new = indexes.spelling_of(new)
        named = indexes.map.named
        family = [folder for name, folder in named.items() if f"{name}/".startswith(f"{old}/")]
        family = family or [indexes.folder(old)]  # That raises the right error.
        _require_free(indexes, new)
        transaction = Transaction()
        new_names = {}
        for folder in family:
            name = indexes.spelling_of(
                names.spelled_mailbox_name(new + folder.name.removeprefix(old))
            )
            is_being_vacated = old != new and named.get(name) in family
            if not is_being_vacated:
                _require_free(indexes, name)
            new_names[folder.number] = name
            transaction.to_mailbox(folder, ops.SetName(name))
        transaction.to_map(ops.RenameFolders(new_names))
        _add_mailboxes(indexes, transaction, _missing_parents(indexes, new))
        indexes.run(transaction)


def delete(account: OpenAccount, name: str, *, only_if_empty: bool = False) -> None:
    """Delete a mailbox, and expunge its messages. Its children stay."""
    if name == names.INBOX:
        raise InvalidError("INBOX cannot be deleted; expunge its messages instead")
    with account.locked() as indexes:
        folder = indexes.folder(name)
        transaction = Transaction()
        entries = entries_of(indexes.writable_mailbox(folder))
        if only_if_empty and entries:
            raise ConflictError(f"{account.name} {name} is not empty")
        expunge.lower_refcounts(transaction, (entry.row for entry in entries))
        expunge_notes.note_removal(indexes, transaction, folder, entries)
        transaction.to_map(ops.DeleteFolder(folder.number))
        indexes.run(transaction)
        with account.best_effort():
            remove_index_files(account, indexes, folder.number)
    expunge.write_tombstones(account)


def remove_index_files(account: OpenAccount, indexes: WriteHandle, number: int) -> None:
    """Remove the index of a mailbox that the map does not list. Its u.* files are left to purge."""
    path = account.home.mailbox_index(number)
    directory = dirname(path)
    with suppress(FileNotFoundError, DamagedError):
        # The directory may be a link to a mailbox that is in use, here or in another account.
        log = Log(f"{path}.log")
        account.identity.require_own_file(log.path, log.fields)
        in_use = (dirname(account.home.mailbox_index(other)) for other in indexes.map.folders)
        if any(fs.same_file(fs.stat(other), fs.stat(directory)) for other in in_use):
            raise UnavailableError(
                f"{account.name}: {directory} is only a link to another mailbox; remove the link"
            )
    for name in fs.names_in(directory):
        if name.startswith("index"):
            fs.unlink(f"{directory}/{name}")


def subscribe(account: OpenAccount, name: str, wanted: bool) -> None:
    """Subscribe or unsubscribe. A subscription outlives its mailbox (RFC 3501 6.3.6)."""
    with account.locked() as indexes:
        if wanted:
            name = indexes.folder(name).name  # That raises unless the mailbox exists.
        else:
            subscribed = {names.composed(each): each for each in indexes.map.subscriptions}
            name = subscribed.get(names.composed(name), name)
        is_subscribed = name in indexes.map.subscriptions
        if is_subscribed != wanted:
            indexes.run(Transaction(ops.Subscribe(name, wanted)))


def adopt(account: OpenAccount, folder: Folder, uidvalidity: int) -> None:
    """Give a mailbox that has had no mail the UIDVALIDITY of one that is being imported."""
    if not 0 < uidvalidity < _MAX_ADOPTED_UIDVALIDITY:
        raise InvalidError(f"{uidvalidity} cannot serve as a UIDVALIDITY")
    with account.locked() as indexes:
        folder = indexes.current(folder)
        if indexes.writable_mailbox(folder).uidnext > 1:
            raise ConflictError(f"{account.name} {folder.name} has given out UIDs already")
        account.home.next_uidvalidity(above=uidvalidity)  # Any later one will then be greater.
        indexes.run(Transaction(ops.SetUidValidity(folder.number, uidvalidity)))


def skip_to(account: OpenAccount, folder: Folder, uidnext: int) -> None:
    """Make sure that the mailbox gives out no UID below this one."""
    if uidnext > MAX_UID:
        raise InvalidError(f"{uidnext} is beyond the last UID")
    with account.locked() as indexes:
        folder = indexes.current(folder)
        if indexes.writable_mailbox(folder).uidnext < uidnext:
            transaction = Transaction()
            transaction.to_mailbox(folder, ops.SkipUids(uidnext))
            indexes.run(transaction)
