"""Check a whole store or one account, and mend what can be mended. No message is ever removed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import filterfalse

from store import fs, markers
from store.attachments import heal
from store.attachments.objects.names import is_shared
from store.dbox.account.open_account import OpenAccount
from store.dbox.mailbox import expunge_notes
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Relocation
from store.dbox.recovery.check import Checker
from store.dbox.recovery.finding import Finding
from store.dbox.recovery.reattach import mend_markers
from store.dbox.recovery.rebuild import rebuild
from store.dbox.volumes.find_homes import NOT_A_HOME, homes
from store.dbox.volumes.home import Home, quarantine
from store.dbox.volumes.mounts import doubts_from_the_upgrade
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError, NewerFormatError, UnavailableError

Advance = Callable[[int], None]


def check_account(
    roots: Roots, account: str, advance: Advance = lambda _: None
) -> tuple[Checker, list[Finding]]:
    checker = Checker(OpenAccount(Home(roots, account)), advance)
    return checker, checker.run()


class Repair:
    """One run over any number of accounts. The caller has the maintenance lock."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self.healer = heal.Healer(roots.attachments.local)

    def account(self, account: str, advance: Advance = lambda _: None) -> list[Finding]:
        """Return what has been repaired, and then what is left."""
        checker, findings = check_account(self._roots, account, advance)
        if not findings:
            return []
        seen = list(findings)
        if any(each.kind in ("account", "marker") for each in findings):
            self._mend_markers(account)
            checker, findings = check_account(self._roots, account)
            seen += findings
        lost = []
        if checker.has_unlisted_mail or any(each.kind == "index" for each in findings):
            lost = self._rebuild(account)
            checker, findings = check_account(self._roots, account)
            seen += findings
        self._mend_files(account, checker)
        left = check_account(self._roots, account)[1] + lost
        still = {each.guid for each in left if each.guid}
        mended = (x for x in dict.fromkeys(seen) if x not in left and x.guid not in still)
        if any(each.kind == "account" for each in left):  # it may hide all that was seen before
            mended = (each for each in mended if each.kind == "index" and checker.could_read)
        return [*(replace(each, repaired=True) for each in mended), *left]

    def _mend_markers(self, name: str) -> None:
        with suppress(UnavailableError, DamagedError):  # the next check reports it
            mend_markers(Home(self._roots, name))
            account = OpenAccount(Home(self._roots, name))
            with account.account_lock() as entry:
                entry.claim()

    def _rebuild(self, account: str) -> list[Finding]:
        try:
            problems = rebuild(OpenAccount(Home(self._roots, account))).problems
        except NewerFormatError:
            raise
        except UnavailableError as error:
            return [Finding("account", str(error).removeprefix(f"{account}: "), account)]
        return [Finding("message", problem, account) for problem in problems]

    def _mend_files(self, name: str, checker: Checker) -> None:
        if not (checker.bad_links or checker.bad_files or checker.has_bad_evidence):
            return
        account = OpenAccount(Home(self._roots, name))
        with suppress(DamagedError, UnavailableError):  # the next check reports it
            account.require_writable()
            links = sorted(filterfalse(is_shared, checker.bad_links))
            self.healer.heal(links, account.home.quarantine)
            if checker.has_bad_evidence:
                fs.unlink(f"{account.home.data}/{expunge_notes.EVIDENCE_FILE}")
            if checker.bad_files:
                relocation = Relocation(account, Tally(self._roots), lambda _: False)
                relocation.run(checker.bad_files, lambda row: row.name)


def check_shared(roots: Roots, repair: Repair | None) -> Iterator[Finding]:
    """What belongs to no one account."""
    is_repaired = repair is not None
    for path in roots.paths.values():
        if not markers.is_whole(path):
            if repair and (fields := markers.read(path)):
                markers.write(path, fields)
            problem = f"one copy of the marker of {path} is damaged"
            yield Finding("marker", problem, repaired=is_repaired)
    for path, account in sorted(homes(roots).items()):
        if not account:
            yield Finding("file", f"{path} {NOT_A_HOME}")
    for _, problem in doubts_from_the_upgrade(roots):
        yield Finding("account", problem)
    count = 0
    for links in heal.split_copies(roots.attachments.local):
        count += 1
        if repair:
            with roots.lease():
                repair.healer.share(links, partial(quarantine, roots.data, ""))
    if count:
        problem = f"{count} of the attachments are stored more than once, which only costs space"
        yield Finding("notice", problem, repaired=is_repaired)
