"""Find the folders in a file or a directory tree, and tell their formats apart."""

import re
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal

from lmtp_deliver.text.files import encoding_of
from lmtp_deliver.transfer import dovecot, eml, maildir, mbox, names, reading
from lmtp_deliver.transfer.model import Folder, Item, Report, TransferError

_MAIL_FIELD = re.compile(rb"(?im)^(?:from|received|message-id|subject)[ \t]*:")
_INDEX = re.compile(r"dovecot[.-].*|subscriptions|.*\.msf")
_KMAIL_CHILDREN = re.compile(r"\.(.+)\.directory")
# Servers keep many files of their own in a Maildir. In a hidden directory, only Maildirs count.
_Place = Literal["tree", "maildir", "hidden"]


class Source:
    """Each mailbox's folders are opened only when their turn comes."""

    def __init__(self, paths: Iterable[Path], mailbox: str, report: Report) -> None:
        self._top, self._report = mailbox, report
        self.folders: dict[str, list[Callable[[], Folder]]] = defaultdict(list)
        self.subscriptions: list[str] = []
        for path in paths:
            with report.going_on(OSError):
                if stat.S_ISDIR(path.stat().st_mode):
                    self._walk(path, [], (), "tree")
                    levels = dovecot.read_subscriptions(path)
                    self.subscriptions += (self._name(names.from_maildir(x)) for x in levels)
                else:
                    self._add_files(self._name(""), [path])

    def _name(self, below: str) -> str:
        below = "" if below.upper() == "INBOX" else below
        name = below if self._top.upper() == "INBOX" else f"{self._top}/{below}".rstrip("/")
        return re.sub(r"(?ai)^inbox(?=/|$)", "INBOX", name or "INBOX")

    def _walk(
        self, directory: Path, levels: list[str], above: tuple[Path, ...], place: _Place
    ) -> None:
        if (real := directory.resolve()) in above:
            raise TransferError(f"{directory}: a link leads back to {real}")
        entries = sorted(directory.iterdir(), key=lambda path: reading.in_order(path.name))
        if is_maildir := maildir.is_maildir(directory):
            name, place = self._name(names.from_maildir(levels)), "maildir"
            self.folders[name].append(partial(maildir.read, directory, name, self._report))
        if place == "tree" and levels and not entries:
            self._add_files(self._name(names.from_tree(levels)), [])
        elif place != "hidden":
            self._add_loose(entries, levels, quiet=place == "maildir")
        for path in filter(Path.is_dir, entries):
            with self._report.going_on(OSError):
                if not (is_maildir and path.name in maildir.PARTS):
                    more, inside = _below(path.name, place)
                    self._walk(path, levels + more, (*above, real), inside)

    def _add_loose(self, entries: list[Path], levels: list[str], *, quiet: bool) -> None:
        messages = []
        for path in entries:
            with self._report.going_on(OSError):
                if path.is_dir() or path.name.startswith("."):
                    continue
                if (kind := _suffix(path) or _sniff(path)) == "mbox":
                    stem = path.stem if _suffix(path) else path.name
                    self._add_files(self._name(names.from_tree([*levels, stem])), [path])
                elif kind:
                    messages.append(path)
                elif not (quiet or _INDEX.fullmatch(path.name)):
                    self._report.tell(f"{path}: passed over, since it is not mail")
        if messages:
            self._add_files(self._name(names.from_tree(levels)), messages)

    def _add_files(self, name: str, paths: list[Path]) -> None:
        total = len(paths) if len(paths) > 1 else None
        self.folders[name].append(partial(Folder, name, self._items(paths), total))

    def _items(self, paths: list[Path]) -> Iterator[Item]:
        for path in paths:
            with self._report.going_on(OSError):
                if item := eml.exported(path):
                    yield item
                    continue
                with reading.opened(path) as text:
                    is_message = reading.FIELD.match(text.read(text.start, 1024))
                    if _suffix(path) == "eml" or (is_message and not _suffix(path)):
                        yield eml.read(text)
                    else:
                        yield from mbox.read(text, self._report)


def _below(name: str, place: _Place) -> tuple[list[str], _Place]:
    """The levels that a subdirectory adds to a mailbox's name, and what kind of place it is."""
    if place != "maildir" and (parent := _KMAIL_CHILDREN.fullmatch(name)):
        return [parent[1]], place
    return (name[1:].split("."), "hidden") if name.startswith(".") else ([name], place)


def _suffix(path: Path) -> str | None:
    return {".eml": "eml", ".mbox": "mbox"}.get(path.suffix.lower())


def _sniff(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        reading.refuse_compressed(path, start := file.read(16 << 10))
    start = start.decode(encoding_of(start), "replace").lstrip().encode()
    if not _MAIL_FIELD.search(start):
        return None
    return (
        "mbox" if reading.ENVELOPE.match(start) else "eml" if reading.FIELD.match(start) else None
    )
