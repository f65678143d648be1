"""Does the cost of a save, a fetch, STATUS or an open grow with the size of a mailbox?

    python bench/scale.py [--directory DIR] [--sizes 1000 5000 --rounds 2 --saves 100]

Every message has a record and a map row of its own. The mailboxes take turns in short slices,
so that a noisy machine slows all alike. Exits 1 if a target is missed.
"""

import argparse
import multiprocessing
import random
import re
import secrets
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from unittest import mock

from store import Options, Store
from store.dbox.account.flags import Flags
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.map_index import MapIndex
from store.dbox.account.operations import AddMessage, Append
from store.dbox.account.transaction import Transaction
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.read.reader import Reader
from store.dbox.records import record
from store.index.index import MAX_LOG, Index

USER = "bob@example.org"
MESSAGE = b"From: alice@example.net\r\nSubject: scale\r\n\r\n" + b"A line of text.\r\n" * 100
MAX_RATIO, MAX_OPEN_MS, MAX_OPEN_MB = 1.5, 100, 50
PER_FILE = 2500  # as many as a file of 10 MB has of ordinary mail
PER_TRANSACTION = 20 * PER_FILE
SLICE = 50


class Case:
    def __init__(self, directory: str, size: int) -> None:
        self.root, self.size = tempfile.mkdtemp(dir=directory), size
        with Store(self.root, Options(min_free=0, rotate_size=1)) as store:
            self._open(store)
            self.inbox.save(MESSAGE)
            for done in range(1, size, PER_TRANSACTION):
                self._fill(min(PER_TRANSACTION, size - done))
        self._open(Store(self.root, Options(min_free=0)))
        self.rotate_logs()
        self._random = random.Random(size)

    def _open(self, store: Store) -> None:
        self.store = store
        self.inbox = store.account(USER, create=True).mailbox()
        self._account, self._folder = self.inbox._account, self.inbox._folder

    def _fill(self, count: int) -> None:
        """Store the first message again, `count` times in one transaction."""
        transaction, (index, box) = Transaction(), self._indexes()
        uid, map_uid = box.uidnext, index.next_map_uid
        with Reader(self._account, self._folder, 1) as first, ExitStack() as files:
            for number in range(count):
                if number % PER_FILE == 0:
                    file = files.enter_context(closing(MdboxWriter(self._account, 1)))
                    files.callback(file.sync_data)
                new = replace(first.record, guid=secrets.token_bytes(16))
                place = file.write(record.metadata(new), first.stored.body)
                transaction.to_map(AddMessage.of_record(map_uid + number, place, new))
                appended = Append.of_record(uid + number, map_uid + number, Flags(), new)
                transaction.to_mailbox(self._folder, appended)
            with self._account.locked() as indexes:
                indexes.run(transaction)

    def _indexes(self) -> tuple[MapIndex, MailboxIndex]:
        with self._account.reading() as indexes:
            return indexes.map, indexes.mailbox(indexes.current(self._folder))

    def log_sizes(self) -> tuple[int, int]:
        index, box = self._indexes()
        return index.log.end, box.log.end

    def rotate_logs(self, *, only_map: bool = False) -> None:
        with self._account.locked() as indexes:
            indexes.resolve()
            for index in self._indexes()[: 1 if only_map else 2]:
                index.log.sync()
                index.rotate()

    def save(self) -> None:
        self.inbox.save(MESSAGE)

    def fetch(self) -> None:
        assert self.inbox.message(self._random.randint(1, self.size)).read() == MESSAGE

    def status(self) -> None:
        assert self.inbox.status().messages >= self.size

    def lengthen_logs_by_saves(self) -> None:
        """Until both are about to rotate. The mailbox's grows slower, so it gets a start."""
        self.rotate_logs()
        with mock.patch.object(Index, "wants_rotation", return_value=False):
            while (sizes := self.log_sizes())[0] < MAX_LOG:
                self.save()
            self.rotate_logs()
            while self.log_sizes()[1] < MAX_LOG - sizes[1]:
                self.save()
            self.rotate_logs(only_map=True)
            while max(self.log_sizes()) < MAX_LOG:
                self.save()

    def lengthen_logs_by_flags(self) -> None:
        """Of as many messages as a log has room for, at five bytes for a UID."""
        self.rotate_logs()
        self.inbox.update_flags(f"{max(self.size - MAX_LOG // 5 + 500, 1)}:{self.size}", ["\\Seen"])


OPERATIONS: dict[str, Callable[[Case], None]] = {
    "save": Case.save,
    "fetch": Case.fetch,
    "STATUS": Case.status,
}


def take_turns(cases: list[Case], saves: int, totals: Counter[tuple[int, str]]) -> None:
    for done in range(0, saves, SLICE):
        for case in random.sample(cases, len(cases)):
            with mock.patch.object(
                Index, "rotate", autospec=True, side_effect=Index.rotate
            ) as rotate:
                for name, operation in OPERATIONS.items():
                    start = time.perf_counter_ns()
                    for _ in range(min(SLICE, saves - done)):
                        operation(case)
                    totals[case.size, name] += time.perf_counter_ns() - start
            totals[case.size, "rotations"] += rotate.call_count


def report_costs(sizes: list[int], count: int, totals: Counter[tuple[int, str]]) -> bool:
    print(f"Mean of {count:,} operations, and its ratio to the first row (at most {MAX_RATIO})")
    print(f"{'messages':>10}", *(f"{name:>18}" for name in OPERATIONS), " log rotations")
    worst = 0.0
    for size in sizes:
        ratios = {name: totals[size, name] / totals[sizes[0], name] for name in OPERATIONS}
        cells = (f"{totals[size, n] / count / 1e3:9.1f} µs {r:5.2f}" for n, r in ratios.items())
        print(f"{size:>10,}", *cells, f"{totals[size, 'rotations']:>14}")
        worst = max(worst, *ratios.values())
    return worst <= MAX_RATIO


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def open_once(root: str) -> tuple[float, float, float]:
    """Up to the first message read: milliseconds, MB added, and MB of the whole process."""
    before, start = _megabytes("VmRSS"), time.perf_counter()
    with Store(root, create=False) as store:
        inbox = store.account(USER).mailbox()
        inbox.message(inbox.status().uidnext - 1).read()
        took = time.perf_counter() - start
    return took * 1e3, _megabytes("VmHWM") - before, _megabytes("VmHWM")


def report_open(case: Case, cause: str) -> bool:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        took, added, whole = sorted(pool.apply(open_once, [case.root]) for _ in range(5))[2]
    logs = " and ".join(f"{size >> 10} KiB" for size in case.log_sizes())
    print(f"  logs of {logs} {cause}: {took:.0f} ms, {added:.1f} MB ({whole:.0f} MB with Python)")
    return took < MAX_OPEN_MS and added < MAX_OPEN_MB


def run(directory: str, sizes: list[int], rounds: int, saves: int) -> bool:
    large = [Case(directory, size) for size in sizes[1:]]
    totals: Counter[tuple[int, str]] = Counter()
    for _ in range(rounds):
        small = Case(directory, sizes[0])  # anew each time, or the saves would make it large
        take_turns([small, *large], saves, totals)
        small.store.close()
    met = report_costs(sizes, rounds * saves, totals)
    print(f"Opening {sizes[-1]:,}, median of 5 (under {MAX_OPEN_MS} ms and {MAX_OPEN_MB} MB)")
    large[-1].lengthen_logs_by_saves()
    met &= report_open(large[-1], "from saves")
    large[-1].lengthen_logs_by_flags()
    met &= report_open(large[-1], "from one change of flags")
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--directory", help="on the volume to measure; needs about 1 GB")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 100_000, 1_000_000])
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--saves", type=int, default=1000, help="in each round")
    given = parser.parse_args()
    sizes = sorted(set(given.sizes))
    if len(sizes) < 2 or min(sizes[0], given.rounds, given.saves) < 1:
        parser.error("give at least two sizes, and only positive numbers")
    with tempfile.TemporaryDirectory(dir=given.directory) as directory:
        met = run(directory, sizes, given.rounds, given.saves)
    print("Every target is met." if met else "A target is missed.")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
