"""Count what an import or export has done, and tell the user of its problems."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from lmtp_deliver.errors import AgentError, describe

T = TypeVar("T")


class TransferError(AgentError):
    """One message or folder cannot be imported or exported. The run can go on with the others."""


class Progress(Protocol):
    """Shows the user how far a loop has come."""

    def __call__(self, items: Iterable[T], label: str, total: int | None) -> Iterable[T]:
        """Yield the items unchanged, and count them as they are taken."""


@dataclass
class Report:
    """The counts of one import or export, and its way to reach the user."""

    notify: Callable[[str], None]
    """Shows one line to the user, without counting it as a problem."""
    transferred: int = 0
    already_present: int = 0
    removed: int = 0
    problems: int = 0
    _notices_shown: set[str] = field(default_factory=set)

    def notify_once(self, origin: str, notice: str) -> None:
        """Show a notice, unless it has been shown already for any origin."""
        if notice not in self._notices_shown:
            self._notices_shown.add(notice)
            self.notify(f"{origin}: {notice}")

    def add_problem(self, problem: str) -> None:
        """Show a problem and count it, so that the command will exit with status 1."""
        self.problems += 1
        self.notify(problem)

    @contextmanager
    def catching(self, *also: type[Exception]) -> Iterator[None]:
        """Report an AgentError, or one of the given errors, as a problem instead of raising it."""
        caught: tuple[type[Exception], ...] = (AgentError, *also)
        try:
            yield
        except caught as error:
            self.add_problem(describe(error))
