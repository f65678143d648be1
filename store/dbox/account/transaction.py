"""A change to an account that is still being put together."""

from store.dbox.account.operations import MailboxOperation, MapOperation
from store.dbox.account.rows import Folder


class Transaction:
    """Collects operations, which a WriteHandle then makes durable all together or not at all."""

    __slots__ = ("mailbox_operations", "map_operations", "may_be_logged")

    def __init__(self, *map_operations: MapOperation) -> None:
        self.map_operations = list(map_operations)
        self.mailbox_operations: dict[int, list[MailboxOperation]] = {}
        self.may_be_logged = False
        """Once this is set, all records and links that it names must stay, even after an error."""

    @property
    def is_empty(self) -> bool:
        """Whether it would change nothing."""
        return not (self.map_operations or self.mailbox_operations)

    def to_map(self, operation: MapOperation) -> None:
        """Add an operation on the map."""
        self.map_operations.append(operation)

    def to_mailbox(self, folder: Folder, operation: MailboxOperation) -> None:
        """Add an operation on one mailbox."""
        self.mailbox_operations.setdefault(folder.number, []).append(operation)
