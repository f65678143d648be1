"""Which message here is the copy of which message at a source.

The history lets a later run skip what it has, without reading it, and tells --mirror what it may
remove. It is never believed alone: a message is skipped only if its copy's GUID is in the account.
So a history that is lost or out of date costs time, and no mail. For the same reason a copy can be
recorded before it is saved, which leaves no imported message unrecorded after a crash.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack

from lmtp_deliver.transfer.report import TransferError
from store import Account, BusyError, ImportLog

_LOCK_SECONDS = 2
_KEY_SIZE = 16


def key_of(*facts: object) -> bytes:
    """Return the key of a source message, from facts that no other message of its folder has."""
    return hashlib.sha256(ascii(facts).encode()).digest()[:_KEY_SIZE]


class Copy(NamedTuple):
    """The message here that has the bytes of a source message."""

    guid: str
    is_imported: bool
    """False if it was here before, as delivered mail is. --mirror never removes such a message."""


@dataclass
class MailboxHistory:
    """What is known about one mailbox."""

    copies: dict[bytes, Copy] = field(default_factory=dict)
    """By the key of the source message."""
    uidvalidity: int | None = None
    """That of the source's folder."""
    was_subscribed: bool = False
    """Whether an import has subscribed to it."""

    def imported_guids(self) -> set[str]:
        """Return the GUIDs of the messages that an import has saved."""
        return {copy.guid for copy in self.copies.values() if copy.is_imported}


class History:
    """The history of one account and one source."""

    def __init__(self, log: ImportLog | None) -> None:
        self._log = log
        self.mailboxes: dict[str, MailboxHistory] = defaultdict(MailboxHistory)
        """By canonical name."""
        for entry in log.entries() if log else ():
            name, uidvalidity, was_subscribed, copies = msgpack.unpackb(entry)
            mailbox = self.mailboxes[name]
            mailbox.uidvalidity = uidvalidity
            mailbox.was_subscribed = was_subscribed
            mailbox.copies.update((key, Copy(*copy)) for key, copy in copies.items())

    def record(self, name: str, new_copies: Mapping[bytes, Copy]) -> None:
        """Add copies to a mailbox's history, and write them down with its other fields."""
        self.mailboxes[name].copies.update(new_copies)
        if self._log:
            self._log.append(self._entry(name, new_copies))

    def write_all(self) -> None:
        """Write the whole history anew, as is needed after anything was taken out of it."""
        if self._log:
            entries = (self._entry(name, each.copies) for name, each in self.mailboxes.items())
            self._log.replace(entries)

    def _entry(self, name: str, copies: Mapping[bytes, Copy]) -> bytes:
        mailbox = self.mailboxes[name]
        entry: bytes = msgpack.packb([name, mailbox.uidvalidity, mailbox.was_subscribed, copies])
        return entry


def read(account: Account | None, source_id: str | None) -> History:
    """Return the history, for a command that changes nothing."""
    return History(account.import_log(source_id) if account and source_id else None)


@contextmanager
def writing(account: Account, source_id: str | None) -> Iterator[History]:
    """Give the history, and keep other imports out of the account: both would save a message."""
    with ExitStack() as cleanup:
        try:
            cleanup.enter_context(account.import_log(source_id or "").lock(_LOCK_SECONDS))
        except BusyError:
            raise TransferError(f"another import into {account.name} is running") from None
        history = read(account, source_id)
        history.write_all()
        yield history
