"""A mail store with single-instance attachments. Only the names in __all__ are public."""

from store.api.account import Account, Usage
from store.api.columns import Columns
from store.api.intake import Intake
from store.api.mailbox import Changes, Listing, Mailbox, Status
from store.api.message import Message
from store.api.recoverable import RecoverableMessage
from store.api.store import Store
from store.attachments.objects.names import Member
from store.dbox.filters.scripts import Scripts
from store.dbox.filters.tracking import TrackingList
from store.dbox.mailbox.import_log import ImportLog
from store.dbox.mailbox.set_flags import FlagUpdate
from store.dbox.read.derived_files import DerivedFile, DerivedFiles, NewDerivedFile
from store.dbox.save.targets import Saved, Target
from store.errors import (
    ArchivedError,
    BusyError,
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
from store.mime.signatures import DkimResult
from store.mime.structure import Structure
from store.names import account_name, mailbox_name
from store.options import Options
from store.results import (
    Finding,
    GivenUp,
    Moved,
    Purged,
    Rebuilt,
    SharedAttachment,
    Stats,
    Transferred,
)

__all__ = [
    "Account",
    "ArchivedError",
    "BusyError",
    "Changes",
    "Columns",
    "ConflictError",
    "DamagedError",
    "DerivedFile",
    "DerivedFiles",
    "DkimResult",
    "Finding",
    "FlagUpdate",
    "GivenUp",
    "ImportLog",
    "Intake",
    "InvalidError",
    "Listing",
    "Mailbox",
    "Member",
    "Message",
    "Moved",
    "NewDerivedFile",
    "NewerFormatError",
    "NoSpaceError",
    "NotFoundError",
    "Options",
    "OverQuotaError",
    "Part",
    "Purged",
    "Rebuilt",
    "RecoverableMessage",
    "Saved",
    "Scripts",
    "SharedAttachment",
    "Stats",
    "Status",
    "Store",
    "StoreError",
    "Structure",
    "Target",
    "TrackingList",
    "Transferred",
    "UnavailableError",
    "Usage",
    "account_name",
    "mailbox_name",
]
