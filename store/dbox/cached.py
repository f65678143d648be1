"""Header fields and MIME structure, from the mailbox's cache or else from the message."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from store.dbox.boxindex import BoxRow
from store.dbox.journal import Journal
from store.dbox.mapindex import Folder
from store.errors import NotFoundError
from store.index.cache import Cache
from store.mime import structure
from store.mime.part import field_values, read_header
from store.mime.structure import Structure

_STRUCTURE = ":structure"  # no header field has such a name
Opener = Callable[[], io.BufferedReader]


def cache_of(journal: Journal, folder: Folder) -> Cache:
    path = f"{journal.home.box_index(folder.number)}.cache"
    owner = folder.guid + b"%d" % folder.uidvalidity  # a UID means nothing without it
    return Cache(path, owner, writable=not journal.roots.read_only)


def headers(
    cache: Cache, row: BoxRow, names: Sequence[str], open_message: Opener
) -> list[tuple[bytes, ...]]:
    wanted = [name.lower().replace(":", "") for name in names]
    values = cache.get(row.uid, wanted, row.received)
    if not values.keys() >= set(wanted):
        with open_message() as stream:
            header = read_header(stream)
        missing = {*wanted, *cache.wanted(row.received)} - values.keys() - {_STRUCTURE}
        found = {name: tuple(field_values(header, name)) for name in missing}
        cache.add(row.uid, found)
        values |= found
    return [values[name] for name in wanted]


def mime_structure(cache: Cache, row: BoxRow, open_message: Opener) -> Structure:
    if stored := cache.get(row.uid, [_STRUCTURE], row.received).get(_STRUCTURE):
        return structure.restore(stored)
    with open_message() as stream:
        found = structure.parse(iter(partial(stream.read, 256 << 10), b""))
    cache.add(row.uid, {_STRUCTURE: found})
    return found


def compact_all(journal: Journal) -> None:
    with journal.reading() as index:
        folders = list(index.folders.values())
    for folder in folders:
        cache_of(journal, folder).compact(partial(_received, journal, folder))


def _received(journal: Journal, folder: Folder, uid: int) -> int | None:
    with suppress(NotFoundError), journal.reading():
        if row := journal.box(journal.current(folder)).table.get(uid):
            return row.received
    return None
