"""LOGIN, and AUTHENTICATE PLAIN (RFC 4616, RFC 4959)."""

import base64
from contextlib import suppress
from typing import NamedTuple

from lmtp_deliver.auth import passwords
from lmtp_deliver.delivery.deliver import Agent
from lmtp_deliver.errors import SettingsError
from lmtp_deliver.imap import errors
from lmtp_deliver.imap.channel import Channel
from lmtp_deliver.imap.errors import BadError, NoError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.users.file.passwd import User
from store import account_name


class Credentials(NamedTuple):
    user: bytes
    password: bytes
    acting_as: bytes = b""


async def credentials(request: Request, channel: Channel) -> Credentials:
    if request.name == "LOGIN":
        given = Credentials(request.space().astring(), request.space().astring())
        request.end()
        return given
    if request.space().word() != "PLAIN":
        raise NoError("The only mechanism is PLAIN")
    if request.at_end:
        channel.wire.send(b"+ \r\n")
    text = await channel.line() if request.at_end else request.space().rest
    try:
        fields = base64.b64decode(b"" if text == b"=" else text, validate=True).split(b"\0")
    except ValueError:
        raise BadError("Cancelled" if text == b"*" else "Expected base64") from None
    acting_as, user, password = fields if len(fields) == 3 else [b""] * 3
    return Credentials(user, password, acting_as)


def verified(agent: Agent, given: Credentials) -> User | None:
    """Slow, and as slow for a user who does not exist. Nobody may act as another."""
    account = None
    with suppress(ValueError):
        names = {
            account_name(name.decode()) for name in (given.user, given.acting_as or given.user)
        }
        [account] = names
    user = agent.users.user(account) if account and agent.users else None
    try:
        if not (passwords.verify(given.password, user.password if user else None) and user):
            return None
    except SettingsError as error:  # another answer would tell that the account exists
        errors.log(error, account)
        return None
    agent.store.account(user.account, create=True)
    return user
