"""A mail store with single-instance attachments. Only the names in __all__ are public."""

from store.dbox.garbage import Purged
from store.dbox.recovery.finding import Finding
from store.dbox.usage import Stats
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
from store.face.account import Account
from store.face.intake import Intake
from store.face.mailbox import Mailbox
from store.face.message import Message
from store.face.recoverable import RecoverableMessage
from store.face.store import Store
from store.face.targets import Saved, Target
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
