"""Dovecot's passwd-file format: user:password:uid:gid:gecos:home:shell:extra fields. No I/O."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.values import SIZE, parse_size
from store import InvalidError, account_name

NO_PASSWORD = "{CRYPT}!"
"""Matches no password. An empty field would be an empty password where Dovecot assumes PLAIN."""
_COLONS_BEFORE_EXTRA = 7
_MAX_ADDRESS_IN_ERROR = 300
# This is stricter than a recipient's address. Otherwise a file with other separators than colons
# would read as a list of users that nobody has.
_NAME = re.compile(r'(?!#)[^\s"(),:;<>@\[\\\]]+@[^\s:@]+')
# The byte order mark is left by joining files, and the zero-width space by pasting.
_INVISIBLE = re.compile("[\ufeff\u200b]")
# White space that lies within one extra field, and so must not split it in two.
_SPACE_WITHIN_A_FIELD = re.compile(
    r"\s+(?=[=:])"  # Before = or :.
    r"|(?<=[=:])\s++(?!userdb_)"  # After = or :, unless the next field begins there.
    r"|(?<=\d)\s+(?=(?:[kmgt](?:i?b)?|b)(?![^\s:]))"  # Between a number and its unit.
)
# With these extra fields Dovecot refuses, restricts or redirects a login, or asks for no password.
_BARS_LOGIN = re.compile(
    r"(?<![^\s:])(?:nologin|nopassword|noauthenticate|fail|deny|delay_until|allow_(?:real_)?nets"
    r"|proxy(?:_maybe|_always)?|check_client_\w+)(?![^\s:=])",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True, slots=True)
class UserLine:
    """One line of the file."""

    account: str
    line: int
    """The line's number, from 1."""
    quota: int | None
    """In bytes. 0 is unlimited, and None leaves it to quota.default."""
    password: str = dataclasses.field(repr=False)
    """The stored hash with its scheme, as passwords.verify() takes it."""


def parse(text: str, path: Path) -> Iterator[UserLine]:
    """Yield the users in the file's order, and raise SettingsError at a faulty line.

    The path is only for that error's text.
    """
    lines = _INVISIBLE.sub("", text).split("\n")
    for number, raw_line in enumerate(lines, start=1):
        line = raw_line.strip()
        if not line or line.startswith("#"):
            continue
        try:
            yield _parse_line(line, number)
        except ValueError as error:
            raise SettingsError(f"{path}, line {number}: {error}") from None


def _parse_line(line: str, number: int) -> UserLine:
    fields = line.split(":", _COLONS_BEFORE_EXTRA)
    while len(fields) <= _COLONS_BEFORE_EXTRA:
        fields.append("")
    name, password, *unused_fields, extra = fields
    try:
        account = user_name(name.rstrip())
    except InvalidError:  # That error's text might show a password.
        raise ValueError("it must begin with an address and a colon, as bob@example.org:") from None
    if "userdb_quota" in password.lower() or "userdb_quota" in ":".join(unused_fields).lower():
        raise ValueError(
            f"the quota is in the wrong field; put {_COLONS_BEFORE_EXTRA} colons before it"
        )
    if _bars_login(unused_fields, extra):
        password = NO_PASSWORD
    return UserLine(account, number, _quota(extra), password.lstrip())


def _bars_login(unused_fields: list[str], extra: str) -> bool:
    if _BARS_LOGIN.search(extra):
        return True
    # A colon too few must not let in someone who was meant to be kept out.
    return any(
        field.lstrip().lower().startswith(("nologin", "allow_nets")) for field in unused_fields
    )


def user_name(address: str) -> str:
    """Return the account for an address, or raise InvalidError if the file could not hold it."""
    if not _NAME.fullmatch(address):
        shown = address[:_MAX_ADDRESS_IN_ERROR]
        raise InvalidError(f"{shown!r} is not a plain address such as bob@example.org")
    return account_name(address)


def _quota(extra: str) -> int | None:
    """Return the last storage limit that the extra fields set, or None if they set none."""
    quota = None
    for field in _SPACE_WITHIN_A_FIELD.sub("", extra.lower()).split():
        key, _, value = field.lstrip(":").partition("=")
        if key == "userdb_quota_storage_size":
            quota = 0 if value == "unlimited" else parse_size(value)
        elif key.rstrip("0123456789") == "userdb_quota_rule":  # Also quota_rule2, and so on.
            limit = _storage_limit(value)
            if limit is not None:
                quota = limit
    return quota


def _storage_limit(rule: str) -> int | None:
    """Return the first limit on bytes in a quota rule such as *:storage=1G, or None.

    Rules for single mailboxes, and limits on the number of messages, are passed over.
    """
    mailbox, colon, limits = rule.partition(":")
    if not colon:
        raise ValueError(f"{rule!r} is not a quota rule such as *:storage=1G")
    if mailbox != "*":
        return None
    for limit in limits.split(":"):
        kind, _, size = limit.partition("=")
        if kind == "storage" and size.isdigit():
            return parse_size(f"{size}K")  # To Dovecot, storage with no unit is in kilobytes.
        if kind in ("storage", "bytes"):
            return parse_size(size)
        if kind not in ("messages", "backend", "ignore"):
            raise ValueError(f"{limit!r} is not a limit such as storage=1G")
    return None


def new_line(account: str, password: str, quota: int | None) -> str:
    """Return the line for a new user, without a line ending."""
    line = f"{account}:{password}" + ":" * (_COLONS_BEFORE_EXTRA - 1)
    if quota is None:
        return line
    # A size that is not whole kilobytes is shown with no unit, which "storage" would misread.
    kind = "storage" if quota % 1024 == 0 else "bytes"
    return f"{line}userdb_quota_rule=*:{kind}={SIZE.show(quota)}"


def with_password(line: str, password: str) -> str:
    """Return the line with another password, and all other fields as they were."""
    name, _, after_name = line.partition(":")
    _, colon, other_fields = after_name.partition(":")
    return f"{name}:{password}{colon}{other_fields}"
