"""Add, read and release references to shared blobs. Reading needs only the bucket.

A reference is counted before its object is looked at or uploaded. So no collector can take that
generation meanwhile, and a crash at any step leaves only a count that is too high.
"""

import secrets
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from functools import partial

from store import frames
from store.attachments import blob
from store.attachments.blob import Added, Content
from store.attachments.objects.bucket import ARCHIVED, RefusedError
from store.attachments.objects.ledger import Ledger, State, new_number
from store.attachments.objects.names import Blob, Counts, Link, parse_link, tally
from store.attachments.objects.node import Node
from store.errors import ArchivedError, DamagedError, StoreError, UnavailableError
from store.spool import Spool

AT_ONCE = 1000  # rows in one transaction
_HEADER_ROOM = 4096


def _get(node: Node, stored: Blob, offset: int, size: int) -> tuple[bytes, int] | None:
    """Read a range of a blob. A refusal that concerns this object alone is an ArchivedError."""
    try:
        return node.bucket.get(stored.key, offset, size)
    except RefusedError as error:
        if error.code == ARCHIVED:
            raise ArchivedError(str(error)) from None
        # Wrong keys or a bucket policy give the same answers. Then the marker is refused too,
        # and this raises a plain UnavailableError.
        node.marker()
        raise ArchivedError(
            f"{error}; restore access to that object in S3, or to the key that encrypts it"
        ) from None


class _Object:
    """Reads by offset, with about one request for each frame."""

    def __init__(self, node: Node, stored: Blob, size: int) -> None:
        self._get = partial(_get, node, stored)
        self._where, self._verify = stored.key, node.marker
        self._ahead = _HEADER_ROOM + size * (size <= frames.FRAME_SIZE)
        self._start, self._data, self._end = 0, b"", 1 << 62

    def read(self, offset: int, size: int) -> bytes:
        if (stop := min(offset + size, self._end)) <= offset:
            return b""
        if not self._start <= offset <= stop <= self._start + len(self._data):
            if not (found := self._get(offset, size + self._ahead)):
                self._verify()
                raise DamagedError(f"attachment {self._where} is missing")
            self._start, (self._data, self._end), self._ahead = offset, found, frames.FRAME.size
        return self._data[offset - self._start : stop - self._start]


class ObjectStore:
    def __init__(self, node: Node, compression: int, spool: str) -> None:
        self.node = node
        self._compression = compression
        self._spool = spool

    @property
    def salt(self) -> bytes:
        """Joins the bucket if need be."""
        salt: bytes = self.node.joined()["salt"]
        return salt

    @property
    def known_salt(self) -> bytes:
        """Empty until this store has joined."""
        return self.salt if self.node.membership else b""

    def add(self, contents: Sequence[Content], holders: int) -> Added:
        magics = [[secrets.randbelow((1 << 64) - 1) + 1 for _ in contents] for _ in range(holders)]
        proposed = {each.hash: Blob(each.hash, new_number()) for each in contents}

        def links_to(blobs: dict[bytes, Blob], round: int) -> list[list[Link]]:
            pairs = (zip(contents, own, strict=True) for own in magics)
            return [
                [Link(blobs[x.hash], x.size, round, magic) for x, magic in own] for own in pairs
            ]

        counts = tally({}, (link for own in links_to(proposed, 0) for link in own), 1)
        found, round = self.node.change(lambda ledger, state: (ledger.add(counts), state.round))
        blobs = {name: Blob(name, generation) for name, generation in found.items()}
        links = [list(map(str, own)) for own in links_to(blobs, round)]
        try:
            written = self._store({blobs[each.hash]: each for each in contents}, proposed)
        except BaseException:
            self.abandon(link for own in links for link in own)
            raise
        return Added(links, written)

    def _store(self, contents: dict[Blob, Content], proposed: dict[bytes, Blob]) -> int:
        """Upload each that is new, missing, damaged or archived, which heals older mail too."""
        sizes = {}
        for stored, content in contents.items():
            there = _Object(self.node, stored, content.size)
            try:
                is_there = stored != proposed[content.hash] and blob.holds(there, content)
            except ArchivedError:
                sizes[stored] = self._replace_archived(stored, content)
                continue
            if not is_there:
                sizes[stored] = self._upload(stored, content)
        if sizes:
            with suppress(StoreError):  # only for statistics
                self.node.database.session(lambda each: self.node.ledger(each).note_stored(sizes))
        return sum(sizes.values())

    def _replace_archived(self, stored: Blob, content: Content) -> int:
        """Upload it afresh, and make sure that S3 does not withhold the new object too."""
        size = self._upload(stored, content)
        try:
            _get(self.node, stored, 0, 1)
        except ArchivedError as error:
            raise UnavailableError(f"even after a new upload, {error}") from None
        return size

    def _upload(self, stored: Blob, content: Content) -> int:
        with closing(Spool(self._spool)) as spool:
            lengths = []
            for frame in frames.encode(content.chunks(), content.hash, self._compression):
                spool.write(frame)
                lengths.append(len(frame))
            self.node.bucket.put(stored.key, head := blob.head(content, lengths), spool, spool.size)
            return len(head) + spool.size

    def open(self, link: str) -> frames.Frames:
        stored, size, _, _ = parse_link(link)
        source = _Object(self.node, stored, size)
        return blob.decode(source, stored.hash, f"attachment {stored.key}")

    def content(self, link: str) -> Content:
        stored, size, _, _ = parse_link(link)
        return blob.content_of(partial(self.open, link), stored.hash, size, self.known_salt)

    def release(self, links: Iterable[str]) -> None:
        """If this raises, some are left for the next recount. Do not repeat it."""
        self._release(list(map(parse_link, links)), only_this_round=False)

    def abandon(self, links: Iterable[str]) -> None:
        """A recount that has begun since they were added will drop them itself."""
        with suppress(StoreError, OSError):
            self._release(list(map(parse_link, links)), only_this_round=True)

    def _release(self, links: list[Link], only_this_round: bool) -> None:
        def release(some: list[Link], ledger: Ledger, state: State) -> None:
            some = [link for link in some if link.round == state.round or not only_this_round]
            counts: Counts = tally({}, some, -1)
            if counts and state.is_counted:  # else it may lack them, and a recount is due
                ledger.change(counts, is_release=True)

        for at in range(0, len(links), AT_ONCE):
            self.node.database.circuit.require_calm()
            self.node.change(partial(release, links[at : at + AT_ONCE]))

    def stored_sizes(self, blobs: list[Blob]) -> dict[Blob, int]:
        """From the ledger as far as it can tell, which is much faster."""
        sizes: dict[Blob, int] = {}
        with suppress(StoreError):
            for at in range(0, len(blobs) if self.node.membership else 0, AT_ONCE):
                sizes |= self.node.look(partial(Ledger.stored, blobs=blobs[at : at + AT_ONCE]))
        for each in set(blobs) - sizes.keys():
            sizes[each] = self._size_in_bucket(each)
        return sizes

    def _size_in_bucket(self, stored: Blob) -> int:
        try:
            found = _get(self.node, stored, 0, 1)
        except ArchivedError:  # a listing still gives its size
            return next(self.node.bucket.pages(stored.key)).get(stored.key, 0)
        return found[1] if found else 0
