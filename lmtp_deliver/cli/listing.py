"""Print messages, one to a line."""

from collections.abc import Iterable
from typing import Any

from lmtp_deliver.cli.common import complain, say, say_json, timestamp
from lmtp_deliver.text.charsets import decode_field
from lmtp_deliver.text.display import size_text
from store import (
    DamagedError,
    Mailbox,
    Message,
    NotFoundError,
    RecoverableMessage,
    UnavailableError,
)


def print_messages(mailbox: Mailbox, messages: Iterable[Message], as_json: bool) -> int:
    """Return the exit status. A damaged message is listed without its header fields, and named."""
    status = 0
    for message in messages:
        place = {"mailbox": mailbox.name, "uid": message.uid, "uidvalidity": mailbox.uidvalidity}
        status |= _print(message, place if as_json else None)
    return status


class RecoverablePrinter:
    """Prints each message under the mailbox that it would return to, with the UID that it had."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._heading = ""

    def __call__(self, message: RecoverableMessage) -> None:
        heading = f"{message.account} {message.mailbox}:"
        if heading != self._heading and not self._as_json:
            say(heading)
        self._heading = heading
        deleted = timestamp(message.deleted.replace(microsecond=0)) if message.deleted else None
        place = {"mailbox": message.mailbox, "uid": message.uid, "deleted": deleted}
        _print(message, place if self._as_json else None)


def _print(message: Message, json_place: dict[str, Any] | None) -> int:
    status = 0
    try:
        fields = message.headers("from", "subject")
        sender, subject = (decode_field(values[0]) if values else "" for values in fields)
    except NotFoundError:  # expunged meanwhile
        return 0
    except (DamagedError, UnavailableError) as error:
        complain(error)
        sender, subject, status = "", "", 1
    if json_place:
        _as_json(json_place, message, sender, subject)
    else:
        _as_text(message, sender, subject)
    return status


def _as_json(place: dict[str, Any], message: Message, sender: str, subject: str) -> None:
    say_json(
        {
            **place,
            "guid": message.guid,
            "size": message.size,
            "flags": sorted(message.flags),
            "modseq": message.modseq,
            "from": sender,
            "subject": subject,
            "received": timestamp(message.received),
        }
    )


def _as_text(message: Message, sender: str, subject: str) -> None:
    flags = f"  ({' '.join(sorted(message.flags))})" if message.flags else ""
    when, size = f"{message.received:%Y-%m-%d %H:%M}", size_text(message.size)
    say(f"{message.uid:>6}  {when}  {size:>10}  {sender:<30.30}  {subject}{flags}".expandtabs(1))
