"""Bytes in mail files that no index names: left by a crash, or by an index that lost them.

Before such a file goes, whatever might be the only copy of a message is put in quarantine.
"""

from collections.abc import Iterator
from functools import cached_property

from store import frames, fs
from store.dbox import inventory, mailfile, reader, record
from store.dbox.home import FileName
from store.dbox.journal import Journal
from store.dbox.mapindex import TOMBSTONES, MapRow
from store.dbox.record import Found
from store.errors import DamagedError


class Strays:
    """The caller has the maintenance lock."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    @cached_property
    def _rows(self) -> dict[bytes, int]:
        return {row.instance: row.map_uid for row in inventory.map_rows(self._journal)}

    @cached_property
    def _buried(self) -> set[bytes]:
        with self._journal.reading() as index:
            buried = set(index.unburied)
            files = [file for file in index.files.values() if file.kind == TOMBSTONES]
        for known in files:
            if fs.exists(path := self._journal.home.path(known.name)):
                with fs.File(path) as file:
                    for found in mailfile.scan(file, known.salt):
                        buried.update(found.record.tombstones)
        return buried

    def rescue(self, name: FileName, file: fs.File, rows: list[MapRow]) -> list[str]:
        """Quarantine what lies between the rows of a file, and return the new files' paths."""
        try:
            salt, at = mailfile.read_salt(file)
        except DamagedError:
            salt, at = 0, 0 if not rows else min(row.offset for row in rows)
        kept: list[str] = []
        taken = sorted((row.offset, row.offset + row.length) for row in rows)
        for start, end in (*taken, (size := file.stat().st_size, size)):
            kept += self._rescue_range(name, file, salt, at, min(start, size))
            at = end
        return kept

    def _rescue_range(
        self, name: FileName, file: fs.File, salt: int, start: int, stop: int
    ) -> Iterator[str]:
        for found in record.scan(file, start, stop, salt):
            yield from self._keep_bytes(name, file, start, found.offset)
            if not found.record.tombstones and not self._accounted_for(found):
                yield from self._keep_message(name, file, found)
            start = found.end
        yield from self._keep_bytes(name, file, start, stop)

    def _accounted_for(self, found: Found) -> bool:
        with self._journal.reading() as index:
            map_uid = self._rows.get(found.record.instance)
            row = index.table.get(map_uid) if map_uid else None
        if row and row.refcount:  # a copy from a move that was cut short: is the original sound?
            [(_, original)] = inventory.records(self._journal, [row])
            if isinstance(original, DamagedError):
                raise original
            reader.verify_body(self._journal.roots, original, str(row.name))
        return bool(map_uid) or found.record.instance in self._buried

    def _keep_message(self, name: FileName, file: fs.File, found: Found) -> Iterator[str]:
        def message() -> Iterator[bytes]:
            yield found.record.prefix
            yield from reader.assemble(self._journal.roots, found, str(name)).content()

        try:
            yield self._journal.home.quarantine(f"{found.record.guid.hex()}.eml", message())
        except DamagedError:
            yield from self._keep_bytes(name, file, found.offset, found.end)

    def _keep_bytes(self, name: FileName, file: fs.File, start: int, stop: int) -> Iterator[str]:
        if any(chunk.strip(b"\0") for chunk in frames.chunks_of(file, start, stop)):
            label = f"{name.relative.rpartition('/')[2]}-at-{start}"
            yield self._journal.home.quarantine(label, frames.chunks_of(file, start, stop))
