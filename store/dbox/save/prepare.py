"""Do all for a finished message that needs no account lock, once for all its recipients."""

import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from store import names
from store.dbox.account.flags import Flags
from store.dbox.account.transaction import Transaction
from store.dbox.records import record as records
from store.dbox.records.record import Body, Record
from store.dbox.save import dkim_roundtrip
from store.dbox.save.incoming import IncomingMessage
from store.dbox.save.targets import Result, Saved, Target
from store.dbox.volumes.roots import Roots
from store.errors import InvalidError
from store.mime.signatures import DkimResult


@dataclass(slots=True)
class PendingSave:
    """One copy of a message, ready to be appended. Its attachment links are durable."""

    target: Target
    account: str
    flags: Flags
    record: Record
    metadata: bytes
    """The record's fields, encoded."""
    body: Body
    """The compressed text, which all copies of the message share."""
    also: dict[str, Flags]
    """The further mailboxes that list this record, with its flags in each."""
    attachment_bytes: int = 0
    """What new attachments have added to the store. The first copy counts all of them."""
    is_all_or_none: bool = False
    """Whether it must fail if another save of its transaction does."""
    transaction: Transaction | None = None
    result: Result | None = None

    @property
    def length(self) -> int:
        """The bytes that the record takes in a mail file."""
        return records.HEAD.size + len(self.metadata) + self.body.length

    @property
    def usage(self) -> int:
        """The bytes that count against the quota."""
        return self.record.size * (1 + len(self.also))

    @property
    def may_be_logged(self) -> bool:
        """Whether a transaction may name it. Its links must then stay, even after an error."""
        return self.transaction is not None and self.transaction.may_be_logged

    def succeed(self, uid: int, uidvalidity: int, record_length: int) -> None:
        """Set the result, now that the copy is durable."""
        record = self.record
        self.result = Saved(
            account=self.account,
            mailbox=record.mailbox,
            uid=uid,
            uidvalidity=uidvalidity,
            guid=record.guid.hex(),
            size=record.size,
            stored=record_length + self.attachment_bytes,
            attachments=len(record.references),
            fell_back=record.fell_back,
            dkim=tuple(map(DkimResult._make, record.dkim)),
        )


def prepare(
    roots: Roots, message: IncomingMessage, targets: Sequence[Target]
) -> list[PendingSave | Exception]:
    """Return a pending save for each target, or the error that it has met.

    If the message has attachments, the caller has a lease, and keeps it until the commit.
    """
    try:
        links_by_copy, attachment_bytes = _link_attachments(roots, message, len(targets))
    except Exception as error:
        return [error] * len(targets)
    prepared: list[PendingSave | Exception] = []
    for target, links in zip(targets, links_by_copy, strict=True):
        try:
            save = _pending_save(message, target, links)
            save.attachment_bytes = 0 if prepared else attachment_bytes
            prepared.append(save)
        except Exception as error:
            roots.attachments.abandon(links)
            prepared.append(error)
    return prepared


def _link_attachments(
    roots: Roots, message: IncomingMessage, copies: int
) -> tuple[list[list[str]], int]:
    """Store the attachments, durably, and check that the message can be put together from them.

    Return each copy's links, and the bytes that were written. A crash from here on leaves links
    that no record names, and the sweep collects those.
    """
    no_links: list[list[str]] = [[]] * copies
    if not message.cuts:
        dkim_roundtrip.check_once(roots, message, [])
        return no_links, 0
    links_by_copy, written = roots.attachments.add(message.contents(), copies)
    is_split = False
    try:
        dkim_roundtrip.check_once(roots, message, links_by_copy[0])
        is_split = not message.fell_back
    finally:
        if not is_split:
            for links in links_by_copy:
                roots.attachments.abandon(links)
    return (links_by_copy, written) if is_split else (no_links, 0)


def new_guid() -> bytes:
    """Return a GUID that no message has."""
    return secrets.token_bytes(16)


def _pending_save(message: IncomingMessage, target: Target, links: list[str]) -> PendingSave:
    now = int(time.time())
    guid = message.reserved_guid or new_guid()
    message.reserved_guid = None
    record = Record(
        guid=guid,
        received=int(target.received.timestamp()) if target.received else now,
        saved=now,
        mailbox=names.spelled_mailbox_name(target.mailbox),
        content_size=message.size,
        digest=message.digest,
        prefix=target.prefix,
        references=message.references(links),
        dkim=message.dkim,
        fell_back=message.fell_back,
        bare=message.count_bare_line_feeds(target.prefix),
    )
    flags = Flags.parse(target.flags)
    account = names.account_name(target.account)
    metadata = records.metadata(record)
    also = _further_mailboxes(target.also, record.mailbox) if target.also else {}
    return PendingSave(target, account, flags, record, metadata, message.body(), also)


def _further_mailboxes(also: Mapping[str, Iterable[str]], first: str) -> dict[str, Flags]:
    further = {names.mailbox_name(name): Flags.parse(flags) for name, flags in also.items()}
    if names.composed(first) in further or len(further) < len(also):
        raise InvalidError("a target names the same mailbox twice")
    return further
