"""What an import has copied into an account: a file of entries that only the importer understands.

    size, 4 bytes | XXH3-64 of the content, 8 bytes | content | and so on for each entry

The file may be lost, cut short or out of date at any time, and a backup does not have it. Its user
must therefore be safe whichever of the entries are left.
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

from xxhash import xxh3_64_intdigest

from store import fs
from store.dbox.account.open_account import OpenAccount

_FILE_PREFIX = "import."
_ENTRY_HEADER = struct.Struct("<IQ")


class ImportLog:
    """The entries about one source of an account's mail. Account.import_log() gives it."""

    def __init__(self, account: OpenAccount, source: str) -> None:
        self._account = account
        digest = hashlib.sha256(source.encode(errors="surrogateescape")).hexdigest()
        self._path = f"{account.home.data}/{_FILE_PREFIX}{digest[:32]}"

    def lock(self, timeout: float) -> AbstractContextManager[object]:
        """Keep other imports into the account out, whatever their source. Raises BusyError."""
        self._account.require_writable()
        return fs.lock(f"{self._account.home.data}/{_FILE_PREFIX}lock", timeout)

    def entries(self) -> Iterator[bytes]:
        """Yield the entries, up to the first that is torn or damaged."""
        if not fs.exists(self._path):
            return
        with fs.File(self._path) as file:
            offset = 0
            end = file.stat().st_size
            while offset + _ENTRY_HEADER.size <= end:
                size, checksum = _ENTRY_HEADER.unpack(file.read(offset, _ENTRY_HEADER.size))
                offset += _ENTRY_HEADER.size
                content = file.read(offset, min(size, end - offset))
                if xxh3_64_intdigest(content) != checksum:
                    return
                yield content
                offset += size

    def replace(self, entries: Iterable[bytes]) -> None:
        """Replace all entries, durably. Do so under lock(), before the first append().

        That drops a torn entry, which would hide the later ones. It also parts the file from any
        copy that `cp -al` has made.
        """
        self._account.require_writable()
        fs.replace(self._path, map(_framed, entries))

    def append(self, entry: bytes) -> None:
        """Add an entry, durably."""
        self._account.require_writable()
        with fs.File.open_or_create(self._path) as file:
            file.write(file.stat().st_size, _framed(entry))
            file.sync()


def _framed(entry: bytes) -> bytes:
    return _ENTRY_HEADER.pack(len(entry), xxh3_64_intdigest(entry)) + entry
