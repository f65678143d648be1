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
_SALT_WITHIN = 64  # The salt is the first field of the header, so it is within these bytes.


class Front(NamedTuple):
    """All that comes before the records of a file: its header, and perhaps a dictionary."""

    data: bytes
    salt: int
    dictionary: tuple[Any, ...] = ()
    """The dictionary.Location that the file's records must name, if it has a dictionary."""


def new_front(account_id: bytes, trained: ZstdCompressionDict | None = None) -> Front:
    """Return the front for a new file, with a new salt."""
    salt = secrets.randbits(64)
    fields: header.Fields = {"salt": salt, "created": int(time.time()), "account": account_id}
    if not trained:
        return Front(header.encode(MAGIC, fields), salt)
    copies, location = dictionary.encode(trained)
    # The header leaves out the dictionary's offset, which is the header's own length.
    fields["dictionary"] = (location.length, location.size, location.digest)
    encoded = header.encode(MAGIC, fields)
    return Front(encoded + copies, salt, location._replace(offset=len(encoded)))


def _dictionary_location(fields: header.Fields, header_end: int) -> dictionary.Location:
    length, size, digest = fields["dictionary"]
    return dictionary.Location(header_end, length, size, digest)


def verify_front(file: fs.File, where: str) -> None:
    """Raise DamagedError unless the header, and both copies of any dictionary, are sound."""
    fields, end = header.decode(MAGIC, file, where)
    if "dictionary" in fields:
        location = _dictionary_location(fields, end)
        for number in range(dictionary.COPIES):
            dictionary.read_copy(file, location, number, where)


def read_salt(file: fs.File) -> tuple[int, int]:
    """Return the file's salt, and where its records begin.

    If the header is damaged, both are inferred from the records, or DamagedError is raised.
    """
    try:
        fields, start = header.decode(MAGIC, file, file.path)
    except DamagedError:
        if implied := record.implied_salt(file, file.stat().st_size):
            return implied
        raise
    if "dictionary" in fields:
        start += dictionary.COPIES * _dictionary_location(fields, start).length
    return fields["salt"], start


def has_salt(file: fs.File, salt: int) -> bool:
    """Whether the header has this salt, which shows that no other file has taken the name."""
    return header.pack(salt) in file.read(0, _SALT_WITHIN)


def header_fields(file: fs.File) -> header.Fields:
    """Return the fields of the file's header, or none if that is damaged."""
    try:
        fields, _ = header.decode(MAGIC, file, file.path)
    except DamagedError:
        return {}
    return fields


def known_salt(index: MapIndex, name: FileName) -> int | None:
    """Return a file's salt if the map has it. The map lists only m.* files."""
    file = None if name.is_sdbox else index.files.get(name.number)
    return file.salt if file else None


def open_file(home: Home, name: FileName) -> fs.File:
    """Open a mail file to read it. One that is missing is damage, unless its volume is away."""
    try:
        return fs.File(home.path(name))
    except FileNotFoundError:
        home.roots.verify(reading=True)
        raise DamagedError(f"{name} is missing") from None


def read_record(file: fs.File, row: MapRow, salt: int | None) -> StoredRecord:
    """Return the record that a row of the map points to, or raise DamagedError.

    With None for the salt, that is read from the file.
    """
    if salt is None:
        salt, _ = read_salt(file)
    found = record.decode(file, row.offset, salt, str(row.name))
    if found.record.instance != row.instance:
        raise DamagedError(f"{row.name} holds another message at {row.offset}")
    return found


def scan(file: fs.File, salt: int | None = None) -> Iterator[StoredRecord]:
    """Yield every record that can still be read. If the salt cannot be found, that is none."""
    start = 0
    if salt is None:
        try:
            salt, start = read_salt(file)
        except DamagedError:
            return
    yield from record.scan(file, start, file.stat().st_size, salt)
