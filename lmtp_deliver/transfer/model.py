"""The messages, folders and sources that every format hands to the importer."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import NamedTuple

from lmtp_deliver.transfer.report import Report, ignore
from store import Scripts, mailbox_name

BLOCK_SIZE = 256 << 10
"""How many bytes of a message are read at a time."""


class SourceMessage(NamedTuple):
    """A message to import.

    Unless it has a UID, it must be read before the folder's next message is asked for, because
    its file may be closed then.
    """

    origin: str
    """Where the message is, for error messages."""
    chunks: Callable[[], Iterator[bytes]]
    """Reads the message's bytes from the start."""
    received: datetime | None = None
    flags: Sequence[str] = ()
    uid: int | None = None
    mailboxes: Sequence[str] = ()
    """Where its labels put it, in place of its folder's mailbox."""
    key: bytes = b""
    """What a later run knows it by, from history.key_of(). An mbox's messages have none."""
    min_size: int = 0
    """A copy that is smaller than this with CRLF line endings is cut short."""


class SourceFolder(NamedTuple):
    """Messages to import into the mailbox `name`. Those with UIDs come first, in rising order."""

    name: str
    origin: str
    """What the source calls the folder."""
    messages: Iterable[SourceMessage] = ()
    total: int | None = None
    """The number of messages, if it is known in advance, for the progress bar."""
    uidvalidity: int | None = None
    uidnext: int = 1
    has_keys: bool = False
    """Whether each message has a key, and can be read at any time."""
    read_ahead: Callable[[Iterable[SourceMessage]], Iterable[SourceMessage]] = iter
    """Yields the given messages. Each is then quick to read, until the next is asked for."""


class Source:
    """The folders, subscriptions and scripts of one user. A subclass fills them in.

    `mailbox` takes what would go to INBOX, and the other folders go below it.
    """

    is_remote = False

    def __init__(self, mailbox: str) -> None:
        self.top_mailbox = mailbox_name(mailbox)
        self._top_as_given = mailbox.removesuffix("/")
        self.id: str | None = None
        """What tells this source from any other. It is None if no folder has keys."""
        self.folders: dict[str, list[Callable[[], SourceFolder]]] = defaultdict(list)
        """For each mailbox, the functions that open the folders which go into it."""
        self.subscriptions: list[str] = []
        self.has_subscriptions = False
        """Whether the source keeps subscriptions at all."""
        self.scripts = Scripts()

    def destination(self, folder_name: str) -> str:
        """Return the mailbox that a folder goes to. The source's top folder has the name ""."""
        if folder_name.upper() == "INBOX":
            folder_name = ""
        if self.top_mailbox == "INBOX":
            name = folder_name
        else:
            name = f"{self._top_as_given}/{folder_name}".rstrip("/")
        # INBOX is the only name whose letter case does not matter (RFC 3501 5.1).
        return re.sub(r"(?ai)^inbox(?=/|$)", "INBOX", name or "INBOX")

    def open_folders(self, mailbox: str, report: Report) -> Iterator[SourceFolder]:
        """Yield the folders that go into a mailbox. One that cannot be opened is reported."""
        for open_folder in self.folders[mailbox]:
            with report.catching(OSError):
                yield open_folder()

    def count(self) -> int | None:
        """Return about how many messages there are, or None if only reading them would tell."""
        total = 0
        for mailbox in self.folders:
            for folder in self.open_folders(mailbox, Report(ignore)):
                if folder.total is None:
                    return None
                total += folder.total
        return total


SourceOpener = Callable[[Report], AbstractContextManager[Source]]
"""Opens a source, which tells its trouble to the report."""
