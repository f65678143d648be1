"""Where a copy of a message is to go, and what became of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, TypeAlias

from store import names
from store.mime.signatures import DkimResult


@dataclass(slots=True)
class Target:
    """Where one copy goes. The account is created if need be; the mailbox must exist."""

    account: str
    mailbox: str = names.INBOX
    prefix: bytes = b""
    """Put before the message, in this copy alone: its delivery headers."""
    flags: Iterable[str] = ()
    received: datetime | None = None
    quota: int | None = None
    """The copy is refused if the account's messages would then have more bytes than this."""
    uid: int | None = None
    """For imports: see Mailbox.adopt(). It must not be below the mailbox's next UID."""


class Saved(NamedTuple):
    """A copy that is durable."""

    account: str
    mailbox: str
    uid: int
    uidvalidity: int
    guid: str
    size: int
    stored: int
    """The bytes that it added to the store, without indexes."""
    attachments: int
    fell_back: bool
    """It failed the round-trip check, and was stored whole."""
    dkim: tuple[DkimResult, ...]


Result: TypeAlias = Saved | Exception
