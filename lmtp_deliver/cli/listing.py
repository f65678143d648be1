"""Print messages, one to a line, as a table or as JSON."""

from collections.abc import Iterable
from typing import Any

from lmtp_deliver.cli.output import print_error, print_json, print_line, terminal_width, timestamp
from lmtp_deliver.cli.table import PipeTable, TerminalTable
from lmtp_deliver.text.charsets import decode_field
from store import (
    DamagedError,
    Mailbox,
    Message,
    NotFoundError,
    RecoverableMessage,
    UnavailableError,
)


class MessagePrinter:
    """Prints the lines of one listing.

    A message that cannot be read is listed without its header fields, and its error is printed.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        width = terminal_width()
        self._table = TerminalTable(width) if width else PipeTable()
        self.had_errors = False

    def print_heading(self, heading: str) -> None:
        """Print a heading above the messages that follow. JSON has no headings."""
        if not self._as_json:
            for line in self._table.heading(f"{heading}:"):
                print_line(line)

    def print_messages(self, mailbox: Mailbox, messages: Iterable[Message]) -> None:
        """Print some of a mailbox's messages."""
        for message in messages:
            location = {
                "mailbox": mailbox.name,
                "uid": message.uid,
                "uidvalidity": mailbox.uidvalidity,
            }
            self.print_message(message, location)

    def print_message(self, message: Message, location: dict[str, Any]) -> None:
        """Print one message. `location` holds the first fields of its JSON object."""
        try:
            senders, subjects = message.headers("from", "subject")
        except NotFoundError:  # The message has been expunged meanwhile.
            return
        except (DamagedError, UnavailableError) as error:
            print_error(error)
            self.had_errors = True
            sender = subject = ""
        else:
            sender = decode_field(senders[0]) if senders else ""
            subject = decode_field(subjects[0]) if subjects else ""
        if self._as_json:
            print_json(location | _json_fields(message, sender, subject))
        else:
            print_line(self._table.row(message, sender, subject))


class RecoverablePrinter:
    """Prints each message under the mailbox that it would return to, with the UID that it had."""

    def __init__(self, as_json: bool) -> None:
        self._printer = MessagePrinter(as_json)
        self._last_heading = ""

    def print(self, message: RecoverableMessage) -> None:
        """Print one message, below a new heading if it is the first of its mailbox."""
        heading = f"{message.account} {message.mailbox}"
        if heading != self._last_heading:
            self._printer.print_heading(heading)
            self._last_heading = heading
        deleted = timestamp(message.deleted.replace(microsecond=0)) if message.deleted else None
        location = {"mailbox": message.mailbox, "uid": message.uid, "deleted": deleted}
        self._printer.print_message(message, location)


def _json_fields(message: Message, sender: str, subject: str) -> dict[str, Any]:
    return {
        "guid": message.guid,
        "size": message.size,
        "flags": sorted(message.flags),
        "modseq": message.modseq,
        "from": sender,
        "subject": subject,
        "received": timestamp(message.received),
    }
