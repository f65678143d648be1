"""Space that is set aside in a file, so that expunge and purge can work on a full disk.

Purge must copy the live part of an m.* file before it frees anything. That much is set aside once
a volume runs low, and until then only enough for a few transactions.
"""

import secrets
from collections.abc import Callable
from typing import NamedTuple

from store import fs

NAME = "reserve"
_SMALL_RESERVE = 16 << 10
_SLACK = 1 << 20  # The full reserve is this much more than one m.* file,
_MAX_SHARE = 8  # but at most one part in this many of the volume.
_LOW_SHARE = 10  # A volume runs low when less than one part in this many is free,
_LOW_MARGIN = 256 << 20  # or less than this much above min_free.
_WRITE_SIZE = 1 << 20


class Room(NamedTuple):
    """How much a volume can still take."""

    free: int
    """The free bytes that are left once the reserve is as large as it should be."""
    largest_file: int
    """The largest m.* file that the reserve lets purge rewrite."""


def keep(root: str, min_free: int, rotate_size: int, may_grow: Callable[[], bool]) -> Room:
    """Grow a root's reserve if it is too small and `may_grow` agrees. Return the room beside it."""
    free, total = fs.space(root)
    path = f"{root}/{NAME}"
    status = fs.stat(path)
    held = status.st_size if status else 0
    full_reserve = min(rotate_size + _SLACK, total // _MAX_SHARE)
    is_low = free + held < max(total // _LOW_SHARE, min_free + _LOW_MARGIN)
    wanted = full_reserve if is_low else _SMALL_RESERVE
    lacking = max(wanted - held, 0)
    if lacking and lacking <= free and may_grow():
        with fs.File.open_or_create(path) as file:
            for offset in range(held, wanted, _WRITE_SIZE):
                # The bytes are random, since a file system may compress zeros to nothing.
                file.write(offset, secrets.token_bytes(min(_WRITE_SIZE, wanted - offset)))
    largest_file = rotate_size if full_reserve > rotate_size else full_reserve // 2
    return Room(free - lacking, largest_file)


def release(root: str) -> bool:
    """Free a root's reserve, and return whether it had one. The next save sets it aside again."""
    path = f"{root}/{NAME}"
    was_there = fs.exists(path)
    fs.unlink(path)
    return was_there
