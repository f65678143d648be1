"""Make imported mail follow its source: its flags, its UIDs, and its removal.

A move is a new message in one folder and a removal from another. Only a message that the history
shows to be imported is ever removed, and `undelete` can bring it back.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import flags
from lmtp_deliver.transfer.history import Copy, History, MailboxHistory
from lmtp_deliver.transfer.model import Source, SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report
from store import (
    Account,
    ConflictError,
    InvalidError,
    Mailbox,
    Message,
    NotFoundError,
    mailbox_name,
)

_MAX_REMOVED_FROM_AN_EMPTY_SOURCE = 20

Listing = dict[str, set[bytes]]
"""The keys that a source has, by the canonical name of their mailbox."""


def follow_flags(
    mailbox: Mailbox, pairs: Iterable[tuple[SourceMessage, Message]], report: Report
) -> None:
    """Give each copy the flags of its original."""
    uids_by_flags = defaultdict(list)
    for original, copy in pairs:
        if not flags.agree(original, copy):
            uids_by_flags[frozenset(flags.storable(original.flags))].append(copy.uid)
    for wanted, uids in uids_by_flags.items():
        mailbox.update_flags(uids, sorted(wanted), replace=True)
        report.flags_changed += len(uids)


def vacate_uids(
    mailbox: Mailbox, folder: SourceFolder, copies: Mapping[bytes, Copy], report: Report
) -> None:
    """Give a new UID to each message here whose UID means another message at the source.

    That happens if mail is delivered on both sides. A client that knows the source's message would
    otherwise go on showing it under that UID, and never fetch ours.
    """
    if folder.uidvalidity != mailbox.uidvalidity:
        return
    guid_by_uid = {x.uid: copies[x.key].guid for x in folder.messages if x.key in copies}
    clashing = [x.uid for x in mailbox.messages() if guid_by_uid.get(x.uid, x.guid) != x.guid]
    if clashing:
        mailbox.move(clashing, mailbox)
        messages = format_count(len(clashing), "message")
        report.notify(f"{mailbox.name}: renumbered {messages} here, as the source uses the UID too")


def follow_subscriptions(account: Account, source: Source, known: History, report: Report) -> None:
    """End the subscriptions to imported mailboxes that the source no longer has."""
    if report.problems or not source.has_subscriptions:
        return
    wanted = set()
    for name in source.subscriptions:
        with suppress(InvalidError):
            wanted.add(mailbox_name(name))
    for name in map(mailbox_name, account.subscriptions()):
        if name in known.mailboxes and name not in wanted:
            account.unsubscribe(name)


def protect_all(known: History, reason: str, report: Report) -> None:
    """Keep all that was imported so far for good, since the source seems to have lost its mail."""
    for mailbox in known.mailboxes.values():
        mailbox.copies = {key: Copy(copy.guid, False) for key, copy in mailbox.copies.items()}
    known.write_all()
    report.notify(
        f"{reason}, so the source may have lost mail; --mirror will not remove what came so far"
    )


def has_removals(known: History, listing: Listing) -> bool:
    """Return whether any folder or message has left the source."""
    return any(
        name not in listing or not listing[name].issuperset(mailbox.copies)
        for name, mailbox in known.mailboxes.items()
    )


def departed_guids(known: MailboxHistory, keys: set[bytes]) -> set[str]:
    """Return the GUIDs of the imported messages that none of the source's keys stands for."""
    # A message gets another key if its folder gets another UIDVALIDITY.
    kept = {copy.guid for key, copy in known.copies.items() if key in keys}
    return known.imported_guids() - kept


def looks_wiped(messages_there: int, departed: int) -> bool:
    """Return whether a source has lost too much for that to be its owner's doing."""
    return not messages_there and departed > _MAX_REMOVED_FROM_AN_EMPTY_SOURCE


def follow_removals(account: Account, known: History, listing: Listing, report: Report) -> None:
    """Remove the imported messages and the empty mailboxes that have left the source.

    Nothing is removed if the run had a problem. A message may have moved to a folder that could
    not be read, and its old copy is then the only one here.
    """
    departed = {
        name: departed_guids(mailbox, listing.get(name, set()))
        for name, mailbox in known.mailboxes.items()
    }
    count = sum(map(len, departed.values()))
    if report.problems:
        report.notify("nothing is removed until a run has no problem")
        return
    if looks_wiped(sum(map(len, listing.values())), count):
        protect_all(known, "every folder there is empty", report)
        report.add_problem(f"kept {format_count(count, 'message')} that the source no longer has")
        return
    for name, guids in departed.items():
        with suppress(NotFoundError):  # The mailbox may have been deleted here too.
            removed = _expunge(account.mailbox(name), guids)
            report.removed += removed
            if removed and not listing.get(name):
                state = "empty" if name in listing else "gone"
                messages = format_count(removed, "message")
                report.notify(f"{name}: removed {messages}, since the folder there is {state}")
        if name in listing:
            copies = known.mailboxes[name].copies
            known.mailboxes[name].copies = {
                key: copies[key] for key in listing[name] & copies.keys()
            }
        else:
            with suppress(NotFoundError, InvalidError, ConflictError):
                account.delete_mailbox(name, only_if_empty=True)
            del known.mailboxes[name]
    known.write_all()


def _expunge(mailbox: Mailbox, guids: set[str]) -> int:
    uids = [message.uid for message in mailbox.messages() if message.guid in guids] if guids else []
    return len(mailbox.expunge(uids)) if uids else 0
