"""The link that a record keeps for a shared blob, and that blob's key in the bucket."""

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from store.errors import DamagedError

SCHEME = "s3:"
BLOBS = "blobs/"
NODES = "nodes/"
MEMBERSHIP = "bucket"
"""The directory in the data root whose marker says which bucket the store has joined."""
_NAME = r"([0-9a-f]{64})-([0-7][0-9a-f]{15})"
_LINK = re.compile(rf"{SCHEME}{_NAME}-([0-9a-f]+)-([0-9a-f]+)-([0-9a-f]{{16}})")
_KEY = re.compile(rf"{BLOBS}[0-9a-f]{{2}}/{_NAME}")


class Blob(NamedTuple):
    """One generation of a content in the bucket.

    Content that returns after it was collected gets a new generation, and thus another key.
    """

    hash: bytes
    generation: int
    """A random number, so that not even a restored ledger can give it out twice."""

    @property
    def name(self) -> str:
        """Return HASH-GENERATION, in hex."""
        return f"{self.hash.hex()}-{self.generation:016x}"

    @property
    def key(self) -> str:
        """Return the key of the blob's object, relative to the bucket's prefix."""
        return f"{BLOBS}{self.name[:2]}/{self.name}"


class Link(NamedTuple):
    """One reference to a shared blob. str() gives the form that a record keeps."""

    blob: Blob
    size: int
    """The size of the content."""
    round: int
    """The node's round when the reference was added. See recount.py."""
    magic: int
    """A random number. The ledger sums these, which shows up a reference released twice."""

    def __str__(self) -> str:
        return f"{SCHEME}{self.blob.name}-{self.size:x}-{self.round:x}-{self.magic:016x}"


Counts: TypeAlias = dict[Blob, tuple[int, int]]
"""For each blob, a number of references and the sum of their magic numbers."""


def is_shared(link: str) -> bool:
    """Return whether a link refers to the bucket, and not to a local hard link."""
    return link.startswith(SCHEME)


def parse_link(link: str) -> Link:
    """Return the parts of a shared link, or raise DamagedError if it is malformed."""
    match = _LINK.fullmatch(link)
    if not match:
        raise DamagedError(f"{link!r} is not an attachment link")
    content_hash, generation, size, round, magic = match.groups()
    blob = Blob(bytes.fromhex(content_hash), int(generation, 16))
    return Link(blob, int(size, 16), int(round, 16), int(magic, 16))


def blob_at(key: str) -> Blob | None:
    """Return the blob that has this key, or None if the key is not a blob's."""
    match = _KEY.fullmatch(key)
    if not match:
        return None
    content_hash, generation = match.groups()
    return Blob(bytes.fromhex(content_hash), int(generation, 16))


def tally(counts: Counts, links: Iterable[Link], sign: int) -> Counts:
    """Add links to `counts` if `sign` is 1, or subtract them if it is -1, and return `counts`.

    A blob whose count and sum both come to zero is removed.
    """
    for link in links:
        count, total = counts.pop(link.blob, (0, 0))
        count += sign
        total += sign * link.magic
        if count or total:
            counts[link.blob] = (count, total)
    return counts


class Member(NamedTuple):
    """A node of a shared attachment store."""

    id: str
    host: str
    path: str
    is_this: bool
    needs: str | None
    """The command that must run there before anything is collected: recount or purge."""

    def __str__(self) -> str:
        return f"node {self.id} ({self.host or '?'}:{self.path or '?'})"
