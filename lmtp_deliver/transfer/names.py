"""Mailbox names as file names, and back. A backslash and two hex digits stand for a character."""

import re
from collections.abc import Iterable

from lmtp_deliver.text import utf7
from lmtp_deliver.transfer.model import TransferError

_MAX_NAME, _PIECE = 250, 60  # bytes that leave room for a suffix; characters that always fit
_IN_TREE = re.compile(r"\\|^\.|^c(?=ur$)|\.(?=(?:eml|mbox|sbd)$)", re.IGNORECASE)
_IN_MAILDIR = {
    "maildir++": re.compile(r"[\\.]|^~"),
    "fs": re.compile(r"\\|^[.~]|^(?=(?:cur|new|tmp|subscriptions)$|dovecot[.-])."),
}


def _escape(special: re.Pattern[str], level: str) -> str:
    return special.sub(lambda found: f"\\{ord(found[0]):02x}", level)


def _unescape(name: str) -> str:
    return re.sub(r"\\([2-7][0-9a-f])", lambda found: chr(int(found[1], 16)), name)


def to_tree(name: str) -> str:
    """A level too long for a file name goes on in a subdirectory, after a final backslash."""
    levels = [_escape(_IN_TREE, level) for level in name.split("/")]
    return "/".join(x if len(x.encode()) <= _MAX_NAME else _folded(x) for x in levels)


def _folded(level: str) -> str:
    level = _unescape(level)
    pieces = (level[at : at + _PIECE] for at in range(0, len(level), _PIECE))
    return "\\/".join(_escape(_IN_TREE, piece) for piece in pieces)


def from_tree(levels: Iterable[str]) -> str:
    return _unescape("/".join(x.removesuffix(".sbd") for x in levels).replace("\\/", ""))


def to_maildir(name: str, layout: str) -> list[str]:
    return [_escape(_IN_MAILDIR[layout], utf7.encode(level)) for level in name.split("/")]


def maildir_path(name: str, layout: str) -> str:
    if name == "INBOX":
        return ""
    levels = to_maildir(name, layout)
    path = "/".join(levels) if layout == "fs" else "." + ".".join(levels)
    if max(map(len, path.split("/"))) > 255:
        raise TransferError(f"{name}: the name is too long for a Maildir; rename the mailbox")
    return path


def from_maildir(levels: Iterable[str]) -> str:
    return "/".join(utf7.decode(_unescape(x)) for x in levels)
