"""Send LIST or LSUB, and read the responses. IMAPClient's parser fails on a name such as a[b."""

import re
from typing import Literal, NamedTuple

from imapclient import IMAPClient

from lmtp_deliver.text import utf7
from lmtp_deliver.transfer.remote.fetching import require_ok, responses, unquote
from lmtp_deliver.transfer.report import TransferError

_RESPONSE = re.compile(
    rb'\((?P<attributes>[^)]*)\) +(?:NIL|"(?P<separator>\\?.)") +'
    rb'(?:"(?P<quoted>(?:[^"\\]|\\.)*)"|(?P<atom>\S+))',
    re.IGNORECASE,
)


class Listed(NamedTuple):
    """One folder that a server lists."""

    raw_name: bytes
    name: str
    separator: str
    attributes: set[bytes]
    """In lower case."""


def list_all(client: IMAPClient, command: Literal["list", "lsub"]) -> list[Listed]:
    """Return all folders, or the subscribed ones."""
    lines = require_ok(*getattr(client._imap, command)('""', '"*"'))
    return [_parse(text, literal) for text, literal in responses(lines)]


def _parse(text: bytes, literal: bytes | None) -> Listed:
    match = _RESPONSE.match(text)
    if not match:
        raise TransferError(f"the server lists a folder as {text!r}")
    raw_name = literal if literal is not None else match["atom"] or unquote(match["quoted"])
    if raw_name.upper() == b"INBOX":
        raw_name = b"INBOX"
    separator = unquote(match["separator"] or b"").decode(errors="replace")
    return Listed(raw_name, decode(raw_name), separator, set(match["attributes"].lower().split()))


def decode(name: bytes) -> str:
    """Return a folder's name as text."""
    return utf7.decode(name.decode(errors="replace"))
