"""Take in a message, as a stream, and save it for any number of recipients."""

from collections.abc import Callable, Sequence
from typing import Self

from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.save import batch
from store.dbox.save.incoming import IncomingMessage
from store.dbox.save.targets import Result, Target
from store.errors import InvalidError
from store.mime.part import first_value
from store.mime.splitter import SplitRule


class Intake:
    """Call write() any number of times, then save() once. Nothing is kept until then."""

    def __init__(self, accounts: OpenAccounts, rule: SplitRule | None) -> None:
        self._accounts = accounts
        self._incoming = IncomingMessage(accounts.roots, rule)
        self._open = True

    @property
    def size(self) -> int:
        return self._incoming.size

    def write(self, data: bytes) -> None:
        """After an exception the message cannot be saved: a part of it may be missing."""
        self._use()
        self._incoming.write(data)
        self._open = True

    def _use(self) -> None:
        if not self._open:
            raise InvalidError("this message has been saved or closed, or a write has failed")
        self._open = False

    def header(self, name: str) -> bytes | None:
        """The first such field, unfolded. For use once all is written, and before close()."""
        return first_value(self._incoming.header, name)

    def count_attachments(self) -> int:
        """The parts that will leave the record. Nothing more can be written after this."""
        self._use()
        self._incoming.finish()
        self._open = True
        return len(self._incoming.cuts)

    def save(self, targets: Sequence[Target]) -> list[Result]:
        """For each target, in order: its durable copy, or the error that it alone met."""
        return self.save_all([(self, targets)])[0]

    @staticmethod
    def save_all(
        messages: Sequence[tuple["Intake", Sequence[Target]]],
        done: Callable[[int, list[Result]], object] | None = None,
    ) -> list[list[Result]]:
        """As save() for several messages of one store, and faster. Their UIDs are in this order.

        `done` gets each message's number and results without waiting for others' busy accounts.
        """
        if len({intake._accounts for intake, _ in messages}) > 1:
            raise InvalidError("messages that are saved together must be from one Store")
        for intake, _ in messages:
            intake._use()
        arrived = [(intake._incoming, targets) for intake, targets in messages]
        return batch.save_all(messages[0][0]._accounts, arrived, done) if messages else []

    def close(self) -> None:
        self._open = False
        self._incoming.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
