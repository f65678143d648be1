"""What m.* and u.* files have in common for whoever adds records to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from store.dbox.account.map_index import MapIndex, Place
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.sdbox import SdboxWriter
from store.dbox.records.record import Body


class Writer(Protocol):
    """In this order: write and sync_data; publish and sync_names under the account lock; close."""

    def write(self, metadata: bytes, body: Body) -> Place:
        """The place is provisional until it has been published."""

    def start_sync(self) -> None: ...

    def sync_data(self) -> None: ...

    def publish(self, written: Place, uid: int, index: MapIndex) -> Place:
        """A u.* file gets the first free number from `uid` on."""

    def sync_names(self) -> None: ...

    def undo(self) -> None:
        """Take it all back. Only while no transaction can name it."""

    def close(self) -> None: ...


@contextmanager
def writing(
    account: OpenAccount, transaction: Transaction, folder: int, length: int
) -> Iterator[Writer]:
    """For about `length` bytes: u.* files in a folder, or with folder 0 an m.* file."""
    writer = SdboxWriter(account, folder) if folder else MdboxWriter(account, length)
    with guarding(writer, transaction):
        yield writer


@contextmanager
def guarding(writer: Writer, transaction: Transaction) -> Iterator[Writer]:
    try:
        yield writer
    finally:
        if not transaction.may_be_logged:
            writer.undo()
        writer.close()


@contextmanager
def publishing(
    account: OpenAccount, writer: Writer, transaction: Transaction
) -> Iterator[MapIndex]:
    """The account lock. Names are taken back while it is still held: once purge has seen a stray
    name, it counts on nobody else freeing that name for a new message."""
    with account.locked() as index:
        try:
            yield index
        finally:
            if not transaction.may_be_logged:
                writer.undo()
