"""Find the users of a site: in a list, or by the directories of a tree of Maildirs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lmtp_deliver.text.files import read_text
from lmtp_deliver.transfer import maildir
from lmtp_deliver.transfer.report import Report, TransferError
from store import InvalidError, account_name

_MAILDIR_NAMES = ("Maildir", ".maildir", "maildir", "mail")
_MAX_FIELDS = 3
_UNLIKELY_IN_AN_ADDRESS = re.compile(r"[:;,\"<>/]|@.*@")


@dataclass(frozen=True)
class SiteUser:
    """One user whose mail is to be imported."""

    account: str
    spelling: str
    """The address as it was given, since the source may mind its letter case."""
    login: str | None = None
    password: str | None = field(default=None, repr=False)
    maildir: Path | None = None

    def expand(self, pattern: str) -> str:
        """Replace %u by the address, %n by its local part, %d by its domain, and %% by %."""
        local, _, domain = self.spelling.rpartition("@")
        values = {"u": self.spelling, "n": local, "d": domain, "%": "%"}
        return re.sub("%([und%])", lambda variable: values[variable[1]], pattern)


def has_user_variable(pattern: str) -> bool:
    """Return whether SiteUser.expand() gives different users different results."""
    return bool(re.search("%[un]", pattern.replace("%%", "")))


def read_list(path: Path) -> list[SiteUser]:
    """Read lines of the form ADDRESS [LOGIN [PASSWORD]]. An error quotes none of a line."""
    users: dict[str, SiteUser] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = line.strip().split(maxsplit=_MAX_FIELDS - 1)
        if not fields or fields[0].startswith("#"):
            continue
        address, *others = fields
        account = _account_or_none(address)
        if not account:
            raise TransferError(
                f"{path}, line {number}: expected an address, and then perhaps a login and a "
                "password, with spaces between them"
            )
        if account in users:
            raise TransferError(f"{path}, line {number}: {account} is listed twice")
        if others and others[0].startswith("#"):
            others = []
        login = others[0] if others else None
        password = others[1] if len(others) > 1 else None
        users[account] = SiteUser(account, address, login, password)
    if not users:
        raise TransferError(f"{path} lists no user")
    return list(users.values())


def _account_or_none(address: str) -> str | None:
    try:
        return None if _UNLIKELY_IN_AN_ADDRESS.search(address) else account_name(address)
    except InvalidError:
        return None


def find_in_tree(root: Path, report: Report) -> list[SiteUser]:
    """Return the users that have a Maildir in ROOT/DOMAIN/NAME or ROOT/NAME@DOMAIN.

    Any other directory is reported as a problem, since it may be somebody's mail.
    """
    users: dict[str, SiteUser] = {}
    for address, home in _homes(root, report):
        with report.catching(OSError):
            account = _account_or_none(address)
            if not account:
                raise TransferError(f"{home}: not imported, since {address} is not an address")
            if account in users:
                raise TransferError(f"{home}: not imported, since {account} has another directory")
            users[account] = SiteUser(account, address, maildir=_maildir_in(home))
    if not users and not report.problems:
        raise TransferError(f"{root} has no Maildir in DOMAIN/NAME or NAME@DOMAIN")
    return list(users.values())


def _homes(root: Path, report: Report) -> Iterator[tuple[str, Path]]:
    for directory in _subdirectories(root):
        with report.catching(OSError):
            if "@" in directory.name:
                yield directory.name, directory
            elif "." not in directory.name or maildir.is_maildir(directory):
                raise TransferError(
                    f"{directory}: not imported, since it is neither a domain nor an address; "
                    "use --users with a pattern"
                )
            else:
                for home in _subdirectories(directory):
                    yield home.name if "@" in home.name else f"{home.name}@{directory.name}", home


def _subdirectories(directory: Path) -> list[Path]:
    """Return all entries but plain and hidden files, so that a broken link gets an error."""
    entries = sorted(directory.iterdir())
    visible = [x for x in entries if not x.name.startswith(".") and x.name != "lost+found"]
    return [path for path in visible if not path.is_file()]


def _maildir_in(home: Path) -> Path:
    names = {path.name for path in home.iterdir()}
    candidates = [home, *(home / name for name in _MAILDIR_NAMES if name in names)]
    found = list(filter(maildir.is_maildir, candidates))
    if len(found) != 1:
        amount = "several Maildirs" if found else "no Maildir"
        raise TransferError(f"{home}: not imported, since it has {amount}")
    return found[0]
