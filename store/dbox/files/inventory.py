"""Go through all that an account has stored, without keeping anyone else waiting."""

from collections.abc import Iterable, Iterator
from itertools import islice

from store import fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import MapRow
from store.dbox.files import mailfile
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName
from store.errors import DamagedError

_BATCH = 2048


def map_rows(account: OpenAccount, start: int = 0) -> Iterator[MapRow]:
    """Live and dead, in the order saved. Rows that are added meanwhile may be among them."""
    while True:
        with account.reading() as indexes:
            rows = list(islice(indexes.map.table.rows(start), _BATCH))
        yield from rows
        if len(rows) < _BATCH:
            return
        start = rows[-1].map_uid + 1


def records(
    account: OpenAccount, rows: Iterable[MapRow]
) -> Iterator[tuple[MapRow, StoredRecord | DamagedError]]:
    """Each row's record, or why it cannot be read. The caller has the maintenance lock."""
    current: tuple[FileName, fs.File, int | None] | None = None
    for row in rows:
        try:
            if not current or current[0] != row.name:
                with account.peeking() as index:
                    salt = mailfile.known_salt(index, row.name)
                current = (row.name, mailfile.open_file(account.home, row.name), salt)
            yield row, mailfile.read_record(current[1], row, current[2])
        except DamagedError as error:
            yield row, error
