"""What a store holds, what it takes on disk, and where the difference comes from."""

import heapq
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from store import fs
from store.attachments.links import parse_link
from store.attachments.objects import names
from store.dbox.account.open_account import OpenAccount
from store.dbox.files import inventory
from store.dbox.records.record import Record, StoredRecord
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError

_MOST_SHARED = 10


class SharedAttachment(NamedTuple):
    hash: str
    size: int
    references: int


@dataclass
class Stats:
    """Sizes are in bytes. docs/reference/commands.md defines each field."""

    accounts: int = 0
    messages: int = 0
    logical_bytes: int = 0
    stored_bytes: int = 0
    allocated_bytes: int = 0
    bucket_bytes: int = 0
    attachments: int = 0
    attachment_references: int = 0
    saved_by_deduplication: int = 0
    saved_by_decoding: int = 0
    saved_by_compression: int = 0
    purgeable_bytes: int = 0
    dkim_fallbacks: int = 0
    most_shared: list[SharedAttachment] = field(default_factory=list)


@dataclass(slots=True)
class _Blob:
    hash: str
    size: int
    stored: int
    live: int = 0


def measure(roots: Roots, accounts: Iterable[OpenAccount]) -> Stats:
    """Reads every record's metadata, but no mail. What is damaged is left to the checker."""
    roots.verify(reading=True)
    census = _Census(roots)
    for account in accounts:
        census.count_account(account)
    census.count_attachments()
    census.count_disk()
    return census.stats


class _Census:
    def __init__(self, roots: Roots) -> None:
        self.stats = Stats()
        self._roots = roots
        self._blobs: dict[tuple[int, int] | names.Blob, _Blob] = {}

    def count_account(self, account: OpenAccount) -> None:
        stats = self.stats
        stats.accounts += 1
        for row, found in inventory.records(account, inventory.map_rows(account)):
            for link in filter(
                names.is_shared, found.record.links if isinstance(found, StoredRecord) else ()
            ):
                stats.attachment_references += bool(self._blob(link))
            if not row.refcount:
                stats.purgeable_bytes += row.length
                continue
            stats.messages += row.refcount
            stats.logical_bytes += row.refcount * row.size
            stats.saved_by_deduplication += (row.refcount - 1) * row.size
            if isinstance(found, StoredRecord):
                outside = sum(reference.length for reference in found.record.references)
                inside = found.record.content_size - outside
                stats.saved_by_compression += max(inside - found.body.length, 0)
                stats.dkim_fallbacks += found.record.fell_back
                self._count_references(found.record)

    def _count_references(self, record: Record) -> None:
        for reference in record.references:
            if blob := self._blob(reference.link):
                blob.live += 1
                self.stats.saved_by_decoding += reference.length - blob.size

    def _blob(self, link: str) -> _Blob | None:
        if names.is_shared(link):
            shared, size, _, _ = names.parse_link(link)
            return self._blobs.setdefault(shared, _Blob(shared.hash.hex(), size, 0))
        attachments = self._roots.attachments.local
        if not (status := fs.stat(f"{attachments.root}/{link}")):
            return None
        if (inode := (status.st_dev, status.st_ino)) not in self._blobs:
            try:
                size = attachments.open(link).size
            except DamagedError:
                size = status.st_size
            self._blobs[inode] = _Blob(parse_link(link).hash, size, status.st_size)
        return self._blobs[inode]

    def count_attachments(self) -> None:
        stats = self.stats
        local = self._roots.attachments.local.links()
        stats.attachment_references += sum(map(bool, map(self._blob, local)))
        if in_bucket := [key for key in self._blobs if isinstance(key, names.Blob)]:
            for key, size in self._roots.attachments.shared.stored_sizes(in_bucket).items():
                self._blobs[key].stored = size
                stats.bucket_bytes += size
        stats.stored_bytes += stats.bucket_bytes
        stats.attachments = len(self._blobs)
        holders: Counter[tuple[str, int]] = Counter()
        for blob in self._blobs.values():
            if blob.live:
                stats.saved_by_deduplication += (blob.live - 1) * blob.size
                stats.saved_by_compression += max(blob.size - blob.stored, 0)
                holders[blob.hash, blob.size] += blob.live
            else:
                stats.purgeable_bytes += blob.stored
        shared = (SharedAttachment(*blob, count) for blob, count in holders.items() if count > 1)
        stats.most_shared = heapq.nlargest(_MOST_SHARED, shared, lambda s: (s.references, s.size))

    def count_disk(self) -> None:
        seen: set[tuple[int, int]] = set()
        paths = set(self._roots.paths.values())
        for root in paths:
            if any(root.startswith(f"{other}/") for other in paths):
                continue
            for _, status in fs.walk(root):
                if status.st_nlink > 1:
                    if (inode := (status.st_dev, status.st_ino)) in seen:
                        continue
                    seen.add(inode)
                self.stats.allocated_bytes += status.st_blocks * 512
                self.stats.stored_bytes += 0 if fs.is_directory(status) else status.st_size
