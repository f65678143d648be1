"""The options of a store.

Those for the layout of mail apply to new mail only. Stored mail is read as its record describes.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from store.errors import InvalidError
from store.fs import PathName
from store.names import check_template


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options with which a store is opened. A bad value raises InvalidError.

    Sizes are in bytes and times in seconds. A root that is left at None stays where it last was.
    """

    home: str = "%d/%n"
    fanout: int = 1
    attachments_root: PathName | None = None
    attachments_ledger: str | None = field(default=None, repr=False)
    attachments_timeout: float = 10
    index_root: PathName | None = None
    alt_root: PathName | None = None
    min_free: int = 100 << 20
    format: Literal["mdbox", "sdbox"] = "mdbox"
    rotate_size: int = 10 << 20
    rotate_interval: float = 0
    compression: int = 3
    min_size: int = 16 << 10
    text_min_size: int = 128 << 10
    grace: float = 24 * 3600
    dkim_check: Literal["off", "body", "full"] = "body"
    dkim_keys: Callable[[str], bytes | None] | None = None
    lock_timeout: float = 30
    keep_deleted: float = 0
    backup_keep_deleted: float = 30 * 24 * 3600

    @property
    def bucket(self) -> str | None:
        """Return `attachments_root` if it is an S3 URL, and None if it is a directory."""
        root = self.attachments_root
        return root.rstrip("/") if isinstance(root, str) and "://" in root else None

    def __post_init__(self) -> None:
        # The errors quote neither URL, since a URL may contain a password.
        if self.bucket and not _BUCKET_URL.fullmatch(self.bucket):
            raise InvalidError("the attachments root must be a directory, or s3://BUCKET/PREFIX")
        if self.attachments_ledger and not _LEDGER_URL.fullmatch(self.attachments_ledger):
            raise InvalidError(
                "the ledger must be a URL such as postgresql://USER:PASSWORD@HOST/DATABASE, "
                "with any @, / or space in the password as %40, %2F or %20"
            )
        if self.attachments_timeout <= 0:
            raise InvalidError("attachments_timeout must be above 0")
        check_template(self.home)
        for name in _NOT_NEGATIVE:
            if getattr(self, name) < 0:
                raise InvalidError(f"{name} must not be negative")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InvalidError(f"{name} must be one of {', '.join(map(str, choices))}")
        if self.dkim_check == "full" and self.dkim_keys is None:
            raise InvalidError("dkim_check='full' needs dkim_keys, a function that finds keys")


# A bucket name, and then the levels of a prefix, none of which is "." or "..".
_BUCKET_URL = re.compile(r"s3://[\w.-]{3,255}(?:/(?!\.\.?(?:/|$))[^/?@\0-\x1f]+)*")
_HOST = r"(?:\[[^]]*\]|[^@/?:,\s]*)(?::\d*)?"
# An optional USER:PASSWORD@, one or more hosts, and a database or parameters with no further @.
_LEDGER_URL = re.compile(rf"postgres(?:ql)?://(?:[^@/\s]*@)?{_HOST}(?:,{_HOST})*(?:[/?][^@\s]*)?")
_NOT_NEGATIVE = (
    "min_free",
    "rotate_size",
    "rotate_interval",
    "min_size",
    "text_min_size",
    "grace",
    "lock_timeout",
    "keep_deleted",
    "backup_keep_deleted",
)
_CHOICES = {
    "fanout": range(4),
    "format": ("mdbox", "sdbox"),
    "compression": range(20),
    "dkim_check": ("off", "body", "full"),
}
