"""One message to a file, and one directory to a mailbox."""

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from lmtp_deliver.transfer import names, reading, writing
from lmtp_deliver.transfer.model import Item, Report
from lmtp_deliver.transfer.reading import Text
from store import Mailbox, Message

_OWN_NAME = re.compile(r"[0-9]{6,}-[0-9a-f]{32}\.eml")


def exported(path: Path) -> Item | None:
    """A file of our own export is exact, whatever it begins with."""
    if not _OWN_NAME.fullmatch(path.name):
        return None
    return Item(str(path), partial(reading.exact, path), reading.modified(path))


def read(text: Text) -> Item:
    envelope = reading.ENVELOPE.match(text.read(text.start, 4096))
    start = text.start + (envelope.end() if envelope else 0)
    header = text.header(start)
    if not any(map(reading.FIELD.match, header.split(b"\n"))):
        raise text.error(start, "not a message: it begins with no header field")
    received = reading.date(reading.field(header, "Date")) or reading.modified(text.path)
    return Item(str(text.path), partial(text.chunks, start, text.size), received)


def write(mailbox: Mailbox, messages: Iterable[Message], root: Path, report: Report) -> None:
    writing.make_directory(directory := root / names.to_tree(mailbox.name))
    for message in messages:
        name = f"{message.uid:06}-{message.guid}.eml"
        writing.write_message(message, directory / name, directory / f".{name}.part", report)
