"""Take in a message, as a stream, and save it for any number of recipients."""

from collections.abc import Callable, Sequence
from typing import Self

from store import frames
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.save import batch
from store.dbox.save.incoming import IncomingMessage
from store.dbox.save.prepare import new_guid
from store.dbox.save.targets import Result, Saved, Target
from store.errors import InvalidError
from store.mime import structure
from store.mime.part import first_value
from store.mime.splitter import SplitRule
from store.mime.structure import Structure


class Intake:
    """One incoming message. Store.receive() gives it, and it is a context manager.

    Call write() any number of times, then save() once. Nothing is kept until then. After save(),
    close() or a write that failed, writing and saving raise InvalidError.
    """

    def __init__(self, accounts: OpenAccounts, rule: SplitRule | None) -> None:
        self._accounts = accounts
        self._incoming = IncomingMessage(accounts.roots, rule)
        self._is_usable = True

    @property
    def size(self) -> int:
        """The number of bytes that have been written so far."""
        return self._incoming.size

    def write(self, data: bytes) -> None:
        """Add bytes to the message.

        After an exception, such as OSError from a full spool, the message cannot be saved: a part
        of it may be missing.
        """
        self._claim()
        self._incoming.write(data)
        self._is_usable = True

    def _claim(self) -> None:
        """Mark the message as unusable. A step that may be followed by others undoes this last.

        An exception in that step therefore leaves the message unusable.
        """
        if not self._is_usable:
            raise InvalidError("this message has been saved or closed, or a write has failed")
        self._is_usable = False

    def header(self, name: str) -> bytes | None:
        """Return the value of the first such header field, unfolded, or None if there is none.

        Call it once all is written, and before close().
        """
        return first_value(self._incoming.header, name)

    def header_block(self) -> bytes:
        """Return all header fields as they were written, with the blank line, up to 1 MiB."""
        return self._incoming.header

    def read(self, offset: int, size: int) -> bytes:
        """Return a range of what has been written. Call it before close()."""
        return self._incoming.spool.read(offset, size)

    def structure(self) -> Structure:
        """Return the tree of the message's MIME parts. Each call reads all of the message."""
        spool = self._incoming.spool
        return structure.parse(lambda: frames.chunks_of(spool, 0, spool.size))

    def count_attachments(self) -> int:
        """Return the number of parts that will be stored as attachments.

        This ends the message: nothing more can be written, but it can still be saved.
        """
        self._claim()
        self._incoming.finish()
        self._is_usable = True
        return len(self._incoming.cuts)

    def compress(self) -> None:
        """End the message, and split and compress it now, which save() would otherwise do.

        One thread can thus prepare messages while another saves earlier ones.
        """
        self.count_attachments()
        self._incoming.body()

    def reserve_guid(self) -> str:
        """Return the GUID that the copy for the first target will have.

        A caller that notes it before save() can tell after a crash whether the copy was made.
        """
        self._incoming.reserved_guid = new_guid()
        return self._incoming.reserved_guid.hex()

    def save(self, targets: Sequence[Target]) -> list[Result]:
        """Save one copy for each target, and return their results in the same order.

        A result is a Saved, which is durable, or else the exception that this copy met. Those are
        returned and not raised, so one recipient's trouble does not stop the others. Expect
        NotFoundError for a missing mailbox, OverQuotaError, NoSpaceError, and the common errors
        that Store lists.
        """
        return self.save_all([(self, targets)])[0]

    @staticmethod
    def save_all(
        messages: Sequence[tuple["Intake", Sequence[Target]]],
        done: Callable[[int, list[Result]], object] | None = None,
        *,
        keep_open: bool = False,
    ) -> list[list[Result]]:
        """Do as save() for several messages with one set of syncs, and return the results of each.

        UIDs are given out in the order of `messages`. `done` is called with each message's index
        and results, without waiting for another message's busy account. With `keep_open`, the
        messages can be saved again, for other targets. Raises InvalidError unless all messages are
        from one Store.
        """
        if len({intake._accounts for intake, _ in messages}) > 1:
            raise InvalidError("messages that are saved together must be from one Store")
        for intake, _ in messages:
            intake._claim()
            intake._is_usable = keep_open
        if not messages:
            return []
        first_intake, _ = messages[0]
        incoming = [(intake._incoming, targets) for intake, targets in messages]
        return batch.save_all(first_intake._accounts, incoming, done)

    @staticmethod
    def save_atomically(messages: Sequence[tuple["Intake", Target]]) -> list[Saved]:
        """Save several messages to one mailbox, all or none, and return their copies in order.

        Errors are raised, and are those that save() returns. Raises InvalidError unless all targets
        name the same account and mailbox, and no further one.
        """
        places = {(intake._accounts, target.account, target.mailbox) for intake, target in messages}
        if len(places) != 1 or any(target.also for _, target in messages):
            raise InvalidError("messages that are saved atomically must be for one mailbox")
        for intake, _ in messages:
            intake._claim()
        [(accounts, _, _)] = places
        incoming = [(intake._incoming, target) for intake, target in messages]
        saved = []
        for result in batch.save_atomically(accounts, incoming):
            if isinstance(result, Exception):
                raise result
            saved.append(result)
        return saved

    def close(self) -> None:
        """Drop the spooled bytes. Copies that have been saved stay."""
        self._is_usable = False
        self._incoming.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
