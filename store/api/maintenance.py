"""Work that runs over many accounts under the maintenance lock."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from store.attachments.backends import require_extra
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.maintenance import purge
from store.dbox.maintenance.compact import compact as compact_account
from store.dbox.maintenance.move_attachments import move_account_attachments
from store.dbox.maintenance.orphan_links import sweep
from store.dbox.maintenance.release import MaintenanceRun, Purged
from store.dbox.recovery.finding import Finding
from store.dbox.recovery.health import require_healthy
from store.dbox.recovery.repair import Repair, check_account, check_shared
from store.dbox.volumes.home import NOT_A_HOME, Home, homes
from store.dbox.volumes.mounts import doubts_from_the_upgrade
from store.dbox.volumes.roots import ATTACHMENTS, DATA, Roots
from store.errors import DamagedError, StoreError, UnavailableError

if TYPE_CHECKING:
    from store.api.cluster import Sharing

Progress: TypeAlias = Callable[[int, int], object]


class Moved(NamedTuple):
    messages: int
    problems: list[str]
    notices: list[str]


def about(account: str, error: Exception) -> str:
    """An error's text, beginning with the account that it is about."""
    return str(error) if str(error).startswith(account) else f"{account}: {error}"


def counter(progress: Progress | None, accounts: Iterable[OpenAccount]) -> Callable[[int], None]:
    """A function that adds to the messages done, and reports them with these accounts' total."""
    done = total = 0
    for account in accounts if progress else ():
        with suppress(StoreError, OSError), account.reading() as indexes:
            total += indexes.map.messages

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress:
            progress(done, max(done, total))

    return advance


def unreachable_homes(roots: Roots) -> list[str]:
    """Name the directories that may hold accounts which no job can reach."""
    strange = [f"{path} {NOT_A_HOME}" for path, name in sorted(homes(roots).items()) if not name]
    return strange + [problem for _, problem in doubts_from_the_upgrade(roots)]


def purge_accounts(
    accounts: OpenAccounts, only: str | None, dry_run: bool, compact: bool, erase: bool
) -> Purged:
    """One account's trouble does not stop the others, but it does stop the sweep."""
    roots = accounts.roots
    with roots.maintenance(shared=dry_run):
        tally = MaintenanceRun(roots, erase=erase)
        problems = tally.result.problems
        for account in [accounts.get(only)] if only else accounts.all():
            try:
                roots.even_when_full(
                    partial(purge.estimate if dry_run else purge.purge, account, tally)
                )
                if compact and not dry_run:
                    compact_account(account, tally)
            except (StoreError, OSError) as error:
                if only:
                    raise
                problems.append(about(account.name, error))
        if not only and not problems:
            try:
                sweep(roots, accounts.all, tally, dry_run)
            except DamagedError as error:
                problems.append(f"no unreferenced attachment was collected: {error}")
        if roots.attachments.bucket and not dry_run:
            sharing(accounts).purge(tally.result, everyone=not (only or problems))
    return tally.result


def sharing(accounts: OpenAccounts) -> "Sharing":
    require_extra()
    from store.api.cluster import Sharing

    return Sharing(accounts)


def move_attachments(accounts: OpenAccounts, progress: Progress | None) -> Moved:
    roots, messages = accounts.roots, 0
    with roots.maintenance():
        tally, advance = MaintenanceRun(roots), counter(progress, accounts.all())
        for account in accounts.all():
            roots.require_space(DATA, ATTACHMENTS)
            try:
                account.require_writable()
            except (UnavailableError, OSError) as error:
                tally.result.problems.append(about(account.name, error))
                continue
            try:
                messages += move_account_attachments(account, tally)
                with account.reading() as indexes:
                    advance(indexes.map.messages)
            except DamagedError as error:
                tally.result.problems.append(about(account.name, error))
    return Moved(messages, tally.result.problems, tally.result.notices)


def check(
    accounts: OpenAccounts, only: str | None, repair: bool, progress: Progress | None
) -> list[Finding]:
    roots, findings = accounts.roots, []
    with roots.maintenance(shared=not repair):
        names = [only] if only else [account.name for account in accounts.all()]
        advance = counter(progress, map(accounts.get, names))
        repairer = Repair(roots) if repair else None
        for name in names:
            try:
                if repairer:
                    findings += repairer.account(name, advance)
                else:
                    findings += check_account(roots, name, advance)[1]
            except OSError as error:
                findings.append(Finding("file", str(error), name))
        findings += () if only else check_shared(roots, repairer)
        if roots.attachments.is_member and not only:
            findings += sharing(accounts).check(repair)
        return findings


def account_problems(roots: Roots, time_limit: float | None) -> list[str]:
    """The accounts are taken in a random order, so that repeated calls reach all of them."""
    roots.verify(reading=True)
    deadline = time.monotonic() + (float("inf") if time_limit is None else time_limit)
    problems = [problem for _, problem in doubts_from_the_upgrade(roots)]
    for account in roots.registry.accounts(shuffled=True):
        try:
            require_healthy(OpenAccount(Home(roots, account)))
        except (StoreError, OSError) as error:
            problems.append(about(account, error))
        if time.monotonic() >= deadline:
            break
    return sorted(problems)
