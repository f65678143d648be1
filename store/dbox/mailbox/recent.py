"""The first UID of a mailbox that no reader has been told of: IMAP's \\Recent.

Its file is never synced. Without it, every message is recent again, as RFC 3501 2.3.2 allows.
"""

from contextlib import suppress

from store import fs, header
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.errors import StoreError

MAGIC = b"LDRE"


def claim(account: OpenAccount, folder: Folder, below: int) -> int:
    """Return the first recent UID. From now on, none is recent that is below `below`."""
    path, first = f"{account.home.mailbox_index(folder.number)}.recent", 1
    owner, writes = folder.guid + b"%d" % folder.uidvalidity, below > 1
    writes &= not account.roots.read_only
    opener = fs.File.open_or_create if writes else fs.File
    with suppress(OSError, StoreError), opener(path) as file:
        file.lock(1, shared=not writes)
        with suppress(StoreError):
            fields, _ = header.decode(MAGIC, file, path)
            first = fields["uid"] if fields["id"] == owner else 1
        if writes and below > first:
            file.write(0, header.encode(MAGIC, {"id": owner, "uid": below}))
    return first
