"""Header fields and derived values, from the mailbox's cache or else from the message."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder, MailboxRow
from store.errors import NotFoundError
from store.index.cache import DERIVED, Cache
from store.mime.part import fields_named


def cache_of(account: OpenAccount, folder: Folder) -> Cache:
    path = f"{account.home.mailbox_index(folder.number)}.cache"
    owner = folder.guid + b"%d" % folder.uidvalidity  # a UID means nothing without it
    return Cache(path, owner, writable=not account.roots.read_only)


def fields(
    cache: Cache, row: MailboxRow, names: Sequence[str], header_block: Callable[[], bytes]
) -> list[tuple[tuple[int, bytes], ...]]:
    """For each name, every such field with its offset."""
    wanted = [name.lower() for name in names if DERIVED not in name]
    values = cache.get(row.uid, wanted, row.received)
    if not values.keys() >= set(wanted):
        header = header_block()
        missing = {*wanted, *cache.wanted(row.received)} - values.keys()
        found = {name: fields_named(header, name) for name in missing if DERIVED not in name}
        cache.add(row.uid, found)
        values |= found
    return [() if DERIVED in name else values[name.lower()] for name in names]


def derived(cache: Cache, row: MailboxRow, name: str, make: Callable[[], Any]) -> Any:
    key = DERIVED + name
    if (value := cache.get(row.uid, [key], row.received).get(key)) is None:
        cache.add(row.uid, {key: (value := make())})
    return value


def compact_all(account: OpenAccount) -> None:
    with account.reading() as indexes:
        folders = list(indexes.map.folders.values())
    for folder in folders:
        cache_of(account, folder).compact(partial(_received, account, folder))


def _received(account: OpenAccount, folder: Folder, uid: int) -> int | None:
    with suppress(NotFoundError), account.reading() as indexes:
        if row := indexes.mailbox(indexes.current(folder)).table.get(uid):
            return row.received
    return None
