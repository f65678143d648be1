"""Tell which of a source's flags can be stored, and whether a message has them."""

import re
from collections.abc import Iterable

from lmtp_deliver.transfer.model import SourceMessage
from store import Message

_VALID_FLAG = re.compile(
    r"(?i:\\(?:Answered|Flagged|Deleted|Seen|Draft))"  # a system flag
    r'|(?:(?![(){%*"\\\]])[!-~]){1,255}',  # a keyword, which is an atom of RFC 3501
    re.ASCII,
)


def storable(flags: Iterable[str]) -> list[str]:
    """Return those of the flags that IMAP allows."""
    return list(filter(_VALID_FLAG.fullmatch, flags))


def agree(original: SourceMessage, copy: Message) -> bool:
    """Return whether a copy has just the storable flags of its original, in any letter case."""
    return set(map(str.lower, storable(original.flags))) == set(map(str.lower, copy.flags))
