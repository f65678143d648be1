"""Dovecot's passwd-file format: user:password:uid:gid:gecos:home:shell:extra fields. No I/O."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.values import SIZE, parse_size
from store import InvalidError, account_name

# An empty field would be an empty password wherever Dovecot's default scheme is PLAIN.
NO_PASSWORD = "{CRYPT}!"
_EXTRA = 7
# Stricter than a recipient, or a list with other separators would read as users that nobody has.
_NAME = re.compile(r'(?!#)[^\s"(),:;<>@\[\\\]]+@[^\s:@]+')
_INVISIBLE = re.compile("[\ufeff\u200b]")  # left by joining files, and by pasting
_LOOSE_SPACE = re.compile(
    r"\s+(?=[=:])|(?<=[=:])\s++(?!userdb_)|(?<=\d)\s+(?=(?:[kmgt](?:i?b)?|b)(?![^\s:]))"
)


class User(NamedTuple):
    account: str
    line: int  # from 1
    quota: int | None  # 0 is unlimited, and None leaves it to the default


def parse(text: str, path: Path) -> Iterator[User]:
    """In the file's order. The path is only for errors."""
    for number, line in enumerate(_INVISIBLE.sub("", text).split("\n"), 1):
        if (line := line.strip()) and not line.startswith("#"):
            try:
                yield _user(line, number)
            except ValueError as error:
                raise SettingsError(f"{path}, line {number}: {error}") from None


def _user(line: str, number: int) -> User:
    fields = line.split(":", _EXTRA)
    try:
        account = user_name(fields[0].rstrip())
    except InvalidError:  # its text might show a password
        raise ValueError("it must begin with an address and a colon, as bob@example.org:") from None
    if "userdb_quota" in ":".join(fields[1:_EXTRA]).lower():
        raise ValueError(f"the quota is in the wrong field; put {_EXTRA} colons before it")
    return User(account, number, _quota(fields[_EXTRA]) if len(fields) > _EXTRA else None)


def user_name(address: str) -> str:
    if not _NAME.fullmatch(address):
        raise InvalidError(f"{address[:300]!r} is not a plain address such as bob@example.org")
    return account_name(address)


def _quota(extra: str) -> int | None:
    quota = None
    for field in _LOOSE_SPACE.sub("", extra.lower()).split():
        key, _, value = field.lstrip(":").partition("=")
        if key == "userdb_quota_storage_size":
            quota = 0 if value == "unlimited" else parse_size(value)
        elif key.rstrip("0123456789") == "userdb_quota_rule":
            quota = next(_storage_limits(value), quota)
    return quota


def _storage_limits(rule: str) -> Iterator[int]:
    """Rules for single mailboxes, and limits on the number of messages, are passed over."""
    mailbox, *limits = rule.split(":")
    if not limits:
        raise ValueError(f"{rule!r} is not a quota rule such as *:storage=1G")
    for limit in limits if mailbox == "*" else ():
        kind, _, size = limit.partition("=")
        if kind in ("storage", "bytes"):
            # To Dovecot, storage with no unit is in kilobytes.
            yield parse_size(f"{size}K" if kind == "storage" and size.isdigit() else size)
        elif kind not in ("messages", "backend", "ignore"):
            raise ValueError(f"{limit!r} is not a limit such as storage=1G")


def new_line(account: str, password: str, quota: int | None) -> str:
    line = f"{account}:{password}" + ":" * (_EXTRA - 1)
    if quota is None:
        return line
    size = str(SIZE.show(quota))
    return f"{line}userdb_quota_rule=*:{'bytes' if quota % 1024 else 'storage'}={size}"


def with_password(line: str, password: str) -> str:
    name, *others = line.split(":", 2)
    return ":".join([name, password, *others[1:]])
