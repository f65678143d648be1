"""Judge quota before the message is there. The store judges it exactly, at commit."""

from store import NotFoundError, OverQuotaError, Store

_MIN_HEADERS_SIZE = 100  # No copy has fewer bytes of delivery headers.
_SMALL_MESSAGE_SIZE = 1 << 10
_USUAL_MESSAGE_SIZE = 64 << 10


def usage(store: Store, account: str) -> tuple[int, int]:
    """Return an account's number of messages, and their bytes."""
    try:
        return store.account(account).usage()
    except NotFoundError:  # A user who has had no mail has no account yet.
        return 0, 0


def require_room(store: Store, account: str, limit: int, size: int) -> None:
    """Raise OverQuotaError if a message of the size that the client has declared will not fit.

    A `size` of 0 means that none was declared. Then raise if the account is all but full.
    """
    _, used = usage(store, account)
    needed = _MIN_HEADERS_SIZE + (size or _margin(limit))
    if used + needed > limit:
        problem = f"has no room for {size} more" if size else "is all but full"
        raise OverQuotaError(f"{account} uses {used} of {limit} bytes, and {problem}")


def _margin(limit: int) -> int:
    """Return the free bytes below which an account counts as full, for mail of unknown size.

    No account ever passes its limit. Without a margin, an MTA's recipient verification, which
    declares no size, would therefore find none of them full.
    """
    one_percent = min(limit // 100, _USUAL_MESSAGE_SIZE)
    at_least = min(limit // 2, _SMALL_MESSAGE_SIZE)
    return max(one_percent, at_least)
