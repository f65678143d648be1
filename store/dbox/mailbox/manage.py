"""Create, rename and delete mailboxes. Each is one transaction, since names are only in the map."""

from contextlib import suppress
from posixpath import dirname

from store import fs, names
from store.dbox.account.index_copy import entries_of
from store.dbox.account.mailbox_index import MAX_UID, BoxOp
from store.dbox.account.map_index import Folder, MapOp
from store.dbox.account.open_account import Journal, Transaction
from store.dbox.mailbox import expunge, expunge_notes
from store.errors import ConflictError, DamagedError, InvalidError, UnavailableError
from store.index.log import Log


def create(journal: Journal, name: str) -> Folder:
    """Missing parents are created too."""
    with journal.locked() as index:
        _check_free(journal, name)
        transaction = Transaction()
        _add(journal, transaction, [*_missing_parents(journal, name), name])
        journal.run(transaction)
        return index.named[name]


def _check_free(journal: Journal, name: str) -> None:
    if name in journal.map.named:
        raise ConflictError(f"{journal.home.account} already has a mailbox {name!r}")


def _missing_parents(journal: Journal, name: str) -> list[str]:
    parents = (name[:at] for at, char in enumerate(name) if char == "/")
    return [parent for parent in parents if parent not in journal.map.named]


def _add(journal: Journal, transaction: Transaction, wanted: list[str]) -> None:
    for name, number in zip(wanted, journal.free_folder_numbers(), strict=False):
        transaction.own.append(journal.start_box(number, name, journal.map.seq + 1))


def rename(journal: Journal, old: str, new: str) -> None:
    """Children follow. `old` may be a mere level of their names."""
    if new.startswith(f"{old}/"):
        raise InvalidError(f"{old!r} cannot be moved into itself")
    with journal.locked() as index:
        family = [each for name, each in index.named.items() if f"{name}/".startswith(f"{old}/")]
        family = family or [journal.folder(old)]
        _check_free(journal, new)
        transaction = Transaction()
        new_names = {}
        for folder in family:
            name = new_names[folder.number] = names.mailbox_name(new + folder.name[len(old) :])
            if old == new or index.named.get(name) not in family:
                _check_free(journal, name)
            transaction.to_box(folder, BoxOp.NAME, name)
        transaction.to_map(MapOp.RENAME, new_names)
        _add(journal, transaction, _missing_parents(journal, new))
        journal.run(transaction)


def delete(journal: Journal, name: str) -> None:
    """Its messages are expunged. Its children stay."""
    if name == names.INBOX:
        raise InvalidError("INBOX cannot be deleted; expunge its messages instead")
    with journal.locked():
        folder = journal.folder(name)
        transaction = Transaction()
        entries = entries_of(journal.writable_box(folder))
        expunge.count_down(transaction, (entry.row for entry in entries))
        expunge_notes.note_removal(journal, transaction, folder, entries)
        transaction.to_map(MapOp.DELETE, folder.number)
        journal.run(transaction)
        with journal.after_the_fact():
            remove_indexes(journal, folder.number)
    expunge.bury(journal)


def remove_indexes(journal: Journal, number: int) -> None:
    """Of a folder that the map does not have. Its u.* files are left to purge."""
    path = journal.home.box_index(number)
    with suppress(FileNotFoundError, DamagedError):
        # The directory may be a link to a mailbox that is in use, here or in another account.
        log = Log(f"{path}.log")
        journal.require_own_file(log.path, log.fields)
        in_use = (dirname(journal.home.box_index(each)) for each in journal.map.folders)
        if any(fs.same_file(fs.stat(each), fs.stat(dirname(path))) for each in in_use):
            raise UnavailableError(
                f"{journal.home.account}: {dirname(path)} is only a link to another mailbox; "
                "remove the link"
            )
    directory = dirname(path)
    for name in fs.names_in(directory):
        if name.startswith("index"):
            fs.unlink(f"{directory}/{name}")


def subscribe(journal: Journal, name: str, wanted: bool) -> None:
    """A subscription is to a name, and outlives its mailbox (RFC 3501 6.3.6)."""
    with journal.locked() as index:
        if wanted:
            journal.folder(name)
        if (name in index.subscriptions) != wanted:
            journal.run(Transaction([(MapOp.SUBSCRIBE, name, wanted)]))


def adopt(journal: Journal, folder: Folder, uidvalidity: int) -> None:
    if not 0 < uidvalidity < MAX_UID - (1 << 24):  # those that come later must be greater
        raise InvalidError(f"{uidvalidity} cannot serve as a UIDVALIDITY")
    with journal.locked():
        if journal.writable_box(folder := journal.current(folder)).uidnext > 1:
            raise ConflictError(f"{journal.home.account} {folder.name} has given out UIDs already")
        journal.home.next_uidvalidity(uidvalidity)
        journal.run(Transaction([(MapOp.VALIDITY, folder.number, uidvalidity)]))


def skip_to(journal: Journal, folder: Folder, uidnext: int) -> None:
    if uidnext > MAX_UID:
        raise InvalidError(f"{uidnext} is beyond the last UID")
    with journal.locked():
        if journal.writable_box(folder := journal.current(folder)).uidnext < uidnext:
            journal.run(Transaction([], {folder.number: [(BoxOp.SKIP, uidnext)]}))
