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
    """Return the cache of a mailbox."""
    path = f"{account.home.mailbox_index(folder.number)}.cache"
    owner = folder.guid + b"%d" % folder.uidvalidity  # A UID means nothing without its UIDVALIDITY.
    return Cache(path, owner, writable=not account.roots.read_only)


def fields(
    cache: Cache, row: MailboxRow, names: Sequence[str], header_block: Callable[[], bytes]
) -> list[tuple[tuple[int, bytes], ...]]:
    """Return for each name every such header field, with its offset in the message.

    `header_block` is called only if the cache lacks a name. A name with a colon matches nothing: no
    field has one, and the cache keeps such names for derived values.
    """
    wanted = [name.lower() for name in names if DERIVED not in name]
    values = cache.get(row.uid, wanted, row.received)
    if not values.keys() >= set(wanted):
        header = header_block()
        # While the header is at hand, also cache the fields that other callers have asked for.
        missing = cache.wanted(row.received).union(wanted) - values.keys()
        found = {name: fields_named(header, name) for name in missing if DERIVED not in name}
        cache.add(row.uid, found)
        values |= found
    return [() if DERIVED in name else values[name.lower()] for name in names]


def derived(cache: Cache, row: MailboxRow, name: str, make: Callable[[], Any]) -> Any:
    """Return the message's cached value of this name, or else make it and cache it."""
    key = DERIVED + name
    value = cache.get(row.uid, [key], row.received).get(key)
    if value is None:
        value = make()
        cache.add(row.uid, {key: value})
    return value


def compact_all(account: OpenAccount) -> None:
    """Rewrite the cache of every mailbox, without expunged messages and unused fields."""
    with account.reading() as indexes:
        folders = list(indexes.map.folders.values())
    for folder in folders:
        cache_of(account, folder).compact(partial(_received, account, folder))


def _received(account: OpenAccount, folder: Folder, uid: int) -> int | None:
    """Return when a message was received, or None if it or its mailbox is gone."""
    with suppress(NotFoundError), account.reading() as indexes:
        if row := indexes.mailbox(indexes.current(folder)).table.get(uid):
            return row.received
    return None
