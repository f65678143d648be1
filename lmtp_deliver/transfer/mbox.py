"""Many messages in one file. We write mboxrd, and also read Content-Length framing.

Our From lines name the message and its size. So an export can go on where it stopped, and an
import can tell the newline that the format demands from one that the message had.
"""

import fcntl
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from lmtp_deliver.transfer import names, quoting, reading, writing
from lmtp_deliver.transfer.model import BLOCK, Item, Report
from lmtp_deliver.transfer.reading import Text, field
from store import Mailbox, Message

_OWN = re.compile(rb"From ([0-9a-f]{32})\.([0-9]+)@lmtp-deliver ")
_TORN = re.compile(rb"F?r?o?m?|From [0-9a-f.]*(?:@[a-z-]*)?")
_OWN_START = re.compile(rb"\nFrom ")
_ANY_START = re.compile(rb"\n(?:\xef\xbb\xbf)?From[ \t]")  # files with marks get concatenated
_DATE = re.compile(
    rb"(?i)\s(?:mon|tue|wed|thu|fri|sat|sun),?\s+"
    rb"((?:[a-z]{3}\s+\d\d?|\d\d?\s+[a-z]{3}\s+\d{4})\s+\d\d?:\d\d.*)"
)
_SENDER = re.compile(rb"From\s+(?:\S*\s*$|\S+@|-\s|MAILER-DAEMON)")
_LETTERS = {
    "Status": {"R": "\\Seen"},
    "X-Status": {"A": "\\Answered", "F": "\\Flagged", "T": "\\Draft", "D": "\\Deleted"},
}
_MOZILLA = {1: "\\Seen", 2: "\\Answered", 4: "\\Flagged", 8: "\\Deleted"}


class _Entry(NamedTuple):
    offset: int
    envelope: bytes
    header: bytes
    stop: int
    quoted: bool

    def chunks(self, text: Text) -> Iterator[bytes]:
        chunks = text.chunks(self.offset + len(self.envelope), self.stop)
        return quoting.unquote(chunks) if self.quoted else chunks


def read(text: Text, report: Report) -> Iterator[Item]:
    if text.start < text.size and not reading.ENVELOPE.match(text.read(text.start, 4096)):
        raise text.error(text.start, "not an mbox: it does not begin with a 'From ' line")
    for number, entry in enumerate(_entries(text), 1):
        # Our export adds no field, so any that speaks of flags or bookkeeping is the sender's.
        header = b"" if _OWN.match(entry.envelope) else entry.header
        if number == 1 and field(header, "X-IMAP") and b"INTERNAL DATA" in header:
            continue  # the bookkeeping of UW-IMAP or Dovecot
        origin = f"{text.path}, message {number}"
        content = partial(_content, text, entry, partial(report.tell_once, origin))
        yield Item(origin, content, _received(entry), _flags(header))


def _entries(text: Text) -> Iterator[_Entry]:
    offset = text.start
    while offset < text.size:
        envelope = b"".join(text.read(offset, 4096).partition(b"\n")[:2])
        header = text.header(start := offset + len(envelope))
        own = _OWN.match(envelope)  # then any Content-Length is the sender's, and not to be trusted
        if framed := None if own else _framed(text, start, header):
            stop, following = framed
        else:
            following = _next_envelope(text, start - 1, _OWN_START if own else _ANY_START)
            end = text.read(max(following - 3, 0), 3)
            stop = following - (1 if end.endswith(b"\n\n") else 2 if end == b"\n\r\n" else 0)
        yield _Entry(offset, envelope, header[: max(stop - start, 0)], stop, not framed)
        offset = following


def _framed(text: Text, start: int, header: bytes) -> tuple[int, int] | None:
    """Where the message ends and the next begins, if its Content-Length is right."""
    if not re.fullmatch("[0-9]{1,15}", length := field(header, "Content-Length")):
        return None
    if (stop := start + len(header) + int(length)) > text.size or _ANY_START.search(header):
        return None
    after = text.read(stop, 256)
    following = stop + len(after) - len(after.lstrip(b"\r\n"))
    if following == text.size or _is_envelope(text, following):
        return stop, following
    return None


def _next_envelope(text: Text, offset: int, candidate: re.Pattern[bytes]) -> int:
    size = 16 << 10
    while offset < text.size:
        for found in candidate.finditer(text.read(offset, size + 8)):
            if _is_envelope(text, offset + found.start() + 1):
                return offset + found.start() + 1
        offset, size = offset + size, BLOCK
    return text.size


def _is_envelope(text: Text, offset: int) -> bool:
    """Some programs quote nothing, so prose that begins with "From " must not end a message."""
    before, data = text.read(offset - 1, 1), text.read(offset, 4096).removeprefix(b"\xef\xbb\xbf")
    if before != b"\n" or not (line := reading.ENVELOPE.match(data)):
        return False
    undated = _SENDER.match(line[0]) and reading.FIELD.match(data, line.end())
    return bool(undated or _DATE.search(line[0]) or _OWN.match(data))


def _content(text: Text, entry: _Entry, tell: Callable[[str], None]) -> Iterator[bytes]:
    own, size, last = _OWN.match(entry.envelope), 0, b""
    for chunk in filter(None, entry.chunks(text)):
        if not entry.quoted and b"\n>From " in last[-6:] + chunk:
            tell("'>From ' lines keep their '>', here and wherever Content-Length frames a message")
        yield last
        size, last = size + len(chunk), chunk
    if own and size < int(own[2]) and entry.stop >= text.size - 1:
        raise text.error(entry.offset, "the file ends within this message")
    yield last.removesuffix(b"\n") if own and size == int(own[2]) + 1 else last


def _received(entry: _Entry) -> datetime | None:
    found = _DATE.search(entry.envelope)
    stated = reading.date(found[1].decode(errors="replace")) if found else None
    return stated or reading.date(field(entry.header, "Date"))


def _flags(header: bytes) -> list[str]:
    flags = field(header, "X-Keywords").replace(",", " ").split()
    for name, letters in _LETTERS.items():
        flags += (letters[x] for x in field(header, name).upper() if x in letters)
    with suppress(ValueError):
        bits = int(field(header, "X-Mozilla-Status"), 16)
        flags += (flag for bit, flag in _MOZILLA.items() if bits & bit)
    return flags


def write(mailbox: Mailbox, messages: Iterable[Message], root: Path, report: Report) -> None:
    """Append the messages that the file lacks."""
    path = root / f"{names.to_tree(mailbox.name)}.mbox"
    writing.make_directory(path.parent)
    with open(path, "a+b", opener=writing.private) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        held = _resume(Text(path, file), file)
        for message in messages:
            if held[message.guid]:
                held[message.guid] -= 1
                report.present += 1
                continue
            with writing.one_message(report):
                _append(message, file)
                report.moved += 1


def _resume(text: Text, file: BinaryIO) -> Counter[str]:
    """The GUIDs that an earlier run wrote whole. What it left unfinished is cut off."""
    held = Counter[str]()
    if b"\n" not in (start := text.read(0, 128)) and _TORN.fullmatch(start):
        file.truncate(0)
        return held
    for entry in _entries(text):
        if not (own := _OWN.match(entry.envelope)):
            raise text.error(entry.offset, "no export wrote this; choose another directory")
        held[own[1].decode()] += 1
        if entry.stop >= text.size - 1 and not _is_whole(text, entry, int(own[2])):
            file.truncate(entry.offset)
            held[own[1].decode()] -= 1
    return held


def _is_whole(text: Text, entry: _Entry, size: int) -> bool:
    return entry.stop == text.size - 1 and sum(map(len, entry.chunks(text))) - size in (0, 1)


def _append(message: Message, file: BinaryIO) -> None:
    start, last = file.seek(0, 2), b"\n"
    envelope = f"From {message.guid}.{message.size}@lmtp-deliver {message.received.ctime()}\n"
    try:
        with message.open() as stream:
            file.write(envelope.encode())
            for last in filter(None, quoting.quote(iter(partial(stream.read, BLOCK), b""))):
                file.write(last)
        file.write(b"\n" if last.endswith(b"\n") else b"\n\n")
    except BaseException:
        file.truncate(start)
        raise
