"""Work that runs over many accounts under the maintenance lock."""

from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from store import fs
from store.attachments.backends import require_extra
from store.attachments.heal import Healer
from store.dbox import purge
from store.dbox.compact import compact as compact_account
from store.dbox.garbage import Purged, Tally
from store.dbox.journal import Journal
from store.dbox.recovery import backup
from store.dbox.recovery.check import Finding
from store.dbox.recovery.repair import check_account, check_shared
from store.dbox.recovery.restore import restore_account
from store.dbox.recovery.transfer import Transferred
from store.dbox.relink import relink
from store.dbox.roots import ATTACHMENTS, DATA, Roots
from store.dbox.sweep import sweep
from store.errors import ConflictError, DamagedError, NotFoundError, StoreError
from store.face.journals import Journals
from store.options import Options

if TYPE_CHECKING:
    from store.face.sharing import Sharing

Progress: TypeAlias = Callable[[int, int], object]


class Moved(NamedTuple):
    messages: int
    problems: list[str]
    notices: list[str]


def _about(journal: Journal, error: Exception) -> str:
    account = journal.home.account
    return str(error) if str(error).startswith(account) else f"{account}: {error}"


def _counter(progress: Progress | None, journals: Iterable[Journal]) -> Callable[[int], None]:
    done = total = 0
    for journal in journals if progress else ():
        with suppress(StoreError, OSError), journal.reading() as index:
            total += index.messages

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress:
            progress(done, max(done, total))

    return advance


def purge_accounts(journals: Journals, only: str | None, dry_run: bool, compact: bool) -> Purged:
    """One account's trouble does not stop the others, but it does stop the sweep."""
    roots = journals.roots
    with roots.maintenance(shared=dry_run):
        tally = Tally(roots.attachments)
        problems = tally.result.problems
        for journal in [journals.get(only)] if only else journals.all():
            try:
                roots.even_when_full(
                    partial(purge.estimate if dry_run else purge.purge, journal, tally)
                )
                if compact and not dry_run:
                    compact_account(journal, tally)
            except (StoreError, OSError) as error:
                if only:
                    raise
                problems.append(_about(journal, error))
        if not only and not problems:
            try:
                sweep(roots, journals.all, tally, dry_run)
            except DamagedError as error:
                problems.append(f"no unreferenced attachment was collected: {error}")
        if roots.attachments.bucket and not dry_run:
            sharing(journals).purge(tally.result, everyone=not (only or problems))
    return tally.result


def sharing(journals: Journals) -> "Sharing":
    require_extra()
    from store.face.sharing import Sharing

    return Sharing(journals)


def move_attachments(journals: Journals, progress: Progress | None) -> Moved:
    roots, messages = journals.roots, 0
    with roots.maintenance():
        tally, advance = Tally(roots.attachments), _counter(progress, journals.all())
        for journal in journals.all():
            roots.require_space(DATA, ATTACHMENTS)
            try:
                messages += relink(journal, tally)
                with journal.reading() as index:
                    advance(index.messages)
            except DamagedError as error:
                tally.result.problems.append(_about(journal, error))
    return Moved(messages, tally.result.problems, tally.result.notices)


def check(
    journals: Journals, only: str | None, repair: bool, progress: Progress | None
) -> list[Finding]:
    roots, findings = journals.roots, []
    with roots.maintenance(shared=not repair):
        accounts = [only] if only else [journal.home.account for journal in journals.all()]
        advance = _counter(progress, map(journals.get, accounts))
        healer = Healer(roots.attachments.local)
        for account in accounts:
            try:
                findings += check_account(roots, account, advance, repair, healer)
            except OSError as error:
                findings.append(Finding("file", str(error), account))
        findings += () if only else check_shared(roots, repair, healer)
        if roots.attachments.is_member and not only:
            findings += sharing(journals).check(repair)
        return findings


def back_up(journals: Journals, directory: fs.PathName, progress: Progress | None) -> Transferred:
    roots, result = journals.roots, Transferred()
    with closing(_backup_store(roots, directory)) as copies, roots.maintenance(shared=True):
        advance = _counter(progress, journals.all())
        with copies.roots.maintenance():
            for journal in journals.all():
                try:
                    backup.back_up(journal, copies.get(journal.home.account), result, advance)
                except (DamagedError, ConflictError) as error:
                    result.problems.append(_about(journal, error))
            if not result.problems:  # what an interrupted run has left
                sweep(copies.roots, copies.all, Tally(copies.roots.attachments), dry_run=False)
    return result


def _backup_store(source: Roots, directory: fs.PathName) -> Journals:
    path = fs.real_path(directory)
    if any(f"{path}/".startswith(f"{fs.real_path(root)}/") for root in source.paths.values()):
        raise ConflictError(f"{directory} is inside the store; back up to another directory")
    plain = {"attachments_root": None, "index_root": None, "alt_root": None}
    options = replace(source.options, **plain, home=source.home, fanout=1, grace=0)  # type: ignore[arg-type]
    roots = Roots(directory, options, create=True, read_only=False, backup_of=source.id)
    if roots.backup_of != source.id:
        raise ConflictError(f"{directory} holds another store; back up to another directory")
    return Journals(roots)


def restore(
    journals: Journals,
    account: str,
    directory: fs.PathName,
    mailbox: str | None,
    progress: Progress | None,
) -> Transferred:
    try:
        roots = Roots(directory, Options(), create=False, read_only=True)
    except NotFoundError:
        raise NotFoundError(f"there is no backup in {directory}") from None
    with closing(Journals(roots)) as copies, roots.maintenance(shared=True):
        if not (source := copies.get(account)).exists():
            raise NotFoundError(f"the backup in {directory} has no account {account}")
        return restore_account(source, journals.get(account), mailbox, _counter(progress, [source]))
