"""Space that is set aside in a file, so that expunge and purge can work on a full disk.

Purge must copy the live part of an m.* file before it frees anything. That much is set aside once
a volume runs low, and until then only enough for a few transactions.
"""

import secrets
from collections.abc import Callable
from typing import NamedTuple

from store import fs

NAME = "reserve"
_SMALL, _SLACK, _LOW = 16 << 10, 1 << 20, 256 << 20


class Room(NamedTuple):
    free: int
    """Beside the reserve."""
    largest_file: int
    """The largest m.* file that the reserve lets purge rewrite."""


def keep(root: str, min_free: int, rotate_size: int, may_grow: Callable[[], bool]) -> Room:
    free, total = fs.space(root)
    status = fs.stat(path := f"{root}/{NAME}")
    held = status.st_size if status else 0
    full = min(rotate_size + _SLACK, total // 8)
    wanted = full if free + held < max(total // 10, min_free + _LOW) else _SMALL
    owed = max(wanted - held, 0)
    if 0 < owed <= free and may_grow():
        with fs.File.open_or_create(path) as file:
            for at in range(held, wanted, _SLACK):  # random, since file systems compress
                file.write(at, secrets.token_bytes(min(_SLACK, wanted - at)))
    return Room(free - owed, rotate_size if full > rotate_size else full // 2)


def release(root: str) -> bool:
    """Whether there was any. It is set aside again before the next mail is taken."""
    held = fs.exists(path := f"{root}/{NAME}")
    fs.unlink(path)
    return held
