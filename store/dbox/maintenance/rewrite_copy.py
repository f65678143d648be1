"""Write and sync verified copies of records, for a FileRewriter to publish."""

from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from dataclasses import replace

from store import frames
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import COMPACT, MapRow, Place
from store.dbox.account.transaction import Transaction
from store.dbox.files import inventory
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.sdbox import SdboxWriter
from store.dbox.files.writer import Writer, guarding
from store.dbox.records import record
from store.dbox.records.dictionary import Location
from store.dbox.records.record import Record, StoredRecord
from store.dbox.save import recompress
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

EditRecord = Callable[[Record], Record]
"""Gives the metadata that the copy of a record is to have."""


class RecordCopier:
    """Copies records for one transaction. Raises DamagedError for one that cannot be read.

    Its writers stay open until `stack` ends, and are then undone unless the transaction is logged.
    No copy goes to a file in `avoid`.
    """

    def __init__(
        self,
        account: OpenAccount,
        stack: ExitStack,
        transaction: Transaction,
        avoid: Container[FileName],
        edit_record: EditRecord | None,
    ) -> None:
        self._account = account
        self._stack = stack
        self._transaction = transaction
        self._avoid = avoid
        self._edit_record = edit_record
        self.written: list[tuple[Writer, dict[MapRow, Place]]] = []
        """Each writer, with the provisional places of the copies that it has written."""
        self.replaced_links: list[set[str]] = []
        """For each record that was edited, the links that it no longer has."""
        self.bytes_written = 0

    def copy(self, rows: list[MapRow], tier: int, folder_number: int) -> None:
        """Copy records to u.* files in a folder, or to an ordinary m.* file if the number is 0."""
        writer: Writer
        if folder_number:
            writer = SdboxWriter(self._account, folder_number, tier)
        else:
            length = sum(row.length for row in rows)
            writer = MdboxWriter(self._account, length, tier, avoid=self._avoid)

        def copies() -> Iterator[tuple[MapRow, StoredRecord]]:
            for row, stored in self._read(rows):
                yield row, recompress.portable(self._account.roots, stored, str(row.name))

        self._write(writer, copies())

    def copy_compacted(self, rows: list[MapRow], tier: int) -> None:
        """Copy records to a new compact file.

        The dictionary is always trained anew, since an old one may hold parts of expunged mail.
        """
        roots = self._account.roots
        samples = (stored for _, stored in self._read(rows))
        dictionary = recompress.train(roots, samples, len(rows))
        writer = MdboxWriter(self._account, 0, tier, COMPACT, dictionary=dictionary)
        packer = frames.Packer(recompress.HARD, dictionary)

        def copies() -> Iterator[tuple[MapRow, StoredRecord]]:
            for row, stored in self._read(rows):
                body = recompress.recompressed(roots, stored, str(row.name), packer)
                new_record = replace(stored.record, dictionary=writer.dictionary)
                yield row, StoredRecord(new_record, offset=0, body=body)

        self._write(writer, copies())
        if dictionary:
            location = Location._make(writer.dictionary)
            self.bytes_written += 2 * location.length  # The file has the dictionary twice.

    def _write(self, writer: Writer, copies: Iterator[tuple[MapRow, StoredRecord]]) -> None:
        self._stack.enter_context(guarding(writer, self._transaction))
        places = {}
        for row, stored in copies:
            places[row] = writer.write(self._metadata(stored.record), stored.body)
        writer.sync_data()
        self.written.append((writer, places))
        self.bytes_written += sum(place.length for place in places.values())

    def _metadata(self, old: Record) -> bytes:
        new = self._edit_record(old) if self._edit_record else old
        if new.references != old.references:
            self.replaced_links.append(set(old.links) - set(new.links))
        return record.metadata(new)

    def _read(self, rows: list[MapRow]) -> Iterator[tuple[MapRow, StoredRecord]]:
        for row, stored in inventory.records(self._account, rows):
            if isinstance(stored, DamagedError):
                raise stored
            yield row, stored
