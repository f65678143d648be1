"""Create the log of a new mailbox. It is an orphan, which purge removes, until the map lists it."""

import secrets

from store import fs
from store.dbox.account.operations import CreateFolder
from store.dbox.account.rows import Folder
from store.dbox.volumes.home import Home, folder_directory
from store.index import log


def create_mailbox_log(
    home: Home, account_id: bytes, number: int, name: str, seq: int, replica_of: Folder | None
) -> CreateFolder:
    """Make the log durably, and return the operation that transaction `seq` must have.

    A replica takes the GUID and the UIDVALIDITY of its original. The caller has the account lock.
    """
    guid = replica_of.guid if replica_of else secrets.token_bytes(16)
    uidvalidity = replica_of.uidvalidity if replica_of else home.next_uidvalidity()
    fs.make_directories(home.indexes, folder_directory(number))
    fields = {
        "id": guid,
        "first": seq,
        "base": seq,
        "name": name,
        "uidvalidity": uidvalidity,
        "account": account_id,
    }
    log.create(f"{home.mailbox_index(number)}.log", fields)
    return CreateFolder(number, guid, name, uidvalidity, is_replica=replica_of is not None)
