"""m.* and u.* files: a header with the checksums' salt, perhaps a dictionary, then records."""

import secrets
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from zstandard import ZstdCompressionDict

from store import fs, header
from store.dbox.account.map_index import MapIndex
from store.dbox.account.rows import MapRow
from store.dbox.records import dictionary, record
from store.dbox.records.record import StoredRecord
from store.dbox.volumes.home import FileName, Home
from store.errors import DamagedError

MAGIC = b"LDMF"
_SALT_WITHIN = 64  # the salt is the first field of the header


class Front(NamedTuple):
    data: bytes
    salt: int
    dictionary: tuple[Any, ...] = ()


def new_front(account_id: bytes, trained: ZstdCompressionDict | None = None) -> Front:
    """All that comes before the records of a new file."""
    fields: header.Fields = {"salt": secrets.randbits(64), "created": int(time.time())}
    fields["account"] = account_id
    if not trained:
        return Front(header.encode(MAGIC, fields), fields["salt"])
    copies, location = dictionary.encode(trained)
    front = header.encode(MAGIC, fields | {"dictionary": location[1:]})
    return Front(front + copies, fields["salt"], location._replace(offset=len(front)))


def verify_front(file: fs.File, where: str) -> None:
    fields, end = header.decode(MAGIC, file, where)
    for number in range(2 if "dictionary" in fields else 0):
        dictionary.read_copy(file, dictionary.Location(end, *fields["dictionary"]), number, where)


def read_salt(file: fs.File) -> tuple[int, int]:
    """The salt, and where the records begin."""
    try:
        fields, start = header.decode(MAGIC, file, file.path)
    except DamagedError:
        if implied := record.implied_salt(file, file.stat().st_size):
            return implied
        raise
    return fields["salt"], start + 2 * fields.get("dictionary", [0])[0]


def has_salt(file: fs.File, salt: int) -> bool:
    """Whether the header has this salt, which shows that no other file has taken the name."""
    return header.pack(salt) in file.read(0, _SALT_WITHIN)


def header_fields(file: fs.File) -> header.Fields:
    """Empty if the header is damaged."""
    try:
        return header.decode(MAGIC, file, file.path)[0]
    except DamagedError:
        return {}


def known_salt(index: MapIndex, name: FileName) -> int | None:
    file = None if name.folder else index.files.get(name.number)
    return file.salt if file else None


def open_file(home: Home, name: FileName) -> fs.File:
    try:
        return fs.File(home.path(name))
    except FileNotFoundError:
        home.roots.verify(reading=True)
        raise DamagedError(f"{name} is missing") from None


def read_record(file: fs.File, row: MapRow, salt: int | None) -> StoredRecord:
    salt = read_salt(file)[0] if salt is None else salt
    found = record.decode(file, row.offset, salt, str(row.name))
    if found.record.instance != row.instance:
        raise DamagedError(f"{row.name} holds another message at {row.offset}")
    return found


def scan(file: fs.File, salt: int | None = None) -> Iterator[StoredRecord]:
    """Every record that can still be read."""
    try:
        salt, start = read_salt(file) if salt is None else (salt, 0)
    except DamagedError:
        return
    yield from record.scan(file, start, file.stat().st_size, salt)
