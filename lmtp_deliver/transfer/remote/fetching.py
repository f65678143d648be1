"""Send UID FETCH, and read the few items that an import asks for.

This goes to the imaplib object inside IMAPClient. IMAPClient's own parser reads a character at a
time, which takes longer than storing the mail. It also takes the sequence number for the UID in
news of another message's flags, and so puts those flags on the wrong message.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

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
    status, lines = client._imap.uid("FETCH", ",".join(map(str, uids)), f"({items})")
    if status != "OK":
        raise IMAPClientError(b" ".join(filter(None, lines)).decode(errors="replace"))
    fetched: dict[int, Fetched] = {}
    for text, literal in _responses(lines):
        found = {
            name: value
            for item in _ITEM.finditer(text)
            for name, value in item.groupdict().items()
            if value is not None
        }
        if "uid" in found:  # One message's items may come in several responses.
            uid = int(found["uid"])
            fetched[uid] = _updated(fetched.get(uid, Fetched()), found, literal)
    return fetched


def _responses(
    lines: list[bytes | tuple[bytes, bytes] | None],
) -> Iterator[tuple[bytes, bytes | None]]:
    """Yield each response's text and its literal. imaplib splits a response after a literal."""
    start = b""
    literal = None
    for line in filter(None, lines):
        if isinstance(line, tuple):
            start += line[0]
            literal = line[1]
        else:
            yield start + line, literal
            start = b""
            literal = None


def _updated(earlier: Fetched, found: dict[str, bytes], literal: bytes | None) -> Fetched:
    size, flags, received, content, offset = earlier
    if "size" in found:
        size = int(found["size"])
    if "flags" in found:
        flags = found["flags"].decode(errors="replace").split()
    if "date" in found:
        received = _parse_date(found["date"])
    if "offset" in found:
        offset = int(found["offset"])
    if "literal" in found:
        content = literal
    elif "quoted" in found:
        content = re.sub(rb"\\(.)", rb"\1", found["quoted"])
    return Fetched(size, flags, received, content, offset)


def _parse_date(text: bytes) -> datetime | None:
    if match := _DATE.fullmatch(text):
        day, month, year, time, zone = match.groups()
        with suppress(ValueError):
            number = _MONTHS.index(month.lower()) + 1
            in_iso = b"%s-%02d-%02dT%s%s" % (year, number, int(day), time, zone)
            return datetime.fromisoformat(in_iso.decode())
    return None
