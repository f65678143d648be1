"""IMAP's system flags as bits, and keywords as names. Letter case never tells two apart."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from store.errors import InvalidError

ANSWERED, FLAGGED, DELETED, SEEN, DRAFT = 1, 2, 4, 8, 16
_SYSTEM = {
    ANSWERED: "\\Answered",
    FLAGGED: "\\Flagged",
    DELETED: "\\Deleted",
    SEEN: "\\Seen",
    DRAFT: "\\Draft",
}
_BITS = {name.lower(): bit for bit, name in _SYSTEM.items()}
_KEYWORD = re.compile(r'(?:(?![(){%*"\\\]])[!-~]){1,255}')  # an atom of RFC 3501


class Flags(NamedTuple):
    bits: int = 0
    keywords: tuple[str, ...] = ()

    @classmethod
    def parse(cls, names: Iterable[str]) -> "Flags":
        if not names:
            return _NONE
        bits, keywords = 0, dict[str, str]()
        for name in [names] if isinstance(names, str) else names:
            if name.lower() in _BITS:
                bits |= _BITS[name.lower()]
            elif _KEYWORD.fullmatch(name):
                keywords.setdefault(name.lower(), name)
            else:
                raise InvalidError(
                    f"{name!r} is not a flag: give one of {' '.join(_SYSTEM.values())}, "
                    'or an ASCII keyword without spaces and any of (){%*"\\]'
                )
        return cls(bits, tuple(sorted(keywords.values())))

    @lru_cache(1024)  # noqa: B019 - few combinations occur
    def names(self) -> frozenset[str]:
        system = (name for bit, name in _SYSTEM.items() if self.bits & bit)
        return frozenset((*system, *self.keywords))

    def changed(self, add: "Flags", remove: "Flags") -> "Flags":
        """A flag that is both added and removed ends up set."""
        added = {word.lower(): word for word in add.keywords}
        gone = {word.lower() for word in remove.keywords} - added.keys()
        kept = {word.lower(): word for word in self.keywords if word.lower() not in gone}
        bits = self.bits & ~remove.bits | add.bits
        return Flags(bits, tuple(sorted((added | kept).values())))


_NONE = Flags()
