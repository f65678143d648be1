"""Create an account, with its INBOX."""

import secrets

from store import names
from store.dbox.account import codec, home_marker, identity
from store.dbox.account.codec import Commit, MapTransaction
from store.dbox.account.new_mailbox import create_mailbox_log
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import Folder
from store.dbox.volumes.home import INBOX_NUMBER
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import AccountEntry, Progress
from store.dbox.volumes.roots import DATA
from store.index import log


def create_account(
    account: OpenAccount,
    *,
    wait: bool = True,
    replica_of: Folder | None = None,
    source: bytes = b"",
) -> None:
    """Make the account, durably, unless it exists. Nothing is made where a volume may be missing.

    For a backup, `replica_of` is the original's INBOX and `source` the original's id.
    """
    if account.is_open or account.exists():
        return
    home = account.home
    account.roots.verify()
    account.require_writable()
    parts = (DATA,) if home.index_role == DATA else (DATA, home.index_role)
    for role in parts:
        require_mounted(home, role)
    with account.roots.account_names_lock(shared=True):
        if not account.exists():  # A rename may have taken the name meanwhile.
            home.make_directory(DATA, "storage")
        with account.account_lock(wait=wait):
            if not account.exists():
                entry = AccountEntry(account.name, identity.new_id(), parts, source=source)
                _write_first_files(account, entry, replica_of)


def _write_first_files(
    account: OpenAccount, entry: AccountEntry, replica_of: Folder | None
) -> None:
    home = account.home
    account.identity.id = entry.id
    for role in entry.parts:
        home_marker.write(home, role, entry.id)
    seq = 1
    inbox = create_mailbox_log(home, entry.id, INBOX_NUMBER, names.INBOX, seq, replica_of)
    transaction = codec.encode(MapTransaction(seq, [inbox], {}))
    commit = codec.encode(Commit(seq, {}))
    fields = {"id": secrets.token_bytes(8), "first": 0, "base": 0, "account": entry.id}
    # The transaction stands twice, like every one that creates a mailbox.
    log.create(f"{home.map_index}.log", fields, [transaction, transaction, commit])
    # The entry comes last, or a crash would leave a known account that seems lost.
    account.roots.registry.write(entry, Progress())
