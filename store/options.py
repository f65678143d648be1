"""How a store lays out new mail. Reading follows each record, never these."""

from dataclasses import dataclass
from typing import Literal

from store.errors import InvalidError
from store.fs import PathName
from store.mime.signatures import KeyLookup
from store.names import check_template


@dataclass(frozen=True, kw_only=True)
class Options:
    """Sizes are in bytes and times in seconds. A root left at None is where it last was."""

    home: str = "%d/%n"
    fanout: int = 1
    attachments_root: PathName | None = None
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
    dkim_keys: KeyLookup | None = None
    lock_timeout: float = 30

    def __post_init__(self) -> None:
        check_template(self.home)
        for name in _AMOUNTS:
            if getattr(self, name) < 0:
                raise InvalidError(f"{name} must not be negative")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InvalidError(f"{name} must be one of {', '.join(map(str, choices))}")
        if self.dkim_check == "full" and self.dkim_keys is None:
            raise InvalidError("dkim_check='full' needs dkim_keys, a function that finds keys")


_AMOUNTS = (
    "min_free",
    "rotate_size",
    "rotate_interval",
    "min_size",
    "text_min_size",
    "grace",
    "lock_timeout",
)
_CHOICES = {
    "fanout": range(4),
    "format": ("mdbox", "sdbox"),
    "compression": range(20),
    "dkim_check": ("off", "body", "full"),
}
