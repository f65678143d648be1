"""Read every message on both sides, and report the differences. Nothing is changed.

A match goes by the bytes alone. The history only pairs identical messages, and tells why a message
is here and not there.
"""

from collections import defaultdict
from contextlib import suppress

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import flags, history
from lmtp_deliver.transfer.matching import Matcher
from lmtp_deliver.transfer.model import Source, SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report
from store import Account, DamagedError, InvalidError, Message, NotFoundError, mailbox_name

_MAX_UIDS_SHOWN = 10


def run(account: Account, source: Source, report: Report) -> None:
    """Report as a problem whatever the source has, and the account lacks or has otherwise."""
    verifier = _Verifier(account, source, report)
    for name in source.folders:
        with report.catching(InvalidError, DamagedError):
            verifier.verify_mailbox(name)
    verifier.verify_subscriptions()
    with report.catching(DamagedError):
        verifier.report_extra_messages()


class _Verifier:
    def __init__(self, account: Account, source: Source, report: Report) -> None:
        self._account = account
        self._source = source
        self._report = report
        self._history = history.read(account, source.id).mailboxes
        self._matched_uids: dict[str, set[int]] = defaultdict(set)

    def verify_mailbox(self, name: str) -> None:
        matcher = Matcher(self._account, name, self._source, self._report)
        for folder in self._source.open_folders(name, self._report):
            renumbered = 0
            for message in folder.read_ahead(folder.messages):
                self._report.advance(1)
                with self._report.reading_a_message():
                    matches = matcher.compare(message, self._history[matcher.name])
                    self._verify_message(message, matches)
                    copy = matches.get(matcher.name)
                    if copy and message.uid and copy.uid != message.uid:
                        renumbered += 1
            self._verify_uids(folder, renumbered)

    def _verify_message(self, original: SourceMessage, matches: dict[str, Message | None]) -> None:
        if left_out := set(original.flags).difference(flags.storable(original.flags)):
            self._report.notify(f"{original.origin}: {' '.join(sorted(left_out))} cannot be stored")
        differences = []
        for name, copy in matches.items():
            if copy:
                self._matched_uids[name].add(copy.uid)
                differences += [f"{name} UID {copy.uid} has {x}" for x in _compare(original, copy)]
            else:
                differences.append(f"{name} has no sound message with these bytes")
        if differences:
            self._report.different += 1
            self._report.add_problem(f"{original.origin}: {'; '.join(differences)}")
        else:
            self._report.already_present += 1

    def _verify_uids(self, folder: SourceFolder, renumbered: int) -> None:
        """UIDs that were not kept cost clients a download, and no mail. They are only a notice."""
        try:
            uidvalidity = self._account.mailbox(folder.name).uidvalidity
        except NotFoundError:
            self._report.add_problem(f"{folder.name}: there is no such mailbox here")
            return
        if folder.uidvalidity not in (None, uidvalidity):
            self._report.notify(f"{folder.name}: the UIDVALIDITY differs, so clients reload it")
        elif renumbered:
            messages = format_count(renumbered, "message")
            self._report.notify(f"{folder.name}: the UID differs for {messages}")

    def verify_subscriptions(self) -> None:
        subscribed = set(map(mailbox_name, self._account.subscriptions()))
        for name in self._source.subscriptions:
            with suppress(NotFoundError, InvalidError):
                if self._account.mailbox(name).canonical_name not in subscribed:
                    self._report.add_problem(f"{name}: it is subscribed there, and not here")

    def report_extra_messages(self) -> None:
        """Report what is only here. That is a difference only if it once came from the source."""
        if self._report.failed:  # The copy of a message that could not be read would seem extra.
            return
        top = self._source.top_mailbox
        for mailbox in self._account.mailboxes():
            name = mailbox.canonical_name
            if top != "INBOX" and not f"{name}/".startswith(f"{top}/"):
                continue
            extra = [x for x in mailbox.messages() if x.uid not in self._matched_uids[name]]
            imported = self._history[name].imported_guids()
            self._report.only_here += len(extra)
            if departed := [message for message in extra if message.guid in imported]:
                self._report.add_problem(
                    f"{name}: {_list(departed)} came from the source, and matches nothing there now"
                )
            if own := [message for message in extra if message.guid not in imported]:
                self._report.notify(f"{name}: {_list(own)} is only here, as new mail would be")


def _compare(original: SourceMessage, copy: Message) -> list[str]:
    """Return what a copy has that differs from its original."""
    differences = []
    if not flags.agree(original, copy):
        theirs = " ".join(sorted(flags.storable(original.flags)))
        differences.append(f"the flags ({' '.join(sorted(copy.flags))}), not ({theirs})")
    if original.received and int(original.received.timestamp()) != copy.received.timestamp():
        remedy = "to mend that, expunge it here and then import with --mirror"
        differences.append(f"the date {copy.received}, not {original.received}; {remedy}")
    return differences


def _list(messages: list[Message]) -> str:
    uids = ",".join(str(message.uid) for message in messages[:_MAX_UIDS_SHOWN])
    more = len(messages) - _MAX_UIDS_SHOWN
    return f"UID {uids}, like {more:,} more," if more > 0 else f"UID {uids}"
