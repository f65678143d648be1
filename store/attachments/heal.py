"""Mend references from their twins: the other links in the same directory with the same hash."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from posixpath import basename, dirname

from store import frames, fs
from store.attachments import blob
from store.attachments.links import LinkStore, parse_link
from store.errors import DamagedError

Quarantine = Callable[[str, Iterable[bytes]], object]


def heal(store: LinkStore, link: str, quarantine: Quarantine) -> None:
    """Make a missing or damaged reference a link to a sound twin, if there is one."""
    path, name = f"{store.root}/{link}", parse_link(link).hash
    if _is_sound(store, path, name):
        return
    twins = (f"{dirname(path)}/{x}" for x in fs.names_in(dirname(path)) if x.startswith(name))
    if twin := _first_sound(store, [store.shared_name(link), *twins], name):
        _replace(twin, path, quarantine)


def split_copies(store: LinkStore) -> Iterator[list[str]]:
    """Each group of references that have one hash but are not one file, as after `cp -r`."""
    for _, group in groupby(store.links(), lambda link: parse_link(link).hash):
        links = list(group)
        paths = [store.shared_name(links[0]), *(f"{store.root}/{link}" for link in links)]
        inodes = {(s.st_dev, s.st_ino) for s in map(fs.stat, paths) if s}
        if len(inodes) > 1 + len(links) // _LINK_LIMIT:
            yield links


_LINK_LIMIT = 30_000  # file systems allow 32,000 or more links to a file


def share(store: LinkStore, links: list[str], quarantine: Quarantine) -> None:
    name, paths = parse_link(links[0]).hash, [f"{store.root}/{link}" for link in links]
    if not (twin := _first_sound(store, paths, name)):
        return
    for path in paths:
        if fs.exists(path) and not fs.same_file(fs.stat(path), fs.stat(twin)):
            _replace(twin, path, None if _is_sound(store, path, name) else quarantine)
            twin = path  # a fresh copy, if the last one had reached the link limit
    with suppress(OSError):
        fs.make_scratch_directory(dirname(shared := store.shared_name(links[0])))
        fs.link_over(twin, shared)


def _first_sound(store: LinkStore, paths: list[str], name: str) -> str | None:
    distinct = {(s.st_dev, s.st_ino): path for path in paths if (s := fs.stat(path))}
    return next((path for path in distinct.values() if _is_sound(store, path, name)), None)


def _is_sound(store: LinkStore, path: str, name: str) -> bool:
    salted = hashlib.sha256(store.salt)
    try:
        with fs.File(path) as file:
            content = blob.decode(file, bytes.fromhex(name), path)
            for chunk in frames.chunks_of(content, 0, content.size):
                salted.update(chunk)
    except (DamagedError, OSError):
        return False
    return salted.hexdigest() == name


def _replace(twin: str, path: str, quarantine: Quarantine | None) -> None:
    if quarantine and fs.exists(path):
        with fs.File(path) as damaged:
            quarantine(basename(path), frames.chunks_of(damaged, 0, damaged.stat().st_size))
    with fs.File(twin) as source:
        source.sync()  # whoever copied the store may not have
        try:
            fs.link_over(twin, path)
        except OSError:
            fs.replace(path, frames.chunks_of(source, 0, source.stat().st_size))
    fs.sync_directory(dirname(path))
