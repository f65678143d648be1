"""Send UID FETCH, and read the few items that an import asks for.

This goes to the imaplib object inside IMAPClient. IMAPClient's own parser reads a character at a
time, which takes longer than storing the mail. It also takes the sequence number for the UID in
news of another message's flags, and so puts those flags on the wrong message.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from imapclient import IMAPClient
from imapclient.exceptions import IMAPClientError

_ITEM = re.compile(
    rb"\b(?:UID (?P<uid>\d+)"
    rb"|RFC822\.SIZE (?P<size>\d+)"
    rb"|FLAGS \((?P<flags>[^)]*)\)"
    rb'|INTERNALDATE "(?P<date>[^"]*)"'
    rb'|BODY\[\](?:<(?P<offset>\d+)>)? (?:"(?P<quoted>(?:[^"\\]|\\.)*)"|(?P<literal>\{\d+\})))',
    re.IGNORECASE,
)
_DATE = re.compile(rb" ?(\d\d?)-(\w{3})-(\d{4}) (\S+) ([-+]\d{4})")
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()


class Fetched(NamedTuple):
    """What a server has sent of one message. Whatever it has not sent is None."""

    size: int | None = None
    flags: list[str] | None = None
    received: datetime | None = None
    content: bytes | None = None
    offset: int = 0
    """Where in the message `content` begins."""


def fetch(client: IMAPClient, uids: Sequence[int], items: str) -> dict[int, Fetched]:
    """Return what the server sends, by UID. The errors are IMAPClient's."""
    if not uids:
        return {}
    client._imap.untagged_responses.pop("FETCH", None)  # A refused command may have left some.
    lines = require_ok(*client._imap.uid("FETCH", ",".join(map(str, uids)), f"({items})"))
    fetched: dict[int, Fetched] = {}
    for text, literal in responses(lines):
        items_sent = list(_ITEM.finditer(text))
        uid = next((int(item["uid"]) for item in items_sent if item["uid"]), None)
        if uid:  # One message's items may come in several responses.
            fetched[uid] = _updated(fetched.get(uid, Fetched()), items_sent, literal)
    return fetched


def require_ok(status: str, lines: list[Any]) -> list[Any]:
    """Return the lines of imaplib's answer to a command, or raise if the server has refused."""
    if status != "OK":
        raise IMAPClientError(b" ".join(filter(None, lines)).decode(errors="replace"))
    return lines


def unquote(text: bytes) -> bytes:
    """Return what the inside of a quoted string stands for."""
    return re.sub(rb"\\(.)", rb"\1", text)


def responses(lines: list[Any]) -> Iterator[tuple[bytes, bytes | None]]:
    """Yield each response's text and its literal. imaplib splits a response after a literal."""
    start = b""
    literal = None
    for line in lines:
        if isinstance(line, tuple):
            start += line[0]
            literal = line[1]
        elif start or line:
            yield start + line, literal
            start = b""
            literal = None


def _updated(earlier: Fetched, items: Iterable[re.Match[bytes]], literal: bytes | None) -> Fetched:
    size, flags, received, content, offset = earlier
    for item in items:
        if item.lastgroup == "size":
            size = int(item["size"])
        elif item.lastgroup == "flags":
            flags = item["flags"].decode(errors="replace").split()
        elif item.lastgroup == "date":
            received = _parse_date(item["date"])
        elif item.lastgroup != "uid":
            content = literal if item["literal"] else unquote(item["quoted"])
            offset = int(item["offset"] or 0)
    return Fetched(size, flags, received, content, offset)


def _parse_date(text: bytes) -> datetime | None:
    if match := _DATE.fullmatch(text):
        day, month, year, time, zone = match.groups()
        with suppress(ValueError):
            number = _MONTHS.index(month.lower()) + 1
            in_iso = b"%s-%02d-%02dT%s%s" % (year, number, int(day), time, zone)
            return datetime.fromisoformat(in_iso.decode())
    return None
