"""Copy or move messages within an account, all in one transaction.

A message in an m.* file is shared: a copy is a weak refcount++, and a move changes no count.
A message in a u.* file is cloned.
"""

from collections import Counter

from store.dbox.account.mailbox_index import BoxOp, MailboxRow
from store.dbox.account.map_index import Folder, MapOp, MapRow
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.uidset import UidSet
from store.dbox.mailbox import expunge
from store.dbox.save.clone import Cloner
from store.dbox.save.commit import next_uid, require_room


def copy(
    account: OpenAccount,
    source: Folder,
    uids: UidSet,
    destination: Folder,
    move: bool,
    quota: int | None,
) -> dict[int, int]:
    """Return the new UID of each message."""
    with account.reading():
        rows = list(uids.rows(account.box(account.current(source))))
        singles = [row.uid for row in rows if _stored(account, row).folder]
    with Cloner(account, destination) as cloner:
        for uid in singles:
            cloner.prepare_own(source, uid)
        with cloner.locked():
            source, destination = account.current(source), account.current(destination)
            if quota is not None:
                require_room(account, account.map.usage, sum(row.size for row in rows), quota)
            new_uids = _log(account, cloner, source, [row.uid for row in rows], destination, move)
    expunge.write_tombstones(account)
    return new_uids


def _stored(account: OpenAccount, row: MailboxRow) -> MapRow:
    stored = account.map.table.get(row.map_uid)
    if not stored or not stored.refcount:  # a count never rises from 0
        raise account.damaged(f"the map has no live message for uid {row.uid}")
    return stored


def _log(
    account: OpenAccount, cloner: Cloner, source: Folder, uids: list[int], to: Folder, move: bool
) -> dict[int, int]:
    transaction, box = cloner.transaction, account.writable_mailbox(source)
    counts: Counter[int] = Counter()
    new_uids: dict[int, int] = {}
    uid = next_uid(account, to, len(uids))
    for row in filter(None, map(box.table.get, uids)):
        if row.uid in cloner:
            uid, map_uid = cloner.publish(row.uid, uid)
        else:
            map_uid = _stored(account, row).map_uid
            counts[map_uid] += 1
        counts[row.map_uid] -= move
        transaction.to_box(to, BoxOp.APPEND, uid, *box.flags_of(row), map_uid, *row.facts)
        new_uids[row.uid] = uid
        uid += 1
    if new_uids:
        transaction.to_map(MapOp.COUNT, {key: change for key, change in counts.items() if change})
        if move:
            transaction.to_box(source, BoxOp.EXPUNGE, list(new_uids))
        cloner.run()
    return new_uids
