"""Judge quota before the message is there. The store judges it exactly, at commit."""

from store import NotFoundError, OverQuotaError, Store

_LEAST_HEADERS = 100  # no copy has fewer bytes of delivery headers
_SMALL_MESSAGE, _USUAL_MESSAGE = 1 << 10, 64 << 10


def usage(store: Store, account: str) -> tuple[int, int]:
    """Messages and bytes. A user who has had no mail has no account yet."""
    try:
        return store.account(account).usage()
    except NotFoundError:
        return 0, 0


def require_room(store: Store, account: str, limit: int, size: int) -> None:
    """`size` is what the client has declared, or 0."""
    _, used = usage(store, account)
    if used + _LEAST_HEADERS + (size or _margin(limit)) > limit:
        wanted = f"has no room for {size} more" if size else "is all but full"
        raise OverQuotaError(f"{account} uses {used} of {limit} bytes, and {wanted}")


def _margin(limit: int) -> int:
    """No account ever passes its limit, so without this a probe would find none of them full."""
    return max(min(limit // 100, _USUAL_MESSAGE), min(limit // 2, _SMALL_MESSAGE))
