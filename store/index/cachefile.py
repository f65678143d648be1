"""The format of a cache file. It is read without locks, never synced, and may vanish at any time.

A *link* is the offset of a page or an entry. After the header comes a link to a chain of pages.
A page has a link for each of 256 UIDs, to that UID's chain of entries. Pages and entries both
begin with the link to the next in their chain.

The file is only appended to, except that a link goes once from unset to set, after its target is
written. As in Dovecot's lockless integers, a link counts as set only if each of its bytes has the
top bit, so a reader never follows one that is half written.
"""

import struct
from collections.abc import Iterator
from typing import Any

from store import fs, header
from store.errors import DamagedError
from store.header import checksum

MAGIC = b"LDCA"
PAGE = struct.Struct("<4sI")
"""A page's head: the link to the next page, and the page's number, UID // 256."""
ENTRY = struct.Struct("<4sIQ")
"""An entry's head: the link to the next entry, the length, and a checksum seeded with the UID."""
MAX_SIZE = 1 << 30
"""A link has 28 bits, and counts in units of four bytes."""
_ALIGNMENT = 4
_LINK_SIZE = 4
_UNSET = bytes(_LINK_SIZE)
_SET_BIT = 0x80
_VALUE_BITS = 0x7F
_UIDS_PER_PAGE = 256
_USUAL_ENTRY_SIZE = 1024  # This much is read at once, so that most entries take one read.
_MAX_ENTRY_SIZE = 1 << 24  # A damaged length must not make us read gigabytes.


def encode_link(offset: int) -> bytes:
    """Return the link to an offset that is a multiple of 4: seven bits a byte, lowest first."""
    return bytes([_SET_BIT | ((offset >> shift) & _VALUE_BITS) for shift in (2, 9, 16, 23)])


def decode_link(data: bytes) -> int:
    """Return the offset that a link leads to, or 0 if the link is unset or half written."""
    if len(data) < _LINK_SIZE or not data[0] & data[1] & data[2] & data[3] & _SET_BIT:
        return 0
    return (
        (data[0] & _VALUE_BITS) << 2
        | (data[1] & _VALUE_BITS) << 9
        | (data[2] & _VALUE_BITS) << 16
        | (data[3] & _VALUE_BITS) << 23
    )


class CacheFile:
    """An open cache file of the mailbox `owner`. Any method may raise DamagedError."""

    def __init__(self, file: fs.File, owner: bytes) -> None:
        self.file = file
        fields, header_end = header.decode(MAGIC, file, file.path)
        if fields["id"] != owner:
            raise DamagedError(f"{file.path} belongs to another mailbox")
        self._pages: dict[int, int] = {}
        """The offset of each page that has been seen, by the page's number."""
        self._next_page_link = header_end
        """Where the link to the first page that has not been seen is, or will be."""

    @classmethod
    def create(cls, directory: str, owner: bytes) -> "CacheFile":
        """Create an empty cache file under a temporary name, for the caller to rename."""
        file = fs.File.temporary(directory)
        try:
            file.write(0, header.encode(MAGIC, {"id": owner}) + _UNSET)
        except OSError:
            fs.discard(file.path)
            raise
        return cls(file, owner)

    def _follow(self, link_offset: int, link: bytes | None = None) -> int:
        """Return the target of the link at an offset, or 0. Pass `link` if it has been read."""
        target = decode_link(link or self.file.read(link_offset, _LINK_SIZE))
        # A target is always appended after its link. Refusing any other also rules out loops.
        if target and target <= link_offset:
            raise DamagedError(f"a link leads backwards in {self.file.path}")
        return target

    def _read_new_pages(self) -> None:
        while page_offset := self._follow(self._next_page_link):
            head = self.file.read(page_offset, PAGE.size)
            if len(head) < PAGE.size:
                raise DamagedError(f"{self.file.path} is cut short")
            _, number = PAGE.unpack(head)
            self._pages[number] = page_offset
            self._next_page_link = page_offset

    def _slot(self, uid: int) -> int | None:
        """Return where the link to a UID's first entry is, or None if the UID has no page."""
        number = uid // _UIDS_PER_PAGE
        if number not in self._pages:
            self._read_new_pages()
        page_offset = self._pages.get(number)
        if page_offset is None:
            return None
        return page_offset + PAGE.size + (uid % _UIDS_PER_PAGE) * _LINK_SIZE

    def _entries(self, uid: int) -> Iterator[tuple[int, Any]]:
        """Yield the offset and the fields of each of a UID's entries, oldest first."""
        slot = self._slot(uid)
        if slot is None:
            return
        offset = self._follow(slot)
        while offset:
            # An entry that is cut short is padded, and then fails its checksum.
            data = self.file.read(offset, _USUAL_ENTRY_SIZE).ljust(ENTRY.size)
            next_link, length, expected = ENTRY.unpack_from(data)
            payload = data[ENTRY.size : ENTRY.size + length]
            if len(payload) < length:
                payload = self.file.read(offset + ENTRY.size, min(length, _MAX_ENTRY_SIZE))
            if checksum(payload, uid) != expected:
                raise DamagedError(f"checksum mismatch in {self.file.path} at {offset}")
            yield offset, header.unpack(payload)
            offset = self._follow(offset, next_link)

    def read(self, uid: int) -> dict[str, Any]:
        """Return the fields of all of a UID's entries. A later entry overrides an earlier one."""
        return {name: value for _, entry in self._entries(uid) for name, value in entry.items()}

    def uids(self) -> Iterator[int]:
        """Yield the UIDs that have entries, in ascending order."""
        self._read_new_pages()
        for number, page_offset in sorted(self._pages.items()):
            links = self.file.read(page_offset + PAGE.size, _UIDS_PER_PAGE * _LINK_SIZE)
            for start in range(0, len(links), _LINK_SIZE):
                if decode_link(links[start : start + _LINK_SIZE]):
                    yield number * _UIDS_PER_PAGE + start // _LINK_SIZE

    def append(self, uid: int, entry: dict[str, Any]) -> None:
        """Add an entry for a UID, unless the file is full. The caller must hold the file's lock."""
        if not self._slot(uid):
            page = PAGE.pack(_UNSET, uid // _UIDS_PER_PAGE) + _UNSET * _UIDS_PER_PAGE
            self._append_and_link(self._next_page_link, page)
        slot = self._slot(uid)
        if not slot:  # The file had no room for the page.
            return
        last_link = max((offset for offset, _ in self._entries(uid)), default=slot)
        payload = header.pack(entry)
        head = ENTRY.pack(_UNSET, len(payload), checksum(payload, uid))
        self._append_and_link(last_link, head + payload)

    def _append_and_link(self, link_offset: int, data: bytes) -> None:
        size = self.file.stat().st_size
        offset = (size + _ALIGNMENT - 1) // _ALIGNMENT * _ALIGNMENT
        if offset < MAX_SIZE:
            # The data goes first, since a reader may follow the link as soon as it is set.
            self.file.write(offset, data)
            self.file.write(link_offset, encode_link(offset))
