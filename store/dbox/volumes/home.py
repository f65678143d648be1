"""Where an account's files are, on each root."""

import re
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from posixpath import basename, dirname
from typing import NamedTuple

from store import fs, names
from store.dbox.volumes.roots import ALT, DATA, INDEX, Roots
from store.errors import DamagedError, UnavailableError

PRIMARY, ALTERNATE = 0, 1
INBOX_NUMBER = 1
HOME_ROLES = (DATA, INDEX, ALT)
MOVE_OUT = (
    "move it out of the store once you need none of its mail, since the next purge then frees "
    "the attachments that only it has"
)
NOT_A_HOME = (
    "is not the home of an account, or cannot be read; mount its volume, correct its owner or "
    f"its place, or {MOVE_OUT}"
)
_IN_A_HOME = {"account.lock", "lost+found", "mailboxes", "quarantine", "storage"}
_UNFINISHED = ".moving"
_MAP = "storage/map.index"
_MAIL_FILE = re.compile(r"([mu])\.([1-9][0-9]{0,9})")
_MAIL_PATH = re.compile(r"storage/m\.[0-9]+|mailboxes/\w+/dbox-Mails/u\.[0-9]+")
_UIDVALIDITY = re.compile(r"uidvalidity\.([0-9a-f]{8})")


class FileName(NamedTuple):
    """m.NUMBER in storage/ if `folder` is 0, else u.NUMBER in that folder."""

    tier: int
    folder: int
    number: int

    @property
    def is_sdbox(self) -> bool:
        """Whether it is a u.* file."""
        return self.folder != 0

    @property
    def relative(self) -> str:
        if self.is_sdbox:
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
        self.below_users = names.home_of(roots.home, account)
        self._relative = f"users/{self.below_users}"
        self.data = self.on(DATA)
        self.place_indexes(DATA)
        with suppress(OSError):  # the error comes again when the account is used
            self.find_indexes()

    def find_indexes(self) -> None:
        """An account that is older than the index root keeps its indexes where they are."""
        apart = INDEX in self.roots.paths and not fs.exists(f"{self.data}/{_MAP}.log")
        self.place_indexes(INDEX if apart else DATA)

    def place_indexes(self, role: str) -> None:
        self.indexes = self.on(role)
        self.index_role = role
        self.map_index = f"{self.indexes}/{_MAP}"

    def account_exists(self) -> bool:
        """Whether the account is known or has files. One that has lost its files still exists."""
        if fs.exists(f"{self.map_index}.log"):
            return True
        self.roots.verify(reading=True)
        return self.roots.registry.knows(self.account) or self.has_files()

    def damaged(self, problem: object) -> DamagedError:
        """Return the error for damage to the account's indexes, with its remedy."""
        return DamagedError(f"{self.account}: {problem}; run 'lmtp-deliver rebuild {self.account}'")

    def has_files(self) -> bool:
        """Whether any mail file, or anything of a map, is there."""
        has_map = any("index" in name for name in fs.names_in(dirname(self.map_index)))
        return has_map or any(self.mail_files())

    def present_roles(self) -> list[str]:
        """Those of the roots on which the account has directories, whoever's they are."""
        return [
            role
            for role in HOME_ROLES
            if role in self.roots.paths
            and {"storage", "mailboxes"} & set(fs.names_in(self.on(role)))
        ]

    def first_link_out_of_the_store(self) -> str | None:
        """A path of the account that a symbolic link leads out of all of the store's roots."""
        for base in filter(fs.exists, self.everywhere()):
            for path in (base, *(path for path, _ in fs.walk(base))):
                status = fs.stat(path, follow=False)
                is_link = status is not None and fs.is_symlink(status)
                if (path == base or is_link) and not self.roots.contains(path):
                    return path
        return None

    def on(self, role: str) -> str:
        if role not in self.roots.paths:
            raise UnavailableError(f"this store has no {role} root; set storage.{role}_root")
        return f"{self.roots.paths[role]}/{self._relative}"

    def everywhere(self) -> list[str]:
        return [self.on(role) for role in HOME_ROLES if role in self.roots.paths]

    def mailbox_index(self, number: int) -> str:
        return f"{self.indexes}/{folder_directory(number)}/index"

    def path(self, name: FileName) -> str:
        return f"{self.on(ALT) if name.tier else self.data}/{name.relative}"

    def require_one_name(self, name: FileName) -> None:
        """Raise if a symbolic link makes this the same file as another of the account's."""
        path = self.path(name)
        real = fs.real_path(path)
        for base in filter(fs.exists, self.everywhere()):
            relative = real.removeprefix(f"{fs.real_path(base)}/")
            is_mail_file = _MAIL_PATH.fullmatch(relative) is not None
            if is_mail_file and f"{base}/{relative}" != path:
                raise UnavailableError(
                    f"{self.account}: {path} is only a link to {real}; remove the link"
                )

    def require_own_directory(self, name: FileName) -> None:
        """Raise if a symbolic link leads this file's directory into another account's home."""
        base = self.on(ALT) if name.tier else self.data
        path = base
        for level in dirname(name.relative).split("/"):
            path = f"{path}/{level}"
            status = fs.stat(path, follow=False)
            if not status or not fs.is_symlink(status):
                continue
            all_homes = [f"{root}/users" for root in self.roots.paths.values()]
            if self.roots.contains(path, all_homes) and not self.roots.contains(path, [base]):
                raise UnavailableError(
                    f"{self.account}: {path} is only a link to {fs.real_path(path)}; "
                    "remove the link, and put back what it has replaced"
                )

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
    """Every directory, on any root, that is placed like a home, and the account that it is for.

    That is None for a wrong name, and for a directory above homes that cannot be listed.
    """
    found: dict[str, str | None] = {}
    for role in roots.paths.keys() & HOME_ROLES:
        users = f"{roots.paths[role]}/users"
        for path, reachable in _below(users, roots.home.count("/") + 1):
            home = path.removeprefix(f"{users}/")
            found[path] = names.account_at(roots.home, home) if reachable else None
    return found


def _below(directory: str, depth: int) -> Iterator[tuple[str, bool]]:
    try:
        children = filter(_may_hold_homes, fs.names_in(directory))
        paths = [f"{directory}/{name}" for name in children]
        statuses = {path: fs.stat(path) for path in paths}
    except OSError:
        yield directory, False
        return
    for path, status in statuses.items():
        if not status:
            yield path, False  # a symbolic link to a volume that is away
        elif fs.is_directory(status):
            if depth > 1:
                yield from _below(path, depth - 1)
            else:
                yield path, True
                yield from ((nested, False) for nested in _nested_homes(path))


def unfinished_copy_of(home: str) -> str:
    """Where a rename puts this home together, if it must be copied from another volume."""
    return f"{dirname(home)}/.{basename(home)[:200]}{_UNFINISHED}"


def _may_hold_homes(name: str) -> bool:
    is_unfinished = name.startswith(".") and name.endswith(_UNFINISHED)
    return name != "lost+found" and not is_unfinished


def _nested_homes(directory: str) -> Iterator[str]:
    """The homes that somebody has copied or moved into this directory, at any depth."""
    with suppress(OSError):  # whoever uses the account meets the error again
        for name in set(fs.names_in(directory)) - _IN_A_HOME:
            path = f"{directory}/{name}"
            if fs.exists(f"{path}/storage") and fs.exists(f"{path}/mailboxes"):
                yield path
            elif fs.is_directory(fs.stat(path, follow=False)):
                yield from _nested_homes(path)
