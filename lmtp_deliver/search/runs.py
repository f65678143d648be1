"""Find a segment's messages in a mailbox without looking each one up.

A segment is made from messages in the order of their UIDs. Until one of them leaves the mailbox,
its content ids are therefore an unbroken *run* in the mailbox's column, which one search of the
bytes finds. Only the other messages need sets and dictionaries, which are ten times as slow.
"""

import re
from array import array

_UNCOVERED = re.compile(rb"\0+")


class Runs:
    """A column of content ids, and which positions in it the runs found so far have covered."""

    def __init__(self, content_ids: "array[int]") -> None:
        self._packed = content_ids.tobytes()
        self._is_covered = bytearray(len(content_ids))
        self._offsets: dict[bytes, int] = {}

    def find(self, content_ids: "array[int]") -> slice | None:
        """Return the positions at which these ids are a run, or None if they are not."""
        wanted = content_ids.tobytes()
        if wanted not in self._offsets:
            self._offsets[wanted] = self._packed.find(wanted)
        offset = self._offsets[wanted]
        start, misalignment = divmod(offset, content_ids.itemsize)
        if offset < 0 or misalignment:
            return None
        return slice(start, start + len(content_ids))

    def cover(self, run: slice) -> None:
        """Note that the positions of a run have been dealt with."""
        self._is_covered[run] = b"\1" * (run.stop - run.start)

    def uncovered(self) -> list[int]:
        """Return the other positions."""
        gaps = _UNCOVERED.finditer(self._is_covered)
        return [position for gap in gaps for position in range(*gap.span())]
