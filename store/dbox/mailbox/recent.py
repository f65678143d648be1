"""The first UID of a mailbox that no reader has been told of: IMAP's \\Recent.

Its file is never synced. Without it, every message is recent again, as RFC 3501 2.3.2 allows.
"""

from contextlib import suppress

from store import fs, header
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.errors import StoreError

MAGIC = b"LDRE"
_FIRST_UID = 1
_LOCK_TIMEOUT = 1  # In seconds.


def claim(account: OpenAccount, folder: Folder, below: int) -> int:
    """Return the first recent UID. From now on, none is recent that is below `below`.

    Trouble with the file is no error: more messages are then recent than need be.
    """
    path = f"{account.home.mailbox_index(folder.number)}.recent"
    owner = folder.guid + b"%d" % folder.uidvalidity  # A UID means nothing without its UIDVALIDITY.
    may_write = below > _FIRST_UID and not account.roots.read_only
    open_file = fs.File.open_or_create if may_write else fs.File
    first_recent = _FIRST_UID
    with suppress(OSError, StoreError), open_file(path) as file:
        file.lock(_LOCK_TIMEOUT, shared=not may_write)
        with suppress(StoreError):  # A file that is new or torn is simply written again.
            fields, _ = header.decode(MAGIC, file, path)
            if fields["id"] == owner:
                first_recent = fields["uid"]
        if may_write and below > first_recent:
            file.write(0, header.encode(MAGIC, {"id": owner, "uid": below}))
    return first_recent
