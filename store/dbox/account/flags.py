"""IMAP's system flags as bits, and keywords as names. Letter case never tells two apart."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from store.errors import InvalidError

# These bits are the format on disk.
ANSWERED = 1
FLAGGED = 2
DELETED = 4
SEEN = 8
DRAFT = 16
_SYSTEM_FLAGS = {
    ANSWERED: "\\Answered",
    FLAGGED: "\\Flagged",
    DELETED: "\\Deleted",
    SEEN: "\\Seen",
    DRAFT: "\\Draft",
}
_BITS_BY_NAME = {name.lower(): bit for bit, name in _SYSTEM_FLAGS.items()}
_KEYWORD = re.compile(r'(?:(?![(){%*"\\\]])[!-~]){1,255}')  # an atom of RFC 3501


class Flags(NamedTuple):
    """The flags of one message: the system flags as bits, and the keywords in sorted order."""

    bits: int = 0
    keywords: tuple[str, ...] = ()

    @classmethod
    def parse(cls, names: Iterable[str]) -> "Flags":
        """Return the flags with these names. Raises InvalidError for a name that is no flag."""
        if not names:
            return _NO_FLAGS
        if isinstance(names, str):
            names = [names]
        bits = 0
        keywords: dict[str, str] = {}  # By lower-case name. The first spelling counts.
        for name in names:
            if name.lower() in _BITS_BY_NAME:
                bits |= _BITS_BY_NAME[name.lower()]
            elif _KEYWORD.fullmatch(name):
                keywords.setdefault(name.lower(), name)
            else:
                raise InvalidError(
                    f"{name!r} is not a flag: give one of {' '.join(_SYSTEM_FLAGS.values())}, "
                    'or an ASCII keyword without spaces and any of (){%*"\\]'
                )
        return cls(bits, tuple(sorted(keywords.values())))

    @lru_cache(1024)  # noqa: B019 - few combinations occur
    def names(self) -> frozenset[str]:
        """Return the names of all these flags, as IMAP spells them."""
        system = (name for bit, name in _SYSTEM_FLAGS.items() if self.bits & bit)
        return frozenset(system).union(self.keywords)

    def changed(self, add: "Flags", remove: "Flags") -> "Flags":
        """Return these flags after a change. One that is both added and removed ends up set.

        A keyword that is set already keeps its spelling.
        """
        added = {word.lower(): word for word in add.keywords}
        gone = {word.lower() for word in remove.keywords} - added.keys()
        kept = {word.lower(): word for word in self.keywords if word.lower() not in gone}
        bits = (self.bits & ~remove.bits) | add.bits
        return Flags(bits, tuple(sorted((added | kept).values())))


_NO_FLAGS = Flags()
