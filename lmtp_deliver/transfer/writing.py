"""What the exports share. Nothing is durable before sync(), so a later run trusts no file."""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lmtp_deliver.transfer.model import BLOCK, Report
from store import DamagedError, Message, NotFoundError


def make_directory(path: Path) -> None:
    if not path.is_dir():
        make_directory(path.parent)
        path.mkdir(0o700)


def private(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)


@contextmanager
def replacing(path: Path, temporary: Path) -> Iterator[BinaryIO]:
    """The next run reuses the temporary name, so a killed one leaves no litter for good."""
    try:
        with open(temporary, "wb", opener=private) as file:
            yield file
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


@contextmanager
def one_message(report: Report) -> Iterator[None]:
    with report.going_on(DamagedError), suppress(NotFoundError):  # expunged meanwhile
        yield


def write_message(message: Message, path: Path, temporary: Path, report: Report) -> None:
    with one_message(report):
        if _holds(path, message):
            report.present += 1
        else:
            with message.open() as stream, replacing(path, temporary) as file:
                shutil.copyfileobj(stream, file, 1 << 20)
            report.moved += 1
        os.utime(path, (message.received.timestamp(),) * 2)


def _holds(path: Path, message: Message) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file, message.open() as stream:
        while (block := stream.read(BLOCK)) == file.read(BLOCK):
            if not block:
                return True
    return False


def sync(directory: Path) -> None:
    """One syncfs() is far quicker than an fsync() a file, and unlike sync() it reports errors."""
    if not (syncfs := getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)):
        os.sync()
        return
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        if syncfs(descriptor):
            raise OSError(code := ctypes.get_errno(), os.strerror(code), str(directory))
    finally:
        os.close(descriptor)
