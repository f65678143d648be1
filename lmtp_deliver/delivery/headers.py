"""The header fields that are put before each copy of a message (RFC 5321 4.4, RFC 9228)."""

import time
from email.utils import formatdate
from functools import lru_cache
from typing import NamedTuple


class Origin(NamedTuple):
    """Where a message came from."""

    sender: str
    client: str = ""
    """The From-domain of RFC 5321 4.4. It is empty if a command hands the message over."""
    protocol: str = "local"


def delivery_headers(origin: Origin, address: str, hostname: str, delivery_id: str) -> bytes:
    """Return the fields for one recipient, with LF line endings. They name no other recipient."""
    source = f"from {origin.client}\n\t" if origin.client else ""
    headers = (
        f"Return-Path: <{origin.sender}>\n"
        f"Delivered-To: {address}\n"
        f"Received: {source}by {hostname} with {origin.protocol} id {delivery_id};\n"
        f"\t{_date(int(time.time()))}\n"
    )
    return headers.encode(errors="surrogateescape")


@lru_cache(1)
def _date(second: int) -> str:
    return formatdate(second, localtime=True)
