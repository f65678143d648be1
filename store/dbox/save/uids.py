"""Give out UIDs, for saves and for copies."""

from store.dbox.account.operations import SetUidValidity
from store.dbox.account.rows import MAX_UID, Folder
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.errors import ConflictError


def next_uid(indexes: WriteHandle, folder: Folder, count: int = 1) -> int:
    """Return the first of `count` free UIDs. They are used up only by the transaction."""
    promote_backup(indexes, folder)
    uid = indexes.writable_mailbox(indexes.current(folder)).uidnext
    if max(uid, indexes.map.next_map_uid) + count - 1 > MAX_UID:
        raise ConflictError(f"{indexes.home.account} {folder.name} has used up its UIDs")
    return uid


def promote_backup(indexes: WriteHandle, folder: Folder) -> None:
    """Give a backup's mailbox a UIDVALIDITY of its own, now that it is being used as a store.

    The original may have given the same UIDs and modification sequences to other things since.
    """
    if folder.is_replica:
        uidvalidity = indexes.home.next_uidvalidity(above=folder.uidvalidity)
        indexes.run(Transaction(SetUidValidity(folder.number, uidvalidity)))
        folder.uidvalidity = uidvalidity
