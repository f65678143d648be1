"""Write the files of an export.

No message is durable before sync(). So a later run trusts no message's file, and compares it with
the store.
"""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lmtp_deliver.transfer.model import BLOCK_SIZE
from lmtp_deliver.transfer.report import Report
from store import DamagedError, Message, NotFoundError

_COPY_SIZE = 1 << 20


def make_directory(path: Path) -> None:
    """Create a directory and its missing parents, all private.

    mkdir(parents=True) would give the parents the default mode.
    """
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(0o700)


def open_private(path: str, flags: int) -> int:
    """Open a file for open(opener=...). A new file is private, and a symbolic link is refused."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


@contextmanager
def replacing(path: Path, temporary: Path) -> Iterator[BinaryIO]:
    """Open `temporary` for writing, and rename it to `path` if the block succeeds.

    Give the same temporary name in every run, so that a file that a killed run left is reused.
    """
    try:
        with open(temporary, "wb", opener=open_private) as file:
            yield file
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


@contextmanager
def skipping_unreadable(report: Report) -> Iterator[None]:
    """Skip a message that is damaged, with a report, or that was expunged meanwhile, silently."""
    with report.catching(DamagedError), suppress(NotFoundError):
        yield


def write_message(message: Message, path: Path, temporary: Path, report: Report) -> None:
    """Write a message to a file that lacks its bytes, and set the mtime to the time received."""
    with skipping_unreadable(report):
        if _has_same_bytes(path, message):
            report.already_present += 1
        else:
            with message.open() as stream, replacing(path, temporary) as file:
                shutil.copyfileobj(stream, file, _COPY_SIZE)
            report.transferred += 1
        received = message.received.timestamp()
        os.utime(path, (received, received))


def _has_same_bytes(path: Path, message: Message) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file, message.open() as stream:
        while True:
            block = stream.read(BLOCK_SIZE)
            if block != file.read(BLOCK_SIZE):
                return False
            if not block:
                return True


def sync(directory: Path) -> None:
    """Make everything on the directory's file system durable.

    One syncfs() is far quicker than an fsync() of each file, and unlike sync() it reports errors.
    """
    libc = ctypes.CDLL(None, use_errno=True)
    if not hasattr(libc, "syncfs"):
        os.sync()
        return
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        if libc.syncfs(descriptor) != 0:
            code = ctypes.get_errno()
            raise OSError(code, os.strerror(code), str(directory))
    finally:
        os.close(descriptor)
