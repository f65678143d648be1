"""Read mail files as people save them, a block at a time."""

import codecs
import email.utils
import os
import re
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from lmtp_deliver.text.files import encoding_of
from lmtp_deliver.transfer import compressed
from lmtp_deliver.transfer.model import BLOCK_SIZE
from lmtp_deliver.transfer.report import TransferError

HEADER_FIELD = re.compile(rb"[!-9;-~]+[ \t]*:")
"""The name and colon that begin a header field."""
FROM_LINE = re.compile(rb"From[ \t](?![ \t]*:)[^\n]*\n?")
"""The line that begins a message in an mbox. "From :" is a header field, and does not match."""
MAX_FROM_LINE = 4096

_PADDING = re.compile(rb"(?:\xef\xbb\xbf|\s)*")  # byte-order marks and white space
_MAX_PADDING = 16 << 10
_BLANK_LINE = re.compile(rb"(?:\A|\n)\r?\n")
_USUAL_HEADER_SIZE = 8 << 10


class MailFile:
    """An open mbox or .eml file that is read by offset, in an encoding that extends ASCII.

    `start` is the offset of the mail, after any byte-order mark and blank lines. `size` is the
    size that the file had when it was opened.
    """

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path = path
        self._descriptor = file.fileno()
        self.size = os.fstat(self._descriptor).st_size
        padding = _PADDING.match(self.read(0, _MAX_PADDING))
        self.start = padding.end() if padding else 0

    def read(self, offset: int, size: int) -> bytes:
        """Return up to `size` bytes from this offset."""
        return os.pread(self._descriptor, size, offset)

    def chunks(self, start: int, stop: int) -> Iterator[bytes]:
        """Yield the bytes between two offsets, a block at a time."""
        offset = start
        while offset < stop:
            chunk = self.read(offset, min(BLOCK_SIZE, stop - offset))
            if not chunk:
                raise TransferError(f"{self.path}: the file shrank while it was read")
            offset += len(chunk)
            yield chunk

    def header(self, start: int) -> bytes:
        """Return the header at this offset, with the blank line that ends it.

        If no blank line comes within one block, return that whole block.
        """
        for size in (_USUAL_HEADER_SIZE, BLOCK_SIZE):
            data = self.read(start, size)
            if blank_line := _BLANK_LINE.search(data):
                return data[: blank_line.end()]
        return data

    def error_at(self, offset: int, cause: str) -> TransferError:
        """Return an error that names the file, and the line that this offset is in."""
        line = 1 + sum(chunk.count(b"\n") for chunk in self.chunks(0, offset))
        return TransferError(f"{self.path}, line {line}: {cause}")


@contextmanager
def open_mail_file(path: Path) -> Iterator[MailFile]:
    """Open a file of mail. Raise TransferError if it is encrypted or has CR line endings.

    A pipe or a compressed file is copied to a temporary file, so that it can be read by offset. So
    are UTF-16 and UTF-32, which become UTF-8. Bytes in any other encoding are left as they are.
    """
    with ExitStack() as cleanup:

        def temporary_copy(chunks: Iterator[bytes]) -> IO[bytes]:
            copy = cleanup.enter_context(tempfile.TemporaryFile())
            copy.writelines(chunks)
            copy.seek(0)
            return copy

        file: IO[bytes] = cleanup.enter_context(path.open("rb"))
        if not file.seekable():
            file = temporary_copy(_blocks(file))
        if compressed.is_packed(_start_of(file)):
            file = temporary_copy(compressed.content(path, file))
        encoding = encoding_of(_start_of(file))
        if encoding != "utf-8-sig":
            file = temporary_copy(_recode_as_utf8(path, _blocks(file), encoding))
        yield _checked_mail_file(path, file)


def _start_of(file: IO[bytes]) -> bytes:
    """Return enough bytes to show both a file's compression and its encoding."""
    return os.pread(file.fileno(), compressed.MAGIC_SIZE, 0)


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_SIZE), b"")


def _checked_mail_file(path: Path, opened: IO[bytes]) -> MailFile:
    """Return a MailFile, unless the first line ends in a bare CR."""
    file = MailFile(path, opened)
    if re.match(rb"[^\r\n]*\r[^\n]", file.read(file.start, MAX_FROM_LINE)):
        raise file.error_at(file.start, "a stray CR ends the line; save the file with LF or CRLF")
    return file


def _recode_as_utf8(path: Path, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    # The strict decoder finds an error, and the lenient one's text shows which line it is in.
    strict = codecs.getincrementaldecoder(encoding)()
    lenient = codecs.getincrementaldecoder(encoding)("replace")
    line = 1
    for chunk in chain(chunks, [b""]):
        is_final = not chunk
        text = lenient.decode(chunk, is_final)
        try:
            strict.decode(chunk, is_final)
        except UnicodeError:
            before_error = text.partition("\N{REPLACEMENT CHARACTER}")[0]
            line += before_error.count("\n")
            raise TransferError(f"{path}, line {line}: not valid {encoding.upper()}") from None
        line += text.count("\n")
        yield text.encode()


def raw_chunks(path: Path) -> Iterator[bytes]:
    """Yield a file's exact bytes, a block at a time."""
    with path.open("rb", buffering=0) as file:
        yield from _blocks(file)


def unpacked_chunks(path: Path) -> Generator[bytes, None, None]:
    """Yield what a file holds, which may be compressed."""
    with path.open("rb") as file:
        yield from compressed.content(path, file)


def unpacked_start(path: Path, size: int) -> bytes:
    """Return the first bytes of what a file holds."""
    start = b""
    with closing(unpacked_chunks(path)) as chunks:
        for chunk in chunks:
            start += chunk
            if len(start) >= size:
                break
    return start[:size]


def header_in(start: bytes) -> bytes:
    """Return the header at the start of a message, as far as these bytes have it."""
    blank_line = _BLANK_LINE.search(start)
    return start[: blank_line.end()] if blank_line else start


def field_value(header: bytes, name: str) -> str:
    """Return the unfolded value of the first header field of this name, or "" if there is none."""
    field = re.search(rb"(?im)^%b[ \t]*:(.*(?:\n[ \t].*)*)" % name.encode(), header)
    if not field:
        return ""
    return " ".join(field[1].decode(errors="replace").split())


def parse_date(text: str) -> datetime | None:
    """Parse a date as in a Date field or from asctime(), or return None. UTC is the default."""
    try:
        moment = email.utils.parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def mtime(path: Path) -> datetime | None:
    """Return when a file was last modified, or None if that cannot be told."""
    try:
        return datetime.fromtimestamp(path.stat().st_mtime, UTC)
    except (OSError, ValueError, OverflowError):
        return None  # If something is wrong with the file, that is reported when it is read.


def natural_order(name: str) -> list[str | int]:
    """Return a sort key that compares runs of digits as numbers, so that 9 comes before 10."""
    pieces = re.split(r"([0-9]+)", name)  # The runs of digits are at the odd indexes.
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
