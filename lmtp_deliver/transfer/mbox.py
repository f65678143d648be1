"""Read and write mbox files. We write mboxrd, and also read Content-Length framing.

The "From " lines of our export name each message's GUID and size. So an export can go on where it
stopped, and an import can tell a final newline that the format demanded from one that the message
had.
"""

import fcntl
import os
import re
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from lmtp_deliver.transfer import names, quoting, reading, writing
from lmtp_deliver.transfer.model import BLOCK_SIZE, SourceMessage
from lmtp_deliver.transfer.reading import MAX_FROM_LINE, MailFile, field_value
from lmtp_deliver.transfer.report import Report
from store import Mailbox, Message

_OUR_FROM_LINE = re.compile(rb"From (?P<guid>[0-9a-f]{32})\.(?P<size>[0-9]+)@lmtp-deliver ")
# The beginning of such a line, as an export leaves it if it is interrupted before the date.
_OUR_TORN_FROM_LINE = re.compile(rb"F?r?o?m?|From [0-9a-f.]*(?:@[a-z-]*)?")
_MAX_TORN_FROM_LINE = 128

# Where the next message may begin. Other programs' files may have a byte-order mark there, since
# people concatenate files that each begin with one.
_OUR_SEPARATOR = re.compile(rb"\nFrom ")
_ANY_SEPARATOR = re.compile(rb"\n(?:\xef\xbb\xbf)?From[ \t]")
# Reads overlap by this much, so that a separator is found even if it straddles two of them.
_SEPARATOR_OVERLAP = len(b"\n" + BOM_UTF8 + b"From ") - 1
_FIRST_SCAN_SIZE = 16 << 10
_MAX_BLANK_BYTES_AFTER_BODY = 256

# What a real "From " line has, and prose does not: a date, or else a lone word or an address.
_FROM_LINE_DATE = re.compile(
    rb"(?i)\s(?:mon|tue|wed|thu|fri|sat|sun),?\s+"
    rb"((?:[a-z]{3}\s+\d\d?|\d\d?\s+[a-z]{3}\s+\d{4})\s+\d\d?:\d\d.*)"
)
_FROM_LINE_SENDER = re.compile(rb"From\s+(?:\S*\s*$|\S+@|-\s|MAILER-DAEMON)")

_QUOTED_FROM = b"\n>From "
_QUOTED_FROM_OVERLAP = len(_QUOTED_FROM) - 1

_STATUS_LETTERS = {
    "Status": {"R": "\\Seen"},
    "X-Status": {"A": "\\Answered", "F": "\\Flagged", "T": "\\Draft", "D": "\\Deleted"},
}
_MOZILLA_STATUS_BITS = {1: "\\Seen", 2: "\\Answered", 4: "\\Flagged", 8: "\\Deleted"}


class _Entry(NamedTuple):
    """The place of one message in an mbox."""

    offset: int
    """Where the "From " line begins."""
    from_line: bytes
    header: bytes
    stop: int
    """Where the message ends, which is before the blank line that separates it from the next."""
    is_quoted: bool
    """False if Content-Length frames the message. Its ">From " lines are then left as they are."""

    def chunks(self, file: MailFile) -> Iterator[bytes]:
        """Yield the message without its "From " line, and unquoted."""
        chunks = file.chunks(self.offset + len(self.from_line), self.stop)
        return quoting.unquote(chunks) if self.is_quoted else chunks


# Finding the messages


def _entries(file: MailFile) -> Iterator[_Entry]:
    offset = file.start
    while offset < file.size:
        line, newline, _ = file.read(offset, MAX_FROM_LINE).partition(b"\n")
        from_line = line + newline
        start = offset + len(from_line)
        header = file.header(start)

        # In our own export, any Content-Length is the sender's, and must not be trusted.
        is_ours = _OUR_FROM_LINE.match(from_line)
        frame = None if is_ours else _frame_by_content_length(file, start, header)
        if frame:
            stop, next_offset = frame
        else:
            separator = _OUR_SEPARATOR if is_ours else _ANY_SEPARATOR
            # The search includes the newline of this "From " line, as the message may be empty.
            next_offset = _find_from_line(file, start - 1, separator)
            stop = next_offset
            last_bytes = file.read(max(next_offset - 3, 0), 3)
            if last_bytes.endswith(b"\n\n"):
                stop -= 1
            elif last_bytes == b"\n\r\n":
                stop -= 2

        # Without a blank line in this message, `header` has run on into the next one.
        header = header[: max(stop - start, 0)]
        yield _Entry(offset, from_line, header, stop, is_quoted=not frame)
        offset = next_offset


def _frame_by_content_length(file: MailFile, start: int, header: bytes) -> tuple[int, int] | None:
    """Return where the message ends and where the next begins, by its Content-Length.

    Return None unless that length leads to a "From " line or to the end of the file.
    """
    length = field_value(header, "Content-Length")
    if not re.fullmatch("[0-9]{1,15}", length):
        return None
    stop = start + len(header) + int(length)
    if stop > file.size:
        return None
    if _ANY_SEPARATOR.search(header):  # The field may belong to the next message.
        return None
    after_body = file.read(stop, _MAX_BLANK_BYTES_AFTER_BODY)
    blank_bytes = len(after_body) - len(after_body.lstrip(b"\r\n"))
    next_offset = stop + blank_bytes
    if next_offset == file.size or _is_from_line(file, next_offset):
        return stop, next_offset
    return None


def _find_from_line(file: MailFile, offset: int, separator: re.Pattern[bytes]) -> int:
    """Return the offset of the next "From " line that begins a message, or else the file's size."""
    size = _FIRST_SCAN_SIZE
    while offset < file.size:
        for match in separator.finditer(file.read(offset, size + _SEPARATOR_OVERLAP)):
            line_offset = offset + match.start() + 1  # The match begins with a newline.
            if _is_from_line(file, line_offset):
                return line_offset
        offset += size
        size = BLOCK_SIZE
    return file.size


def _is_from_line(file: MailFile, offset: int) -> bool:
    """Return whether a message begins at this offset.

    Some programs quote nothing, so a line of prose that begins with "From " must not count.
    """
    if file.read(offset - 1, 1) != b"\n":
        return False
    data = file.read(offset, MAX_FROM_LINE).removeprefix(BOM_UTF8)
    line = reading.FROM_LINE.match(data)
    if not line:
        return False
    if _FROM_LINE_SENDER.match(line[0]) and reading.HEADER_FIELD.match(data, line.end()):
        return True
    return bool(_FROM_LINE_DATE.search(line[0]) or _OUR_FROM_LINE.match(data))


# Import


def read(file: MailFile, report: Report) -> Iterator[SourceMessage]:
    """Yield the messages of an mbox. Each must be read while the file is still open."""
    is_empty = file.start >= file.size
    if not is_empty and not reading.FROM_LINE.match(file.read(file.start, MAX_FROM_LINE)):
        raise file.error_at(file.start, "not an mbox: it does not begin with a 'From ' line")
    for number, entry in enumerate(_entries(file), 1):
        # Our export adds no header field. So any field there that looks like flags or like a
        # server's bookkeeping is the sender's, and is not believed.
        trusted_header = b"" if _OUR_FROM_LINE.match(entry.from_line) else entry.header
        if number == 1 and _is_folder_internal_data(trusted_header):
            continue
        origin = f"{file.path}, message {number}"
        notify = partial(report.notify_once, origin)
        chunks = partial(_message_chunks, file, entry, notify)
        yield SourceMessage(origin, chunks, _received(entry), _flags(trusted_header))


def _is_folder_internal_data(header: bytes) -> bool:
    """Return whether this is the pseudo-message in which UW-IMAP and Dovecot keep their state."""
    return bool(field_value(header, "X-IMAP")) and b"INTERNAL DATA" in header


def _message_chunks(
    file: MailFile, entry: _Entry, notify: Callable[[str], None]
) -> Iterator[bytes]:
    """Yield a message's bytes, without a final newline that our export had to add."""
    size = 0
    held_back = b""  # Each chunk waits for the next, because the last one may have to be cut.
    for chunk in filter(None, entry.chunks(file)):
        if not entry.is_quoted and _QUOTED_FROM in held_back[-_QUOTED_FROM_OVERLAP:] + chunk:
            notify(
                "'>From ' lines keep their '>', here and wherever Content-Length frames a message"
            )
        yield held_back
        size += len(chunk)
        held_back = chunk

    if our_line := _OUR_FROM_LINE.match(entry.from_line):
        stated_size = int(our_line["size"])
        is_last = entry.stop >= file.size - 1
        if is_last and size < stated_size:
            raise file.error_at(entry.offset, "the file ends within this message")
        if size == stated_size + 1:
            held_back = held_back.removesuffix(b"\n")
    yield held_back


def _received(entry: _Entry) -> datetime | None:
    """Return the date of the "From " line, or else that of the Date field."""
    if match := _FROM_LINE_DATE.search(entry.from_line):
        date = reading.parse_date(match[1].decode(errors="replace"))
        if date:
            return date
    return reading.parse_date(field_value(entry.header, "Date"))


def _flags(header: bytes) -> list[str]:
    """Return the flags and keywords that mail programs have noted in the header."""
    flags = field_value(header, "X-Keywords").replace(",", " ").split()
    for name, flags_by_letter in _STATUS_LETTERS.items():
        for letter in field_value(header, name).upper():
            if letter in flags_by_letter:
                flags.append(flags_by_letter[letter])
    with suppress(ValueError):
        bits = int(field_value(header, "X-Mozilla-Status"), 16)
        flags.extend(flag for bit, flag in _MOZILLA_STATUS_BITS.items() if bits & bit)
    return flags


# Export


def write(mailbox: Mailbox, messages: Iterable[Message], root: Path, report: Report) -> None:
    """Append to the mailbox's mbox the messages that it lacks.

    Raises TransferError if the file holds a message that no export of ours wrote.
    """
    path = root / f"{names.to_tree(mailbox.name)}.mbox"
    writing.make_directory(path.parent)
    with open(path, "a+b", opener=writing.open_private) as output:
        # Without the lock, a second export would cut off the message that this one is writing.
        fcntl.flock(output, fcntl.LOCK_EX)
        exported_guids = _resume(MailFile(path, output), output)
        for message in messages:
            if exported_guids[message.guid]:
                exported_guids[message.guid] -= 1
                report.already_present += 1
                continue
            with writing.skipping_unreadable(report):
                _append(message, output)
                report.transferred += 1


def _resume(file: MailFile, output: BinaryIO) -> Counter[str]:
    """Cut off what an earlier run left unfinished, and count the whole messages by GUID.

    They are counted because copies of a message share its GUID.
    """
    guids = Counter[str]()
    start = file.read(0, _MAX_TORN_FROM_LINE)
    if b"\n" not in start and _OUR_TORN_FROM_LINE.fullmatch(start):
        output.truncate(0)
        return guids
    for entry in _entries(file):
        our_line = _OUR_FROM_LINE.match(entry.from_line)
        if not our_line:
            raise file.error_at(entry.offset, "no export wrote this; choose another directory")
        is_last = entry.stop >= file.size - 1
        if is_last and not _is_complete(file, entry, int(our_line["size"])):
            output.truncate(entry.offset)
        else:
            guids[our_line["guid"].decode()] += 1
    return guids


def _is_complete(file: MailFile, last_entry: _Entry, stated_size: int) -> bool:
    """Return whether the file's last message has all its bytes, and the blank line after them."""
    if last_entry.stop != file.size - 1:
        return False
    size = sum(map(len, last_entry.chunks(file)))
    return size in (stated_size, stated_size + 1)  # The export may have added a final newline.


def _append(message: Message, output: BinaryIO) -> None:
    """Append a message and a blank line. If that fails, cut off what was written of it."""
    start = output.seek(0, os.SEEK_END)
    from_line = f"From {message.guid}.{message.size}@lmtp-deliver {message.received.ctime()}\n"
    last_chunk = b"\n"
    try:
        with message.open() as stream:
            output.write(from_line.encode())
            blocks = iter(partial(stream.read, BLOCK_SIZE), b"")
            for chunk in filter(None, quoting.quote(blocks)):
                output.write(chunk)
                last_chunk = chunk
        output.write(b"\n" if last_chunk.endswith(b"\n") else b"\n\n")
    except BaseException:
        output.truncate(start)
        raise
