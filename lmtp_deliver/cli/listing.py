"""Print messages, one to a line."""

from collections.abc import Iterable

from lmtp_deliver.cli.common import complain, say, say_json, timestamp
from lmtp_deliver.text import decode_field, size_text
from store import DamagedError, Mailbox, Message, NotFoundError, UnavailableError


def print_messages(mailbox: Mailbox, messages: Iterable[Message], as_json: bool) -> int:
    """Return the exit status. A damaged message is listed without its header fields, and named."""
    status = 0
    for message in messages:
        try:
            fields = message.headers("from", "subject")
            sender, subject = (decode_field(values[0]) if values else "" for values in fields)
        except NotFoundError:  # expunged meanwhile
            continue
        except (DamagedError, UnavailableError) as error:
            complain(error)
            sender, subject, status = "", "", 1
        (_as_json if as_json else _as_text)(mailbox, message, sender, subject)
    return status


def _as_json(mailbox: Mailbox, message: Message, sender: str, subject: str) -> None:
    say_json(
        {
            "mailbox": mailbox.name,
            "uid": message.uid,
            "uidvalidity": mailbox.uidvalidity,
            "guid": message.guid,
            "size": message.size,
            "flags": sorted(message.flags),
            "modseq": message.modseq,
            "from": sender,
            "subject": subject,
            "received": timestamp(message.received),
        }
    )


def _as_text(_: Mailbox, message: Message, sender: str, subject: str) -> None:
    flags = f"  ({' '.join(sorted(message.flags))})" if message.flags else ""
    when, size = f"{message.received:%Y-%m-%d %H:%M}", size_text(message.size)
    say(f"{message.uid:>6}  {when}  {size:>10}  {sender:<30.30}  {subject}{flags}".expandtabs(1))
