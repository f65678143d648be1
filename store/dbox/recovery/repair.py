"""Check a whole store or one account, and mend what can be mended. No message is ever removed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import filterfalse

from store import markers
from store.attachments import heal
from store.attachments.objects.names import is_shared
from store.dbox.garbage import Tally
from store.dbox.home import Home, homes, quarantine
from store.dbox.journal import Journal
from store.dbox.recovery.check import Checker, Finding
from store.dbox.recovery.rebuild import rebuild
from store.dbox.relocate import Relocation
from store.dbox.roots import Roots
from store.errors import DamagedError

Advance = Callable[[int], None]


def check_account(
    roots: Roots, account: str, advance: Advance, repair: bool, healer: heal.Healer
) -> list[Finding]:
    def look(advance: Advance = lambda _: None) -> tuple[Checker, list[Finding]]:
        checker = Checker(Journal(Home(roots, account)), advance)
        return checker, checker.run()

    checker, findings = look(advance)
    if not repair or not any(each.is_damage for each in findings):
        return findings
    journal = Journal(Home(roots, account))
    seen, lost = list(findings), []
    if any(each.kind == "index" for each in findings):
        lost = [Finding("message", problem, account) for problem in rebuild(journal).problems]
        checker, findings = look()
        seen += findings
    healer.heal(filterfalse(is_shared, checker.bad_links), journal.home.quarantine)
    if checker.bad_files:
        with suppress(DamagedError):  # the check below reports it
            relocation = Relocation(journal, Tally(roots.attachments), lambda _: False)
            relocation.run(checker.bad_files, lambda row: row.name)
    left = look()[1] + lost
    still = {each.guid for each in left if each.guid}
    mended = (
        x for x in dict.fromkeys(seen) if x.is_damage and x not in left and x.guid not in still
    )
    return [*(replace(each, repaired=True) for each in mended), *left]


def check_shared(roots: Roots, repair: bool, healer: heal.Healer) -> Iterator[Finding]:
    """What belongs to no one account."""
    for path in roots.paths.values():
        if not markers.is_whole(path):
            if repair and (fields := markers.read(path)):
                markers.write(path, fields)
            yield Finding("marker", f"one copy of the marker of {path} is damaged", repaired=repair)
    for path, account in sorted(homes(roots).items()):
        if not account:
            yield Finding("file", f"{path} is not the home of an account; mount it or move it")
    count = 0
    for links in heal.split_copies(roots.attachments.local):
        count += 1
        if repair:
            with roots.lease():
                healer.share(links, partial(quarantine, roots.data, ""))
    if count:
        problem = f"{count} of the attachments are stored more than once, which only costs space"
        yield Finding("notice", problem, repaired=repair)
