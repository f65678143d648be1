"""A message that `undelete` or `restore` could bring back."""

from collections.abc import Callable
from datetime import UTC, datetime

from store.api.message import MailboxContext, Message
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.account.rows import Folder
from store.dbox.read.reader import Reader, RecordReader
from store.dbox.recovery.undelete import Recoverable, Select
from store.index.cache import Cache


class RecoverableMessage(Message):
    """It reads like any message, for as long as no purge has removed it. Its UID is its old one."""

    __slots__ = ("_found",)

    def __init__(self, accounts: OpenAccounts, account: str, found: Recoverable) -> None:
        folder = Folder(0, found.mailbox_guid, found.mailbox, 0, False, 0, 0, 0)
        no_cache = Cache("", b"", writable=False)
        super().__init__(MailboxContext(accounts, account, folder, no_cache), *found.entry)
        self._found = found

    @property
    def account(self) -> str:
        """Whose it is."""
        return self._context.account

    @property
    def mailbox(self) -> str:
        """The name of the mailbox that it would return to."""
        return self._found.mailbox

    @property
    def deleted(self) -> datetime | None:
        """When it was expunged. None for a message that a backup still has in a mailbox."""
        deleted = self._found.deleted
        return datetime.fromtimestamp(deleted.note.time, UTC) if deleted else None

    def _reader(self) -> Reader:
        accounts, account, folder, _ = self._context
        return RecordReader(accounts.get(account), folder, self._row)


Selector = Callable[[RecoverableMessage], bool]


def selecting(accounts: OpenAccounts, account: str, selector: Selector | None) -> Select | None:
    """A caller's selector, in the form that the layer below takes."""
    if selector is None:
        return None
    return lambda found: selector(RecoverableMessage(accounts, account, found))
