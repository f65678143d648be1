"""Sets of positions in a table."""

from collections.abc import Iterable, Iterator, Set
from typing import Any, TypeAlias

Positions: TypeAlias = Set[int]


class Everything(Set[int]):
    """All positions below a count, with which a search begins.

    To make a real set of them would take a tenth of a search by the index.
    """

    def __init__(self, count: int) -> None:
        self._range = range(count)

    def __contains__(self, position: object) -> bool:
        return position in self._range

    def __iter__(self) -> Iterator[int]:
        return iter(self._range)

    def __len__(self) -> int:
        return len(self._range)

    def __sub__(self, other: Set[Any]) -> set[int]:
        return set(self._range).difference(other)

    @classmethod
    def _from_iterable(cls, positions: Iterable[Any]) -> set[Any]:
        """The inherited operators make their results with this."""
        return set(positions)
