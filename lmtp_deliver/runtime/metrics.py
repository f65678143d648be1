"""Counters in memory that all processes of the service share. Each worker writes only its own."""

import mmap
from bisect import bisect_left
from collections.abc import Iterable

from store import Saved

SLOTS = 2048
BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
RESULTS = {"2": "saved", "4": "deferred", "5": "refused"}
_NAMES = (
    *(f"delivery {result}" for result in RESULTS.values()),
    *(f"recipient {result}" for result in RESULTS.values()),
    *(f"latency {number}" for number in range(len(BUCKETS) + 1)),
    *("seconds", "bytes", "bytes saved", "fallbacks", "closed", "spool"),
    *("login succeeded", "login failed"),
)


class Table:
    def __init__(self) -> None:
        cells = memoryview(mmap.mmap(-1, 8 * SLOTS * len(_NAMES))).cast("d")
        self.columns = {name: cells[n * SLOTS : (n + 1) * SLOTS] for n, name in enumerate(_NAMES)}

    def total(self, name: str) -> float:
        return sum(self.columns[name])


class Counters:
    """One worker's, for its event loop alone. A worker that takes over the slot counts on."""

    def __init__(self, table: Table, slot: int) -> None:
        self.table = table
        self.slot = slot

    def get(self, name: str) -> float:
        return self.table.columns[name][self.slot]

    def add(self, name: str, amount: float = 1) -> None:
        self.table.columns[name][self.slot] += amount

    def count_replies(self, stage: str, replies: Iterable[str]) -> None:
        for reply in replies:
            self.add(f"{stage} {RESULTS[reply[0]]}")

    def count_message(self, results: Iterable[Saved | Exception], seconds: float) -> None:
        self.add(f"latency {bisect_left(BUCKETS, seconds)}")
        self.add("seconds", seconds)
        for copy in {result for result in results if isinstance(result, Saved)}:
            self.add("bytes", copy.size)
            self.add("bytes saved", max(copy.size - copy.stored, 0))
            self.add("fallbacks", copy.fell_back)
