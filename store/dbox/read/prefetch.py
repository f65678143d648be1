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
from store.frames import decode_single_frame

_MAX_MESSAGE_SIZE = 256 << 10
# Many rows that lie close together are found faster by one scan of the map than one by one.
_SCAN_ABOVE_ROWS = 32
_SCAN_MAX_SPREAD = 4
_READ_MAX_SPREAD = (
    2  # Records are fetched by one read, if it is at most this many times their size.
)

_GUID = record.KEY["guid"]
_SIZE = record.KEY["content_size"]
_DIGEST = record.KEY["digest"]
_PREFIX = record.KEY["prefix"]
_DICTIONARY = record.KEY["dictionary"]


def read(account: OpenAccount, rows: Sequence[MailboxRow]) -> dict[bytes, bytes]:
    """Return the bytes of those messages that the short cut can read, by GUID."""
    found: dict[bytes, bytes] = {}
    with suppress(StoreError, OSError):
        with account.reading() as indexes:
            map_uids = {row.map_uid for row in rows if row.size <= _MAX_MESSAGE_SIZE}
            stored = _map_rows(indexes.map, map_uids)
            wanted = [row for row in stored if row.refcount and not row.has_references]
            # A run is consecutive rows in one file.
            runs = [list(run) for _, run in groupby(wanted, attrgetter("tier", "folder", "file"))]
            salts = [mailfile.known_salt(indexes.map, run[0].name) for run in runs]
        for run, salt in zip(runs, salts, strict=True):
            with mailfile.open_file(account.home, run[0].name) as file:
                if not salt:
                    salt, _ = mailfile.read_salt(file)
                found.update(_from_file(file, run, salt))
    return found


def _map_rows(index: MapIndex, map_uids: set[int]) -> list[MapRow]:
    """Return the rows that the map has for these map UIDs, in their order."""
    if len(map_uids) > _SCAN_ABOVE_ROWS:
        first = min(map_uids)
        span = max(map_uids) - first + 1
        if span < _SCAN_MAX_SPREAD * len(map_uids):
            nearby = islice(index.table.rows(first), span)
            return [row for row in nearby if row.map_uid in map_uids]
    rows = map(index.table.get, sorted(map_uids))
    return [row for row in rows if row]


def _from_file(file: fs.File, rows: list[MapRow], salt: int) -> Iterator[tuple[bytes, bytes]]:
    """Yield the GUID and the bytes of each of these messages that is sound."""
    start = rows[0].offset
    length = rows[-1].offset + rows[-1].length - start
    # Rows are in the order of their map UIDs, which need not be that of their offsets.
    is_dense = length > 0 and length <= _READ_MAX_SPREAD * sum(row.length for row in rows)
    span = file.read(start, length) if is_dense else b""

    def load_dictionary() -> ZstdCompressionDict:
        """Return the dictionary of the record that the loop below has reached."""
        return dictionary.load(file, dictionary.Location(*values[_DICTIONARY]), "")

    for offset, size in map(attrgetter("offset", "length"), rows):
        position = offset - start
        is_in_span = position >= 0 and position + size <= len(span)
        stored = span[position : position + size] if is_in_span else file.read(offset, size)
        try:
            values, body = record.split(stored, offset, salt)
            content = decode_single_frame(body, values[_SIZE], values[_DIGEST], load_dictionary)
        except (DamagedError, KeyError, struct.error):
            continue  # The record is damaged, or is an empty message, which has no frame.
        if xxh3_128_digest(content) == values[_DIGEST]:
            yield values[_GUID], values.get(_PREFIX, b"") + content
