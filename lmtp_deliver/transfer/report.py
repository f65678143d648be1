"""Count what an import or export has done, and tell the user of its problems."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from lmtp_deliver.errors import AgentError, describe

T = TypeVar("T")
Advance = Callable[[int], None]
"""Tells the progress bar of so many more messages."""


def ignore(_: object) -> None:
    """Stand in for a function whose news nobody wants."""


class TransferError(AgentError):
    """One message or folder cannot be imported or exported. The run can go on with the others."""


class MessageGoneError(TransferError):
    """A message has left the source since it was listed, which is no failure."""


class SourceLostError(AgentError):
    """The source cannot be reached any more, which ends one user's import."""


class Progress(Protocol):
    """Shows the user how far a loop has come."""

    def __call__(self, items: Iterable[T], label: str, total: int | None) -> Iterable[T]:
        """Yield the items unchanged, and count them as they are taken."""


@dataclass
class Report:
    """The counts of one import or export, and its way to reach the user."""

    notify: Callable[[str], None]
    """Shows one line to the user, without counting it as a problem."""
    advance: Advance = ignore
    transferred: int = 0
    already_present: int = 0
    failed: int = 0
    deleted_here: int = 0
    """Messages that an earlier run imported, and that are left deleted."""
    different: int = 0
    """Messages that --verify finds missing, or with other flags or dates."""
    only_here: int = 0
    flags_changed: int = 0
    removed: int = 0
    bytes_saved: int = 0
    """By sharing attachments, and by compression."""
    problems: int = 0
    _notices_shown: set[str] = field(default_factory=set)

    @property
    def found(self) -> int:
        """The number of the source's messages."""
        outcomes = (self.transferred, self.already_present, self.deleted_here, self.different)
        return sum(outcomes) + self.failed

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
        except SourceLostError:
            raise
        except caught as error:
            self.add_problem(describe(error))

    @contextmanager
    def reading_a_message(self) -> Iterator[None]:
        """Report a TransferError as the failure of one message, instead of raising it."""
        try:
            yield
        except MessageGoneError as error:
            self.notify(str(error))
        except TransferError as error:
            self.failed += 1
            self.add_problem(str(error))

    @contextmanager
    def repeating(self) -> Iterator["Report"]:
        """Give a report for a second pass, of which only the changes and problems count here."""
        lines: list[str] = []
        second = Report(lines.append)
        try:
            yield second
        finally:
            self.transferred += second.transferred
            self.failed += second.failed
            self.flags_changed += second.flags_changed
            self.bytes_saved += second.bytes_saved
            self.problems += second.problems
            for line in lines if second.problems else ():
                self.notify(line)
