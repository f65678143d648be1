"""Read many small messages together, several times faster than one by one.

It is only a short cut. A message that has attachments, has moved or is damaged is left out, and
a Reader then gives its bytes or names the trouble.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice
from operator import attrgetter

from xxhash import xxh3_128_digest
from zstandard import ZstdCompressionDict

from store import fs
from store.dbox.account.map_index import MapIndex
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import MailboxRow, MapRow
from store.dbox.files import mailfile
from store.dbox.records import dictionary, record
from store.errors import DamagedError, StoreError
from store.frames import only_frame

LARGEST = 256 << 10
_GUID, _SIZE, _DIGEST, _PREFIX, _DICTIONARY = (
    record.KEY[name] for name in ("guid", "content_size", "digest", "prefix", "dictionary")
)


def read(account: OpenAccount, rows: Sequence[MailboxRow]) -> dict[bytes, bytes]:
    """The messages, by GUID."""
    found: dict[bytes, bytes] = {}
    with suppress(StoreError, OSError):
        with account.reading() as indexes:
            stored = _map_rows(indexes.map, {row.map_uid for row in rows if row.size <= LARGEST})
            wanted = [row for row in stored if row.refcount and not row.has_references]
            runs = [list(run) for _, run in groupby(wanted, attrgetter("tier", "folder", "file"))]
            salts = [mailfile.known_salt(indexes.map, run[0].name) for run in runs]
        for run, salt in zip(runs, salts, strict=True):
            with mailfile.open_file(account.home, run[0].name) as file:
                found.update(_from_file(file, run, salt or mailfile.read_salt(file)[0]))
    return found


def _map_rows(index: MapIndex, wanted: set[int]) -> list[MapRow]:
    if wanted and (reach := max(wanted) - min(wanted) + 1) < 4 * len(wanted) > 128:
        nearby = islice(index.table.rows(min(wanted)), reach)
        return [row for row in nearby if row.map_uid in wanted]
    return list(filter(None, map(index.table.get, sorted(wanted))))


def _from_file(file: fs.File, rows: list[MapRow], salt: int) -> Iterator[tuple[bytes, bytes]]:
    start = rows[0].offset
    length = rows[-1].offset + rows[-1].length - start
    dense = 0 < length <= 2 * sum(row.length for row in rows)
    span = file.read(start, length) if dense else b""

    def primer() -> ZstdCompressionDict:
        return dictionary.load(file, dictionary.Location(*values[_DICTIONARY]), "")

    for offset, size in map(attrgetter("offset", "length"), rows):
        is_in_span = 0 <= (at := offset - start) <= len(span) - size
        stored = span[at : at + size] if is_in_span else file.read(offset, size)
        try:
            values, body = record.split(stored, offset, salt)
            content = only_frame(body, values[_SIZE], values[_DIGEST], primer)
        except (DamagedError, KeyError, struct.error):  # an empty message has no frame
            continue
        if xxh3_128_digest(content) == values[_DIGEST]:
            yield values[_GUID], values.get(_PREFIX, b"") + content
