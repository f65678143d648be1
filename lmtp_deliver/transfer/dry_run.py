"""Work out what an import would do, mailbox by mailbox. Nothing is changed.

A server is asked for the bytes of a message only if the mailbox has others that it might match.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from lmtp_deliver.transfer import flags, history, mirror
from lmtp_deliver.transfer.matching import Matcher, Whereabouts
from lmtp_deliver.transfer.model import Source, SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report
from store import Account, DamagedError, InvalidError, Message, NotFoundError


@dataclass
class MailboxPlan:
    """What an import would do to one mailbox."""

    origins: list[str] = field(default_factory=list)
    """The source's folders that would go into it."""
    new: int = 0
    present: int = 0
    flags_changed: int = 0
    removed: int = 0


class Planner:
    """Plans one import. The report gets the counts that the import itself would have."""

    def __init__(
        self, account: Account | None, source: Source, report: Report, *, is_mirror: bool
    ) -> None:
        self._account = account
        self._source = source
        self._report = report
        self._is_mirror = is_mirror
        self._history = history.read(account, source.id)
        self._whereabouts = None if is_mirror else Whereabouts(account)
        self._has_new_inbox = False
        self._plans: dict[str, MailboxPlan] = defaultdict(MailboxPlan)
        self._matched_guids: dict[str, set[str]] = defaultdict(set)

    def run(self) -> dict[str, MailboxPlan]:
        """Return the plan for each mailbox, by its name."""
        for name in self._source.folders:
            with self._report.catching(InvalidError, DamagedError):
                matcher = Matcher(self._account, name, self._source, self._report)
                for folder in self._source.open_folders(name, self._report):
                    self._plan_folder(matcher, folder)
        if self._is_mirror and not self._report.problems:
            self._plan_removals()
        return self._plans

    def _plan_folder(self, matcher: Matcher, folder: SourceFolder) -> None:
        plan = self._plans[matcher.name]
        plan.origins.append(folder.origin)
        if matcher.name == self._source.top_mailbox and folder.has_keys:
            earlier = self._history.mailboxes[matcher.name].uidvalidity
            self._has_new_inbox = earlier not in (None, folder.uidvalidity)
        unknown = folder.messages
        if folder.has_keys and (self._source.is_remote or self._is_mirror):
            known = self._history.mailboxes[matcher.name]
            found = matcher.recognise(folder.messages, known, self._whereabouts)
            for message, copy in found.known:
                self._count(message, {matcher.name: copy}, folder)
            plan.present += len(found.moved_by_owner)
            self._report.already_present += len(found.moved_by_owner)
            self._report.deleted_here += len(found.deleted_here)
            unknown = found.unknown
        self._plan_unknown(matcher, folder, unknown)

    def _plan_unknown(
        self, matcher: Matcher, folder: SourceFolder, messages: Iterable[SourceMessage]
    ) -> None:
        # The bytes of a server's messages are costly, so they are fetched only where they matter.
        if self._source.is_remote and not matcher.unmatched:
            for message in messages:
                self._count(message, {matcher.name: None}, folder)
            return
        for message in folder.read_ahead(messages):
            with self._report.reading_a_message():
                matches = matcher.compare(message, self._history.mailboxes[matcher.name])
                self._count(message, matches, folder)

    def _count(
        self, message: SourceMessage, matches: dict[str, Message | None], folder: SourceFolder
    ) -> None:
        self._report.advance(1)
        for name, copy in matches.items():
            plan = self._plans[name]
            if folder.origin not in plan.origins:
                plan.origins.append(folder.origin)
            if not copy:
                plan.new += 1
                continue
            plan.present += 1
            self._matched_guids[name].add(copy.guid)
            if self._is_mirror and message.key and not flags.agree(message, copy):
                plan.flags_changed += 1
                self._report.flags_changed += 1
        if all(matches.values()):
            self._report.already_present += 1
        else:
            self._report.transferred += 1

    def _plan_removals(self) -> None:
        counts = {}
        for name, known in self._history.mailboxes.items():
            departed = known.imported_guids() - self._matched_guids[name]
            if self._account and departed:
                with suppress(NotFoundError):
                    messages = self._account.mailbox(name).messages()
                    counts[name] = sum(message.guid in departed for message in messages)
        if self._has_new_inbox or mirror.looks_wiped(self._report.found, sum(counts.values())):
            self._report.notify("the source may have lost mail, so nothing would be removed")
            return
        for name, count in counts.items():
            self._plans[name].removed = count
            self._report.removed += count
