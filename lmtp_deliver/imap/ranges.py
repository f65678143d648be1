"""Sets of UIDs or sequence numbers, as lists of ranges that ascend and do not overlap. No I/O."""

from bisect import bisect_right
from collections.abc import Iterator

from lmtp_deliver.imap.grammar import STAR, NumberSet


def to_ranges(numbers: NumberSet, star: int) -> list[range]:
    """Return a client's set as sorted and merged ranges, with `star` as the value of "*"."""
    bounds = []
    for first, last in numbers:
        first = star if first == STAR else first
        last = star if last == STAR else last
        bounds.append((first, last) if first <= last else (last, first))
    merged: list[range] = []
    for low, high in sorted(bounds):
        if merged and low <= merged[-1].stop:
            previous = merged[-1]
            merged[-1] = range(previous.start, max(previous.stop, high + 1))
        else:
            merged.append(range(low, high + 1))
    return merged


def contains(ranges: list[range], number: int) -> bool:
    """Return whether the number is in one of the ranges."""
    following = bisect_right(ranges, number, key=lambda run: run.start)
    return following > 0 and number in ranges[following - 1]


def intersection(left: list[range], right: list[range]) -> Iterator[range]:
    """Yield the ranges of the numbers that are in both sets."""
    for run in left:
        index = bisect_right(right, run.start, key=lambda other: other.stop)
        while index < len(right) and right[index].start < run.stop:
            yield range(max(run.start, right[index].start), min(run.stop, right[index].stop))
            index += 1
