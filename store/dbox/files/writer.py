"""What m.* and u.* files have in common for whoever adds records to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Place
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.records.record import Body


class Writer(Protocol):
    """Adds records to an account. Its methods are called in the order in which they stand here."""

    def write(self, metadata: bytes, body: Body) -> Place:
        """Write one record. Its place is provisional until it has been published."""

    def start_sync(self) -> None:
        """Have the disk begin to write, without waiting for it. This may be left out."""

    def sync_data(self) -> None:
        """Make the records durable."""

    def publish(self, indexes: WriteHandle, written: Place, uid: int) -> Place:
        """Give a record its final place. A u.* file gets the first free number from `uid` on."""

    def sync_names(self) -> None:
        """Make the final places durable. The transaction may then name them."""

    def undo(self) -> None:
        """Take everything back. This is allowed only while no transaction can name the records."""

    def close(self) -> None:
        """Release the file's lock or the lease. This must come after the transaction."""


def finish(writer: Writer, transaction: Transaction) -> None:
    """Close a writer. Its records are taken back first, unless the transaction may name them."""
    if not transaction.may_be_logged:
        writer.undo()
    writer.close()


@contextmanager
def guarding(writer: Writer, transaction: Transaction) -> Iterator[Writer]:
    """Call finish() at the end of the block, whatever happens in it."""
    try:
        yield writer
    finally:
        finish(writer, transaction)


@contextmanager
def publishing(
    account: OpenAccount, writer: Writer, transaction: Transaction
) -> Iterator[WriteHandle]:
    """Take the account lock. If the transaction is not logged, undo the writer before unlocking.

    Once purge has seen a stray u.* name under the lock, it counts on nobody else removing that
    name, which would free it for a new message.
    """
    with account.locked() as indexes:
        try:
            yield indexes
        finally:
            if not transaction.may_be_logged:
                writer.undo()
