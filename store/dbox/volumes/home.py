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

# The tier of a mail file: on the data root, or on the alt root.
PRIMARY = 0
ALTERNATE = 1
INBOX_NUMBER = 1
HOME_ROLES = (DATA, INDEX, ALT)
"""The roots on which an account can have a home."""
MOVE_OUT = (
    "move it out of the store once you need none of its mail, since the next purge then frees "
    "the attachments that only it has"
)
_UNFINISHED_SUFFIX = ".moving"
_MAX_UNFINISHED_STEM = 200  # With its dot and suffix, the name must still fit into 255 bytes.
_MAP = "storage/map.index"
_MAIL_FILE = re.compile(r"(?P<letter>[mu])\.(?P<number>[1-9][0-9]{0,9})")
_MAIL_PATH = re.compile(r"storage/m\.[0-9]+|mailboxes/\w+/dbox-Mails/u\.[0-9]+")
_UIDVALIDITY = re.compile(r"uidvalidity\.([0-9a-f]{8})")


class FileName(NamedTuple):
    """Names a mail file: storage/m.NUMBER if `folder` is 0, else u.NUMBER in that folder."""

    tier: int
    folder: int
    number: int

    @property
    def is_sdbox(self) -> bool:
        """Whether it is a u.* file."""
        return self.folder != 0

    @property
    def relative(self) -> str:
        """The file's path below the home."""
        if self.is_sdbox:
            return f"{folder_directory(self.folder)}/u.{self.number}"
        return f"storage/m.{self.number}"

    def __str__(self) -> str:
        return self.relative + (" on the alt root" if self.tier else "")


def folder_directory(number: int) -> str:
    """Return a mailbox's directory below the home.

    Directories are numbered, so that a rename is one transaction, and no mailbox name can lead out
    of the account.
    """
    return f"mailboxes/{names.INBOX if number == INBOX_NUMBER else number}/dbox-Mails"


class Home:
    """The paths of one account, which need not exist.

    An account has a home directory on the data root, and may have one at the same relative path on
    the index root and on the alt root.
    """

    def __init__(self, roots: Roots, account: str) -> None:
        self.roots = roots
        self.account = account
        self.below_users = names.home_of(roots.home, account)
        self._relative = f"users/{self.below_users}"
        self.data = self.path_on(DATA)
        self.place_indexes(DATA)
        with suppress(OSError):  # Whoever uses the account meets the error again.
            self.find_indexes()

    def find_indexes(self) -> None:
        """Look on disk for the root that has the indexes, and point this object at it.

        An account that is older than the index root keeps its indexes on the data root.
        """
        if INDEX in self.roots.paths and not fs.exists(f"{self.data}/{_MAP}.log"):
            self.place_indexes(INDEX)
        else:
            self.place_indexes(DATA)

    def place_indexes(self, role: str) -> None:
        """Look for the indexes on this root from now on. No file is moved."""
        self.indexes = self.path_on(role)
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
        """Return the roots on which this home has directories, whichever account's those are."""
        return [
            role
            for role in HOME_ROLES
            if role in self.roots.paths
            and {"storage", "mailboxes"} & set(fs.names_in(self.path_on(role)))
        ]

    def first_link_out_of_the_store(self) -> str | None:
        """Return a path of the account that a symbolic link leads out of all roots, if any."""
        for base in filter(fs.exists, self.all_paths()):
            paths = [base] + [path for path, _ in fs.walk(base)]
            for path in paths:
                status = fs.stat(path, follow=False)
                is_link = status is not None and fs.is_symlink(status)
                # The home itself is always tested, since a directory above it may be the link.
                if (path == base or is_link) and not self.roots.contains(path):
                    return path
        return None

    def path_on(self, role: str) -> str:
        """Return the home's path on one root. Raises UnavailableError if there is no such root."""
        if role not in self.roots.paths:
            raise UnavailableError(f"this store has no {role} root; set storage.{role}_root")
        return f"{self.roots.paths[role]}/{self._relative}"

    def all_paths(self) -> list[str]:
        """Return the home's path on each root that can have one, whether or not it exists."""
        return [self.path_on(role) for role in HOME_ROLES if role in self.roots.paths]

    def mailbox_index(self, number: int) -> str:
        """Return the path of a mailbox's snapshot. Its other index files add a suffix to that."""
        return f"{self.indexes}/{folder_directory(number)}/index"

    def path(self, name: FileName) -> str:
        """Return the absolute path of a mail file."""
        return f"{self.path_on(ALT) if name.tier else self.data}/{name.relative}"

    def require_one_name(self, name: FileName) -> None:
        """Raise if a symbolic link makes this the same file as another of the account's."""
        path = self.path(name)
        real = fs.real_path(path)
        for base in filter(fs.exists, self.all_paths()):
            relative = real.removeprefix(f"{fs.real_path(base)}/")
            is_mail_file = _MAIL_PATH.fullmatch(relative) is not None
            if is_mail_file and f"{base}/{relative}" != path:
                raise UnavailableError(
                    f"{self.account}: {path} is only a link to {real}; remove the link"
                )

    def require_own_directory(self, name: FileName) -> None:
        """Raise if a symbolic link leads this file's directory into another account's home."""
        base = self.path_on(ALT) if name.tier else self.data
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
        """Create a directory below the home on one root, durably, with any missing parents."""
        self.path_on(role)  # This raises if the store has no such root.
        fs.make_directories(self.roots.paths[role], f"{self._relative}/{relative}")

    def make_directory_for(self, name: FileName) -> None:
        """Create the directory of a mail file, durably."""
        self.make_directory(ALT if name.tier else DATA, dirname(name.relative))

    def folder_numbers(self) -> list[int]:
        """Return the numbers of the mailboxes that have a directory on any root, ascending."""
        numbers = set()
        for base in self.all_paths():
            for name in fs.names_in(f"{base}/mailboxes"):
                if name == names.INBOX:
                    numbers.add(INBOX_NUMBER)
                elif name.isascii() and name.isdigit():
                    numbers.add(int(name))
        numbers.discard(0)  # In a FileName, folder 0 means storage/.
        return sorted(numbers)

    def mail_files(self) -> Iterator[FileName]:
        """Yield every m.* and u.* file on disk, whether or not the map knows it."""
        tiers = (PRIMARY, ALTERNATE) if ALT in self.roots.paths else (PRIMARY,)
        for tier in tiers:
            folders = self.folder_numbers()
            yield from self._mail_files_in(tier, 0)
            for folder in folders:
                yield from self._mail_files_in(tier, folder)

    def _mail_files_in(self, tier: int, folder: int) -> Iterator[FileName]:
        any_file = FileName(tier, folder, 0)
        letter = "u" if any_file.is_sdbox else "m"
        for name in fs.names_in(dirname(self.path(any_file))):
            match = _MAIL_FILE.fullmatch(name)
            if match and match["letter"] == letter:
                yield FileName(tier, folder, int(match["number"]))

    def _uidvalidities(self) -> list[int]:
        matches = (_UIDVALIDITY.fullmatch(name) for name in fs.names_in(self.data))
        return [int(match[1], 16) for match in matches if match]

    def last_uidvalidity(self) -> int:
        """Return the greatest UIDVALIDITY that the account has given out, or 0.

        It is kept as a file's name, which needs no disk block.
        """
        return max(self._uidvalidities(), default=0)

    def next_uidvalidity(self, above: int = 0) -> int:
        """Give out a UIDVALIDITY that is greater than `above`, and than any before.

        The caller holds the account lock.
        """
        earlier = self._uidvalidities()
        value = max(int(time.time()), above + 1, max(earlier, default=0) + 1)
        fs.File.create(f"{self.data}/uidvalidity.{value:08x}").close()
        fs.sync_directory(self.data)  # The new name must be durable before the old ones go.
        for old in earlier:
            fs.unlink(f"{self.data}/uidvalidity.{old:08x}")
        return value

    def quarantine(self, name: str, chunks: Iterable[bytes]) -> str:
        """Keep these bytes, durably, in the account's quarantine, and return their path."""
        return quarantine(self.roots.data, f"{self._relative}/", name, chunks)


def quarantine(root: str, below: str, name: str, chunks: Iterable[bytes]) -> str:
    """Keep, durably, what is about to be removed, and return its path.

    `below` is empty or ends with a slash. Nothing in quarantine is ever deleted.
    """
    fs.make_directories(root, f"{below}quarantine")
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    path = f"{root}/{below}quarantine/{stamp}-{secrets.token_hex(3)}-{name}"
    fs.replace(path, chunks)
    return path


def unfinished_copy_of(home: str) -> str:
    """Return where a rename puts this home together, if it must be copied from another volume."""
    return f"{dirname(home)}/.{basename(home)[:_MAX_UNFINISHED_STEM]}{_UNFINISHED_SUFFIX}"


def is_unfinished_copy(name: str) -> bool:
    """Whether a directory with this name is one that unfinished_copy_of() has named."""
    return name.startswith(".") and name.endswith(_UNFINISHED_SUFFIX)
