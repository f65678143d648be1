"""Back up all accounts, and restore any of them. One account's trouble does not stop the others."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial

from store import fs, header, markers
from store.api.maintenance import Progress, about, counter, unreachable_homes
from store.api.recoverable import Selector, selecting
from store.dbox.account import index_copy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.maintenance import purge
from store.dbox.maintenance.orphan_links import sweep
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.maintenance.rename_account import rename
from store.dbox.maintenance.upgrade import upgrade
from store.dbox.recovery import backup, backup_names
from store.dbox.recovery.backup import AccountBackup, BackupRun
from store.dbox.recovery.copy_account import Transferred
from store.dbox.recovery.loss import restart_if_deleted
from store.dbox.recovery.repair import Repair
from store.dbox.recovery.restore import Restore, RestoreRequest
from store.dbox.volumes.home import Home
from store.dbox.volumes.roots import Roots
from store.errors import (
    ConflictError,
    DamagedError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    UnavailableError,
)
from store.options import Options

_VERIFIED_BY_EVERY_RUN = 1 << 30  # bytes of mail
_DAY = 24 * 3600


def back_up(
    accounts: OpenAccounts,
    directory: fs.PathName,
    progress: Progress | None,
    create: bool,
    verify: bool,
    give_up: Collection[str],
) -> Transferred:
    roots, result = accounts.roots, Transferred()
    with ExitStack() as stack:
        stack.enter_context(roots.maintenance(shared=True))
        copies = stack.enter_context(closing(_open_destination(roots, directory, create)))
        stack.enter_context(copies.roots.maintenance())
        tally, advance = MaintenanceRun(copies.roots), counter(progress, accounts.all())
        run = BackupRun(result, advance, tally, Repair(copies.roots), partial(_writable, roots))
        not_renamed = _follow_renames(roots, copies.roots, result)
        names = [name for name in _names(accounts) if name not in not_renamed]
        held = [name for name in _names(copies) if name not in not_renamed]
        for name in sorted(set(give_up) - set(held)):
            result.problems.append(f"the backup has no account {name} to give up")
        for name in sorted(set(held) - set(names)):
            with _going_on(name, result):
                _tend_orphan(copies.get(name), run, name in give_up)
        to_verify = set(names) if verify else _todays_share(copies.roots, names)

        def update(name: str) -> None:
            job = AccountBackup(accounts.get(name), copies.get(name), run)
            job.update(verify=name in to_verify, give_up=name in give_up)

        _update_all(names, update, result)
        if result.problems:  # the backup still holds the mail of an account that was left out
            result.messages = _count_messages(copies)
        result.problems += unreachable_homes(roots)
        result.problems += (f"in the backup, {problem}" for problem in tally.result.problems)
        if not result.problems:  # what an interrupted run has left
            with _going_on("the backup", result):
                sweep(copies.roots, copies.all, tally, dry_run=False)
    return result


def _names(accounts: OpenAccounts) -> list[str]:
    """Only the names are kept, since an account that stays open holds descriptors."""
    return [account.name for account in accounts.all()]


def _count_messages(accounts: OpenAccounts) -> int:
    count = 0
    for account in accounts.all():
        with suppress(StoreError, OSError), account.reading() as indexes:
            count += indexes.map.messages
    return count


def _update_all(accounts: list[str], update: Callable[[str], None], result: Transferred) -> None:
    """Accounts that find no room are tried again once every account has freed what was due."""
    short_of_space = []
    for name in accounts:
        counted = result.messages
        with _going_on(name, result):
            try:
                update(name)
            except NoSpaceError:
                result.messages = counted
                short_of_space.append(name)
    for name in short_of_space:
        with _going_on(name, result), _saying_how_to_free_space():
            update(name)


@contextmanager
def _going_on(account: str, result: Transferred) -> Iterator[None]:
    try:
        yield
    except (StoreError, OSError) as error:
        result.problems.append(about(account, error))


@contextmanager
def _saying_how_to_free_space() -> Iterator[None]:
    try:
        yield
    except NoSpaceError as error:
        advice = "All that was due is freed. Enlarge the volume, or shorten backup.keep_deleted"
        raise NoSpaceError(f"{error}. {advice}") from None


def _open_destination(source: Roots, directory: fs.PathName, create: bool) -> OpenAccounts:
    path = fs.absolute_path(directory)
    if source.contains(path):
        raise ConflictError(f"{directory} is inside the store; back up to another directory")
    if marker := markers.read(path):
        _require_backup_of(source, marker, path)
    else:
        _require_empty(path)
        if not create:
            raise UnavailableError(
                f"there is no backup in {directory}; mount its volume, "
                "or start a new backup with 'lmtp-deliver backup --create'"
            )
    options = replace(
        source.options,
        attachments_root=None,
        index_root=None,
        alt_root=None,
        home=source.home,
        fanout=1,
        grace=0,
        keep_deleted=0,
    )
    roots = Roots(path, options, create=True, read_only=False, backup_of=source.id)
    upgrade(roots)
    marker = markers.read(path) or {}
    if marker.get("source") != source.real_data:
        markers.write(path, marker | {"source": source.real_data})
    return OpenAccounts(roots)


def _require_backup_of(source: Roots, marker: header.Fields, path: str) -> None:
    if not marker.get("backup of"):
        raise ConflictError(f"{path} holds another store; back up to another directory")
    if marker["backup of"] != source.id:
        raise ConflictError(
            f"{path} holds the backup of another store, and stays as it is. If this store has "
            f"replaced that one, run 'lmtp-deliver restore --all-users {path}'. "
            "Back up to another directory"
        )
    original = marker.get("source", source.real_data)
    if fs.real_path(original) != source.real_data and _holds_store(original, source.id):
        raise ConflictError(
            f"{path} holds the backup of the store in {original}, of which this one is a copy; "
            f"back up to another directory. If that store is no longer used, rename {original}"
        )


def _holds_store(directory: str, store_id: bytes) -> bool:
    with suppress(StoreError, OSError):
        return (markers.read(directory) or {}).get("id") == store_id
    return False


def _require_empty(path: str) -> None:
    """Upkeep would take other people's files for its own leftovers, and remove them."""
    ours = ("lost+found", "locks")  # a crash may have left the second
    for name in fs.names_in(path):
        if name not in ours and not name.startswith(fs.TEMP_PREFIX):
            raise ConflictError(
                f"{path} is neither empty nor a backup: it holds {name}, and has no "
                f"{markers.NAME}; back up to a directory of its own"
            )


def _writable(source: Roots, account: str) -> OpenAccount:
    """The store was opened read-only, since a backup changes it only after an accident."""
    roots = Roots(source.data, source.options, create=False, read_only=False)
    upgrade(roots)
    return OpenAccount(Home(roots, account))


def _follow_renames(source: Roots, copy: Roots, result: Transferred) -> set[str]:
    """Rename in the backup the accounts that were renamed in the store.

    Return the old and new names of those for which that has failed. They must wait for the next
    run, or the backup would get the same account twice.
    """
    for old, new in backup_names.unfinished_renames(copy):
        with _going_on(old, result):
            rename(copy, old, new, lambda: None)
    for old, new in backup_names.renames_for(copy, source):
        with _going_on(old, result):
            rename(copy, old, new, lambda: None)
    left = backup_names.names_in_store(copy, source)
    for old, new in left.items():
        result.problems.append(f"{new} was not backed up, since the backup still has it as {old}")
    return {*left, *left.values()}


def _tend_orphan(held: OpenAccount, run: BackupRun, give_up: bool) -> None:
    """An account of the backup that the store does not know. Its absence proves no deletion."""
    taken = index_copy.take(held)
    if give_up:
        backup.expunge_from_backup(held, taken, taken.guids())
    elif count := len(taken.guids()):
        problem = f"{held.home.account} is not in the store"
        raise ConflictError(f"{problem}. {backup.how_to_restore(held, count)}")
    purge.purge(held, run.maintenance)


def _todays_share(copy: Roots, accounts: list[str]) -> set[str]:
    """The accounts that a plain run reads back. A large backup gives others their turn tomorrow."""
    day = int(time.time() // _DAY)
    share, room = set(), _VERIFIED_BY_EVERY_RUN
    for name in sorted(accounts, key=lambda name: header.checksum(name.encode(), day)):
        with suppress(DamagedError, OSError):
            registered = copy.registry.read(name)
            if registered and registered.progress.size <= room:
                share.add(name)
                room -= registered.progress.size
    return share


def restore(
    accounts: OpenAccounts,
    account: str | None,
    directory: fs.PathName,
    wish: RestoreRequest,
    selector: Selector | None,
    progress: Progress | None,
) -> Transferred:
    """With no account, restore all that the backup has."""
    try:
        roots = Roots(directory, Options(), create=False, read_only=True)
    except NotFoundError:
        raise NotFoundError(f"there is no backup in {directory}") from None
    if fs.same_file(fs.stat(roots.data), fs.stat(accounts.roots.data)):
        raise ConflictError(f"{directory} is this store itself")
    result = Transferred()
    with closing(OpenAccounts(roots)) as copies:
        pairs = _pairs(account, accounts, copies)
        advance = counter(progress, map(copies.get, pairs))
        for held, name in pairs.items():
            own_wish = wish._replace(select=selecting(copies, held, selector))
            try:
                if not wish.dry_run:
                    _make_restorable(accounts.get(name))
                # Only now, since a backup run takes the two locks in the other order.
                with roots.maintenance(shared=True):
                    job = Restore(copies.get(held), accounts.get(name), own_wish, advance)
                    result.add(job.run())
            except (StoreError, OSError) as error:
                if account:
                    raise
                if not (wish.mailbox and isinstance(error, NotFoundError)):
                    result.problems.append(about(name, error))
        result.problems += [] if account else unreachable_homes(roots)
    return result


def _pairs(account: str | None, accounts: OpenAccounts, copies: OpenAccounts) -> dict[str, str]:
    """The accounts of the backup that are wanted, each with the name that it has in the store."""
    renamed = backup_names.names_in_store(copies.roots, accounts.roots)
    if account is None:
        return {held: renamed.get(held, held) for held in _names(copies)}
    pairs = {held: name for held, name in renamed.items() if name == account}
    if not pairs and account not in renamed and copies.get(account).exists():
        pairs = {account: account}
    if not pairs:
        raise NotFoundError(f"the backup in {copies.roots.data} has no account {account}")
    return pairs


def _make_restorable(account: OpenAccount) -> None:
    """Repair an account whose indexes are damaged, and start again one whose home was deleted."""
    try:
        if account.exists():
            index_copy.take(account)
    except (DamagedError, UnavailableError):
        roots = account.roots
        with roots.maintenance():
            with suppress(DamagedError):
                restart_if_deleted(Home(roots, account.name))
            account.forget()
            if account.exists():
                Repair(roots).account(account.name)
