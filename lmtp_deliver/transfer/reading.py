"""Read mail files as people save them, a block at a time."""

import codecs
import email.utils
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from lmtp_deliver.text.files import encoding_of
from lmtp_deliver.transfer.model import BLOCK, TransferError

FIELD = re.compile(rb"[!-9;-~]+[ \t]*:")
ENVELOPE = re.compile(rb"From[ \t](?![ \t]*:)[^\n]*\n?")
_LEAD = re.compile(rb"(?:\xef\xbb\xbf|\s)*")
_COMPRESSED = re.compile(rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|Dovecot-LZ4|PK\x03\x04")
_BLANK_LINE = re.compile(rb"(?:\A|\n)\r?\n")


def refuse_compressed(path: Path, start: bytes) -> None:
    if _COMPRESSED.match(start):
        raise TransferError(f"{path}, line 1: the file is compressed; unpack it first")


class Text:
    """A seekable file whose ASCII is ASCII. What it has to say begins at `start`."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self._descriptor = path, file.fileno()
        self.size = os.fstat(self._descriptor).st_size
        lead = _LEAD.match(self.read(0, 16 << 10))
        self.start = lead.end() if lead else 0

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, offset)

    def chunks(self, start: int, stop: int) -> Iterator[bytes]:
        while start < stop:
            if not (chunk := self.read(start, min(BLOCK, stop - start))):
                raise TransferError(f"{self.path}: the file shrank while it was read")
            start += len(chunk)
            yield chunk

    def header(self, start: int) -> bytes:
        """With the blank line that ends it, if that comes soon enough."""
        for size in (8 << 10, BLOCK):
            if found := _BLANK_LINE.search(data := self.read(start, size)):
                return data[: found.end()]
        return data

    def error(self, offset: int, cause: str) -> TransferError:
        line = 1 + sum(chunk.count(b"\n") for chunk in self.chunks(0, offset))
        return TransferError(f"{self.path}, line {line}: {cause}")


@contextmanager
def opened(path: Path) -> Iterator[Text]:
    """A pipe, UTF-16 or UTF-32 goes through a temporary file. Other bytes are left as they are."""
    with path.open("rb") as file:
        refuse_compressed(path, start := file.read(16))
        encoding = encoding_of(start)
        if encoding == "utf-8-sig" and file.seekable():
            yield _checked(Text(path, file))
            return
        chunks = chain([start], iter(partial(file.read, BLOCK), b""))
        with tempfile.TemporaryFile() as copy:
            copy.writelines(chunks if encoding == "utf-8-sig" else _utf8(path, chunks, encoding))
            copy.flush()
            yield _checked(Text(path, copy))


def _checked(text: Text) -> Text:
    if re.match(rb"[^\r\n]*\r[^\n]", text.read(text.start, 4096)):
        raise text.error(text.start, "a stray CR ends the line; save the file with LF or CRLF")
    return text


def _utf8(path: Path, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder, line = codecs.getincrementaldecoder(encoding)("replace"), 1
    strict = codecs.getincrementaldecoder(encoding)()
    for chunk in chain(chunks, [b""]):
        text = decoder.decode(chunk, not chunk)
        try:
            strict.decode(chunk, not chunk)
        except UnicodeError:
            line += text.partition("\ufffd")[0].count("\n")
            raise TransferError(f"{path}, line {line}: not valid {encoding.upper()}") from None
        line += text.count("\n")
        yield text.encode()


def exact(path: Path) -> Iterator[bytes]:
    with path.open("rb", buffering=0) as file:
        yield from iter(partial(file.read, BLOCK), b"")


def field(header: bytes, name: str) -> str:
    """The first such field, unfolded, or nothing."""
    found = re.search(rb"(?im)^%b[ \t]*:(.*(?:\n[ \t].*)*)" % name.encode(), header)
    return " ".join(found[1].decode(errors="replace").split()) if found else ""


def date(text: str) -> datetime | None:
    """As in a Date field or from asctime(), in UTC unless it says otherwise."""
    try:
        moment = email.utils.parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def modified(path: Path) -> datetime | None:
    try:
        return datetime.fromtimestamp(path.stat().st_mtime, UTC)
    except (OSError, ValueError, OverflowError):  # reading it will tell what is wrong
        return None


def in_order(name: str) -> list[str | int]:
    """A sort key that puts 9 before 10."""
    return [int(x) if at % 2 else x for at, x in enumerate(re.split(r"([0-9]+)", name))]
