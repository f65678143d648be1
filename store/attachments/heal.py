"""Repair missing and damaged hard links from their twins.

A reference's *twin* is any other file in its directory, or in hashes/, that has the same hash. A
file is *sound* if it can be read and its content has that hash.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from posixpath import basename, dirname
from typing import NamedTuple

from store import frames, fs
from store.attachments import blob
from store.attachments.links import LinkStore, parse_link

Quarantine = Callable[[str, Iterable[bytes]], object]
"""Keeps a damaged file for the administrator, given its name and its bytes."""
_LINK_LIMIT = 30_000  # File systems allow 32,000 or more links to a file.


class _FileId(NamedTuple):
    """Identifies a file. The inode alone will not do, since it may be reused during a repair."""

    device: int
    inode: int
    size: int
    modified: int


@dataclass
class _Attachment:
    """What a repair has learnt about the files with one hash."""

    hash: str
    twin: str | None = None
    """The path of a sound file."""
    has_no_twin: bool = False
    """Whether all references have been searched without finding a sound file."""
    is_sound: dict[_FileId, bool] = field(default_factory=dict)
    synced: set[_FileId] = field(default_factory=set)
    quarantined_files: set[_FileId] = field(default_factory=set)
    quarantined_digests: set[bytes] = field(default_factory=set)


class Healer:
    """Mends references during one whole repair, which holds the maintenance lock.

    A blob may have thousands of references, in any number of accounts. The healer remembers what
    it has seen, so that each file is verified once, and damaged bytes go to quarantine once.
    """

    def __init__(self, store: LinkStore) -> None:
        self._store = store
        self._attachments: dict[str, _Attachment] = {}
        self._listings: dict[str, list[str]] = {}

    def heal(self, links: Iterable[str], quarantine: Quarantine) -> None:
        """Make each missing or damaged reference a link to a sound twin, if there is one."""
        changed = set()
        for link in sorted(links):
            attachment = self._attachment(link)
            path = f"{self._store.root}/{link}"
            if self._is_sound(attachment, path):
                continue
            if self._find_twin(attachment, link):
                self._replace(attachment, path, quarantine)
                changed.add(dirname(path))
        _sync_directories(changed)

    def share(self, links: list[str], quarantine: Quarantine) -> None:
        """Make a group from split_copies() one file again, if any of its copies is sound."""
        attachment = self._attachment(links[0])
        paths = [f"{self._store.root}/{link}" for link in links]
        twin = self._first_sound(attachment, paths)
        if not twin:
            return
        self._store.fanout.require_own(attachment.hash)
        attachment.twin = twin
        for path in paths:
            status = fs.stat(path)
            if status and not fs.same_file(status, fs.stat(attachment.twin)):
                self._replace(attachment, path, quarantine)
        _sync_directories({dirname(twin)})
        shared = self._store.shared_name(links[0])
        with suppress(OSError):  # The name in hashes/ is only a hint.
            fs.make_scratch_directory(dirname(shared))
            fs.link_over(attachment.twin, shared)

    def _attachment(self, link: str) -> _Attachment:
        name = parse_link(link).hash
        return self._attachments.setdefault(name, _Attachment(name))

    def _is_sound(self, attachment: _Attachment, path: str) -> bool:
        status = fs.stat(path)
        if not status:
            return False
        file = _file_id(status)
        if file not in attachment.is_sound:
            attachment.is_sound[file] = blob.is_sound(path, attachment.hash, self._store.salt)
        return attachment.is_sound[file]

    def _first_sound(self, attachment: _Attachment, paths: Iterable[str]) -> str | None:
        return next((path for path in paths if self._is_sound(attachment, path)), None)

    def _find_twin(self, attachment: _Attachment, link: str) -> bool:
        """Set `attachment.twin`, and return whether there is one."""
        if attachment.twin and self._is_sound(attachment, attachment.twin):
            return True
        # Deliveries go on during a repair, and one may have put a sound copy in hashes/.
        shared = self._store.shared_name(link)
        attachment.twin = self._first_sound(attachment, [shared])
        if not attachment.twin and not attachment.has_no_twin:
            attachment.twin = self._first_sound(attachment, self._references_like(link))
            attachment.has_no_twin = not attachment.twin
        return attachment.twin is not None

    def _references_like(self, link: str) -> Iterator[str]:
        """Yield the paths of all references with this link's hash. A directory is listed once."""
        directory = dirname(f"{self._store.root}/{link}")
        content_hash = parse_link(link).hash
        if directory not in self._listings:
            self._listings[directory] = fs.names_in(directory)
        names = self._listings[directory]
        position = bisect_left(names, content_hash)
        while position < len(names) and names[position].startswith(content_hash):
            yield f"{directory}/{names[position]}"
            position += 1

    def _replace(self, attachment: _Attachment, path: str, quarantine: Quarantine) -> None:
        """Make the path a name of the twin. The caller syncs the directory."""
        assert attachment.twin
        self._store.fanout.require_own(attachment.hash)
        if fs.exists(path) and not self._is_sound(attachment, path):
            _quarantine_once(attachment, path, quarantine)
        with fs.File(attachment.twin) as source:
            twin = _file_id(source.stat())
            if twin not in attachment.synced:
                source.sync()  # Whoever copied the store may not have synced the twin.
                attachment.synced.add(twin)
            try:
                fs.link_over(attachment.twin, path)
            except OSError:
                # The twin may have reached the link limit, so the rest link to this fresh copy.
                fs.replace(path, frames.chunks_of(source, 0, twin.size))
                attachment.twin = path


def split_copies(store: LinkStore) -> Iterator[list[str]]:
    """Yield each group of references that have one hash but are not one file, as after `cp -r`."""
    for _, group in groupby(store.links(), lambda link: parse_link(link).hash):
        links = list(group)
        paths = [store.shared_name(links[0])]
        paths += [f"{store.root}/{link}" for link in links]
        inodes = {(status.st_dev, status.st_ino) for status in map(fs.stat, paths) if status}
        # A blob with more references than a file may have links needs several copies.
        needed_copies = 1 + len(links) // _LINK_LIMIT
        if len(inodes) > needed_copies:
            yield links


def _file_id(status: fs.Stat) -> _FileId:
    return _FileId(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)


def _quarantine_once(attachment: _Attachment, path: str, quarantine: Quarantine) -> None:
    """Keep a damaged file, unless the same bytes are kept already, as they may be after `cp -r`."""
    with fs.File(path) as damaged:
        file = _file_id(damaged.stat())
        if file in attachment.quarantined_files:
            return
        digest = hashlib.sha256()
        for chunk in frames.chunks_of(damaged, 0, file.size):
            digest.update(chunk)
        if digest.digest() not in attachment.quarantined_digests:
            quarantine(basename(path), frames.chunks_of(damaged, 0, file.size))
    attachment.quarantined_files.add(file)
    attachment.quarantined_digests.add(digest.digest())


def _sync_directories(directories: set[str]) -> None:
    for directory in sorted(directories):
        fs.sync_directory(directory)
