"""Dovecot's passwd-file format: user:password:uid:gid:gecos:home:shell:extra fields. No I/O."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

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
# With these Dovecot refuses, restricts or redirects a login, or asks for no password.
_BARS_LOGIN = re.compile(
    r"(?<![^\s:])(?:nologin|nopassword|noauthenticate|fail|deny|delay_until|allow_(?:real_)?nets"
    r"|proxy(?:_maybe|_always)?|check_client_\w+)(?![^\s:=])",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True, slots=True)
class UserLine:
    """One line of the file."""

    account: str
    line: int  # from 1
    quota: int | None  # 0 is unlimited, and None leaves it to the default
    password: str = dataclasses.field(repr=False)  # the field, for passwords.verify()


def parse(text: str, path: Path) -> Iterator[UserLine]:
    """In the file's order. The path is only for errors."""
    for number, line in enumerate(_INVISIBLE.sub("", text).split("\n"), 1):
        if (line := line.strip()) and not line.startswith("#"):
            try:
                yield _user(line, number)
            except ValueError as error:
                raise SettingsError(f"{path}, line {number}: {error}") from None


def _user(line: str, number: int) -> UserLine:
    fields = line.split(":", _EXTRA)
    try:
        account = user_name(fields[0].rstrip())
    except InvalidError:  # its text might show a password
        raise ValueError("it must begin with an address and a colon, as bob@example.org:") from None
    if "userdb_quota" in ":".join(fields[1:_EXTRA]).lower():
        raise ValueError(f"the quota is in the wrong field; put {_EXTRA} colons before it")
    fields += [""] * (_EXTRA + 1 - len(fields))
    password = NO_PASSWORD if _bars_login(fields) else fields[1].lstrip()
    return UserLine(account, number, _quota(fields[_EXTRA]), password)


def _bars_login(fields: list[str]) -> bool:
    """A colon too few must not let in someone who was meant to be kept out."""
    early = (x.lstrip().lower().startswith(("nologin", "allow_nets")) for x in fields[2:_EXTRA])
    return bool(_BARS_LOGIN.search(fields[_EXTRA])) or any(early)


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
