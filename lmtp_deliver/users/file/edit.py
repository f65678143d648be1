"""Change the users file. Readers, and a power cut, see the old file or the new."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.text.files import read_text
from lmtp_deliver.users.file import passwd
from store import ConflictError, NotFoundError

_ACL = "system.posix_acl_access"


def add(path: Path, account: str, password: str, quota: int | None) -> None:
    with _editing(path, create=True) as lines:
        if _lines_of(account, lines, path):
            raise ConflictError(f"{account} is in {path} already")
        lines.append(passwd.new_line(account, password, quota))


def set_password(path: Path, account: str, password: str) -> None:
    with _editing(path) as lines:
        for at in _lines_of(account, lines, path, needed=True):
            lines[at] = passwd.with_password(lines[at], password)


def remove(path: Path, account: str, *, needed: bool = True) -> None:
    with _editing(path) as lines:
        for at in reversed(_lines_of(account, lines, path, needed=needed)):
            del lines[at]


def rename(path: Path, old: str, new: str) -> None:
    with _editing(path) as lines:
        if _lines_of(new, lines, path):
            raise ConflictError(f"{new} is in {path} already")
        for at in _lines_of(old, lines, path, needed=True):
            _, colon, other_fields = lines[at].partition(":")
            lines[at] = new + colon + other_fields


def write_whole(path: Path, content: bytes) -> None:
    """Create or replace a users file, or a copy of one."""
    with _locked_directory(path) as resolved:
        _replace(resolved, content)


def _lines_of(account: str, lines: list[str], path: Path, *, needed: bool = False) -> list[int]:
    found = [x.line - 1 for x in passwd.parse("\n".join(lines), path) if x.account == account]
    if needed and not found:
        raise NotFoundError(f"there is no user {account} in {path}")
    return found


@contextmanager
def _editing(path: Path, *, create: bool = False) -> Iterator[list[str]]:
    with _locked_directory(path) as path:
        text = "" if create and not path.exists() else read_text(path)
        lines = text.removesuffix("\n").split("\n") if text else []
        yield lines
        _replace(path, "".join(f"{line}\n" for line in lines).encode())


@contextmanager
def _locked_directory(path: Path) -> Iterator[Path]:
    """Give the file's real path, and sync its directory afterwards."""
    path = path.resolve()  # a symbolic link stays one
    directory = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)  # the file's own lock would go with each rename
        yield path
        os.fsync(directory)
    finally:
        os.close(directory)


def _replace(path: Path, content: bytes) -> None:
    new = path.with_name(f".{path.name}.new")
    try:
        new.unlink(missing_ok=True)  # left by a crash
        with open(os.open(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            _copy_access(path, file.fileno())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)
    except OSError as error:
        with suppress(OSError):
            new.unlink()
        raise SettingsError(
            f"cannot replace {path}, which is unchanged: {error.strerror}"
        ) from None


def _copy_access(path: Path, descriptor: int) -> None:
    """Through the descriptor, since others may be able to swap names in the directory."""
    if path.exists():
        old = path.stat()
        os.fchown(descriptor, old.st_uid, old.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        with suppress(OSError):  # most files have none
            os.setxattr(descriptor, _ACL, os.getxattr(path, _ACL))
    elif os.geteuid() == 0:  # a server that is not root must be able to read it
        directory = path.parent.stat()
        os.fchown(descriptor, directory.st_uid, directory.st_gid)
        os.fchmod(descriptor, 0o640)
