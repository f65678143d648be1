"""Run the store repeatably on the simulated disk, and make that disk fail."""

import errno
import os
import random
import secrets
import time
from contextlib import contextmanager
from unittest import mock

from zstandard import ZstdCompressionDict

from store.dbox.account import write_handle
from store.dbox.save import recompress
from store.dbox.volumes import roots
from store.index import index
from tests.support import mail
from tests.support.simdisk import simulated

ALIKE = [mail.plain(number, mail.noise(150).hex()) for number in range(7)]
CHANGING = {
    "create",
    "pwrite",
    "ftruncate",
    "fchmod",
    "fdatasync",
    "fsync",
    "mkdir",
    "link",
    "rename",
}
HITS = {
    "ENOSPC": CHANGING - {"ftruncate", "fchmod"},
    "EIO": CHANGING | {"unlink", "pread", "open", "listdir"},
    "short": {"pwrite"},
}


class Fault:
    """A short write is cut to a few bytes; for good, the rest of it then meets a full disk."""

    def __init__(self, kind, nth, for_good):
        self.kind, self.left, self.for_good = kind, nth, for_good

    def __call__(self, call, path):
        if call not in HITS[self.kind]:
            return None
        self.left -= 1
        if self.left == -1 and self.kind == "short":
            return 7
        if self.left == -1 or (self.left < 0 and self.for_good):
            number = errno.EIO if self.kind == "EIO" else errno.ENOSPC
            raise OSError(number, os.strerror(number), path)
        return None


@contextmanager
def simulation(seed):
    """A simulated disk and clock, seeded names and salts, early commits and a ready dictionary."""
    rng, now = random.Random(seed), [1_800_000_000.0]

    def sleep(seconds):
        now[0] += seconds

    with (
        simulated() as kernel,
        mock.patch.multiple(secrets, token_bytes=rng.randbytes, randbits=rng.getrandbits),
        mock.patch.multiple(time, time=lambda: now[0], sleep=sleep),
        mock.patch.object(recompress, "train", return_value=ZstdCompressionDict(ALIKE[0])),
        mock.patch.object(roots, "LEASES", 1),
        mock.patch.object(index, "MIN_LOG", 600),
        mock.patch.object(write_handle, "COMMIT_EVERY", 4),
    ):
        yield kernel
