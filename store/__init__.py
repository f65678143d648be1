"""A mail store with single-instance attachments. Only the names in __all__ are public."""

from store.api.account import Account
from store.api.intake import Intake
from store.api.mailbox import Mailbox
from store.api.message import Message
from store.api.recoverable import RecoverableMessage
from store.api.store import Store
from store.dbox.maintenance.release import Purged
from store.dbox.maintenance.stats import Stats
from store.dbox.recovery.finding import Finding
from store.dbox.save.targets import Saved, Target
from store.errors import (
    ConflictError,
    DamagedError,
    InvalidError,
    NewerFormatError,
    NoSpaceError,
    NotFoundError,
    OverQuotaError,
    StoreError,
    UnavailableError,
)
from store.mime.part import Part
from store.mime.structure import Structure
from store.names import account_name, mailbox_name
from store.options import Options

__all__ = [
    "Account",
    "ConflictError",
    "DamagedError",
    "Finding",
    "Intake",
    "InvalidError",
    "Mailbox",
    "Message",
    "NewerFormatError",
    "NoSpaceError",
    "NotFoundError",
    "Options",
    "OverQuotaError",
    "Part",
    "Purged",
    "RecoverableMessage",
    "Saved",
    "Stats",
    "Store",
    "StoreError",
    "Structure",
    "Target",
    "UnavailableError",
    "account_name",
    "mailbox_name",
]
