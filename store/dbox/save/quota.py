"""Judge a quota exactly. The caller has the account lock, so the usage cannot change meanwhile."""

from store.errors import OverQuotaError


def require_room(account: str, usage: int, size: int, quota: int) -> None:
    """Raise OverQuotaError unless `size` more bytes fit."""
    if size and usage + size > quota:
        raise OverQuotaError(
            f"{account} uses {usage} of {quota} bytes, and has no room for {size} more"
        )
