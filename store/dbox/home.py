"""Where an account's files are, on each root."""

import re
import secrets
import time
from collections.abc import Iterable, Iterator
from posixpath import dirname
from typing import NamedTuple

from store import fs, names
from store.dbox.roots import ALT, DATA, INDEX, Roots
from store.errors import UnavailableError

PRIMARY, ALTERNATE = 0, 1
INBOX_NUMBER = 1
_MAP = "storage/map.index"
_MAIL_FILE = re.compile(r"([mu])\.([1-9][0-9]{0,9})")
_UIDVALIDITY = re.compile(r"uidvalidity\.([0-9a-f]{8})")


class FileName(NamedTuple):
    """m.NUMBER in storage/ if `folder` is 0, else u.NUMBER in that folder."""

    tier: int
    folder: int
    number: int

    @property
    def relative(self) -> str:
        if self.folder:
            return f"{folder_directory(self.folder)}/u.{self.number}"
        return f"storage/m.{self.number}"

    def __str__(self) -> str:
        return self.relative + (" on the alt root" if self.tier else "")


def folder_directory(number: int) -> str:
    """Numbered, so that a rename is one transaction and no name can leave the account."""
    return f"mailboxes/{names.INBOX if number == INBOX_NUMBER else number}/dbox-Mails"


class Home:
    def __init__(self, roots: Roots, account: str) -> None:
        self.roots = roots
        self.account = account
        self._relative = f"users/{names.home_of(roots.home, account)}"
        self.data = self.on(DATA)
        # An account that is older than the index root keeps its indexes where they are.
        apart = INDEX in roots.paths and not fs.exists(f"{self.data}/{_MAP}.log")
        self.index_role = INDEX if apart else DATA
        self.indexes = self.on(self.index_role)
        self.map_index = f"{self.indexes}/{_MAP}"

    def on(self, role: str) -> str:
        if role not in self.roots.paths:
            raise UnavailableError(f"this store has no {role} root; set storage.{role}_root")
        return f"{self.roots.paths[role]}/{self._relative}"

    def everywhere(self) -> list[str]:
        return [self.on(role) for role in (DATA, INDEX, ALT) if role in self.roots.paths]

    def box_index(self, number: int) -> str:
        return f"{self.indexes}/{folder_directory(number)}/index"

    def path(self, name: FileName) -> str:
        return f"{self.on(ALT) if name.tier else self.data}/{name.relative}"

    def make_directory(self, role: str, relative: str) -> None:
        self.on(role)
        fs.make_directories(self.roots.paths[role], f"{self._relative}/{relative}")

    def make_directory_for(self, name: FileName) -> None:
        self.make_directory(ALT if name.tier else DATA, dirname(name.relative))

    def folder_numbers(self) -> list[int]:
        """Those that have a directory on any root."""
        found = {name for base in self.everywhere() for name in fs.names_in(f"{base}/mailboxes")}
        numbers = {int(name) for name in found if name.isascii() and name.isdigit()} - {0}
        return sorted(numbers | ({INBOX_NUMBER} if names.INBOX in found else set()))

    def mail_files(self) -> Iterator[FileName]:
        """Every m.* and u.* file on disk, whether or not the map knows it."""
        for tier in (PRIMARY, ALTERNATE) if ALT in self.roots.paths else (PRIMARY,):
            for folder in (0, *self.folder_numbers()):
                listing = fs.names_in(dirname(self.path(FileName(tier, folder, 0))))
                for found in filter(None, map(_MAIL_FILE.fullmatch, listing)):
                    if (found[1] == "u") == bool(folder):
                        yield FileName(tier, folder, int(found[2]))

    def _uidvalidities(self) -> list[int]:
        found = filter(None, map(_UIDVALIDITY.fullmatch, fs.names_in(self.data)))
        return [int(each[1], 16) for each in found]

    def last_uidvalidity(self) -> int:
        """It is kept as a file's name, which needs no disk block."""
        return max(self._uidvalidities(), default=0)

    def next_uidvalidity(self, above: int = 0) -> int:
        """Greater than any before. Only under the account lock."""
        before = self._uidvalidities()
        value = max(int(time.time()), above + 1, *(old + 1 for old in before))
        fs.File.create(f"{self.data}/uidvalidity.{value:08x}").close()
        fs.sync_directory(self.data)
        for old in before:
            fs.unlink(f"{self.data}/uidvalidity.{old:08x}")
        return value

    def quarantine(self, name: str, chunks: Iterable[bytes]) -> str:
        return quarantine(self.roots.data, f"{self._relative}/", name, chunks)


def quarantine(root: str, below: str, name: str, chunks: Iterable[bytes]) -> str:
    """Keep, durably, what is about to be removed. Nothing in quarantine is ever deleted."""
    fs.make_directories(root, f"{below}quarantine")
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    fs.replace(path := f"{root}/{below}quarantine/{stamp}-{secrets.token_hex(3)}-{name}", chunks)
    return path


def homes(roots: Roots) -> dict[str, str | None]:
    """Every directory, on any root, that is placed like a home, and the account that it is for."""
    found: dict[str, str | None] = {}
    for role in roots.paths.keys() & (DATA, INDEX, ALT):
        users = f"{roots.paths[role]}/users"
        for home, reachable in _below(users, roots.home.count("/") + 1):
            found[f"{users}/{home}"] = names.account_at(roots.home, home) if reachable else None
    return found


def _below(directory: str, depth: int) -> Iterator[tuple[str, bool]]:
    for name in fs.names_in(directory):
        if not (status := fs.stat(path := f"{directory}/{name}")):
            yield name, False  # a symbolic link to a volume that is away
        elif name != "lost+found" and fs.is_directory(status):
            deeper = _below(path, depth - 1) if depth > 1 else [("", True)]
            yield from ((f"{name}/{rest}".rstrip("/"), there) for rest, there in deeper)
