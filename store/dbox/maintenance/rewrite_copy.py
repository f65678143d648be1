"""Write and sync verified copies of live records, for a relocation to publish."""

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
from store.dbox.records.record import Record, StoredRecord
from store.dbox.save import recompress
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

Rewrite = Callable[[Record], Record]


class CopyOut:
    """The files stay open until the stack ends, and are undone unless the transaction is logged."""

    def __init__(
        self,
        account: OpenAccount,
        stack: ExitStack,
        transaction: Transaction,
        avoid: Container[FileName],
        rewrite: Rewrite | None,
    ) -> None:
        self._rewrite = rewrite
        self.replaced: list[set[str]] = []
        """For each record that was rewritten, the links that it no longer has."""
        self._account = account
        self._stack = stack
        self._transaction = transaction
        self._avoid = avoid
        self.written: list[tuple[Writer, dict[MapRow, Place]]] = []
        self.size = 0

    def as_they_are(self, rows: list[MapRow], tier: int, folder: int) -> None:
        writer: Writer
        if folder:
            writer = SdboxWriter(self._account, folder, tier)
        else:
            writer = MdboxWriter(
                self._account, sum(r.length for r in rows), tier, avoid=self._avoid
            )
        roots = self._account.roots
        self._write(
            writer, ((r, recompress.portable(roots, x, str(r.name))) for r, x in self._read(rows))
        )

    def compacted(self, rows: list[MapRow], tier: int) -> None:
        """Into a file of their own, with a new dictionary: the old one may hold expunged mail."""
        roots = self._account.roots
        trained = recompress.train(roots, (found for _, found in self._read(rows)), len(rows))
        writer = MdboxWriter(self._account, 0, tier, COMPACT, dictionary=trained)
        packer = frames.Packer(recompress.HARD, trained)

        def copies() -> Iterator[tuple[MapRow, StoredRecord]]:
            for row, found in self._read(rows):
                body = recompress.recoded(roots, found, str(row.name), packer)
                yield (
                    row,
                    StoredRecord(replace(found.record, dictionary=writer.dictionary), 0, body),
                )

        self._write(writer, copies())
        self.size += 2 * writer.dictionary[1] if trained else 0

    def _write(self, writer: Writer, copies: Iterator[tuple[MapRow, StoredRecord]]) -> None:
        self._stack.enter_context(guarding(writer, self._transaction))
        places = {row: writer.write(self._metadata(x.record), x.body) for row, x in copies}
        writer.sync_data()
        self.written.append((writer, places))
        self.size += sum(place.length for place in places.values())

    def _metadata(self, old: Record) -> bytes:
        new = self._rewrite(old) if self._rewrite else old
        if new.references != old.references:
            self.replaced.append(set(old.links) - set(new.links))
        return record.metadata(new)

    def _read(self, rows: list[MapRow]) -> Iterator[tuple[MapRow, StoredRecord]]:
        for row, found in inventory.records(self._account, rows):
            if isinstance(found, DamagedError):
                raise found
            yield row, found
