"""Read a client's credentials, and check them against the user directory."""

from typing import NamedTuple

from lmtp_deliver.auth import passwords
from lmtp_deliver.errors import SettingsError
from lmtp_deliver.users.directory import User, UserDirectory
from store import account_name


class Credentials(NamedTuple):
    """What a client gives in order to log in."""

    user: bytes
    password: bytes
    acting_as: bytes = b""
    """The authorization identity of SASL. It must be empty, or name the same user."""


class UnusablePasswordError(SettingsError):
    """The directory's password for a user cannot be understood.

    Log it, but answer as for a wrong password: any other answer would tell that the user exists.
    """

    def __init__(self, account: str, problem: str) -> None:
        super().__init__(problem)
        self.account = account


def parse_plain(message: bytes) -> Credentials:
    """Take a PLAIN message apart (RFC 4616). A malformed one gives credentials that fail."""
    fields = message.split(b"\0")
    if len(fields) != 3:
        return Credentials(b"", b"")
    acting_as, user, password = fields
    return Credentials(user, password, acting_as)


def authenticate(users: UserDirectory, given: Credentials) -> User | None:
    """Return the user whose credentials these are, or None.

    This is slow on purpose, and as slow for a user who does not exist.
    """
    account = _account_of(given)
    user = users.user(account) if account else None
    if not user:
        passwords.verify(given.password, None)
        return None
    try:
        is_right = passwords.verify(given.password, user.password)
    except SettingsError as error:
        raise UnusablePasswordError(user.account, str(error)) from None
    return user if is_right else None


def _account_of(given: Credentials) -> str | None:
    """None if the name is no address, or if the client wants to act as somebody else."""
    try:
        account = account_name(given.user.decode())
        if given.acting_as and account_name(given.acting_as.decode()) != account:
            return None
    except ValueError:
        return None
    return account
