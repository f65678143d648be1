"""What every format gives to an import, and how both directions tell what happened."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from lmtp_deliver.errors import AgentError, describe

BLOCK = 256 << 10


class TransferError(AgentError):
    """One message or folder cannot be moved. The others can."""


class Item(NamedTuple):
    """A message outside. Unless it has a UID, it must be read before the next is asked for."""

    origin: str
    chunks: Callable[[], Iterator[bytes]]
    received: datetime | None = None
    flags: Sequence[str] = ()
    uid: int | None = None


class Folder(NamedTuple):
    """Items with UIDs come first, in rising order."""

    name: str
    items: Iterable[Item] = ()
    total: int | None = None
    uidvalidity: int | None = None
    uidnext: int = 1


@dataclass
class Report:
    tell: Callable[[str], None]
    moved: int = 0
    present: int = 0
    removed: int = 0
    problems: int = 0
    _told: set[str] = field(default_factory=set)

    def tell_once(self, origin: str, notice: str) -> None:
        if notice not in self._told:
            self._told.add(notice)
            self.tell(f"{origin}: {notice}")

    def fail(self, problem: str) -> None:
        self.problems += 1
        self.tell(problem)

    @contextmanager
    def going_on(self, *kinds: type[Exception]) -> Iterator[None]:
        passed_over: tuple[type[Exception], ...] = (AgentError, *kinds)
        try:
            yield
        except passed_over as error:
            self.fail(describe(error))
