"""Which function serves each command and when, and the frame around all of them. It may block."""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from lmtp_deliver.imap import errors
from lmtp_deliver.imap.commands import change, fetch, general, listing, mailboxes, search, select
from lmtp_deliver.imap.errors import BadError, ByeError, NoError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session

Handler = Callable[[Session, Request], Iterable[bytes] | None]


class When(Enum):
    ALWAYS = auto()
    BEFORE_LOGIN = auto()
    LOGGED_IN = auto()
    SELECTED = auto()


class Command(NamedTuple):
    when: When
    handler: Handler | None  # None if it talks with the client, which the connection does


COMMANDS = {
    "CAPABILITY": Command(When.ALWAYS, general.capability),
    "NOOP": Command(When.ALWAYS, general.noop),
    "LOGOUT": Command(When.ALWAYS, general.logout),
    "ID": Command(When.ALWAYS, general.identify),
    "STARTTLS": Command(When.BEFORE_LOGIN, None),
    "LOGIN": Command(When.BEFORE_LOGIN, None),
    "AUTHENTICATE": Command(When.BEFORE_LOGIN, None),
    "APPEND": Command(When.LOGGED_IN, None),
    "IDLE": Command(When.LOGGED_IN, None),
    "ENABLE": Command(When.LOGGED_IN, general.enable),
    "NAMESPACE": Command(When.LOGGED_IN, general.namespace),
    "CREATE": Command(When.LOGGED_IN, mailboxes.create),
    "DELETE": Command(When.LOGGED_IN, mailboxes.delete),
    "RENAME": Command(When.LOGGED_IN, mailboxes.rename),
    "SUBSCRIBE": Command(When.LOGGED_IN, mailboxes.subscribe),
    "UNSUBSCRIBE": Command(When.LOGGED_IN, mailboxes.subscribe),
    "STATUS": Command(When.LOGGED_IN, mailboxes.status),
    "GETQUOTA": Command(When.LOGGED_IN, mailboxes.get_quota),
    "GETQUOTAROOT": Command(When.LOGGED_IN, mailboxes.get_quota_root),
    "SETQUOTA": Command(When.LOGGED_IN, mailboxes.set_quota),
    "LIST": Command(When.LOGGED_IN, listing.list_mailboxes),
    "LSUB": Command(When.LOGGED_IN, listing.list_subscriptions),
    "SELECT": Command(When.LOGGED_IN, select.select),
    "EXAMINE": Command(When.LOGGED_IN, select.select),
    "CHECK": Command(When.SELECTED, general.noop),
    "CLOSE": Command(When.SELECTED, select.close),
    "UNSELECT": Command(When.SELECTED, select.close),
    "FETCH": Command(When.SELECTED, fetch.fetch),
    "SEARCH": Command(When.SELECTED, search.search),
    "STORE": Command(When.SELECTED, change.store),
    "COPY": Command(When.SELECTED, change.copy),
    "MOVE": Command(When.SELECTED, change.copy),
    "EXPUNGE": Command(When.SELECTED, change.expunge),
}


def admit(session: Session, request: Request) -> Command:
    """Read the tag and the name, and raise unless the command may run now."""
    request.begin()
    if not (command := COMMANDS.get(request.name)):
        raise BadError("Unknown command")
    if command.when is When.BEFORE_LOGIN and session.user:
        raise BadError("Already logged in")
    if command.when in (When.LOGGED_IN, When.SELECTED) and not session.user:
        raise BadError("Log in first")
    if command.when is When.SELECTED and not session.selected:
        raise BadError("Select a mailbox first")
    if request.name in ("LOGIN", "AUTHENTICATE") and not session.is_private:
        raise NoError("[PRIVACYREQUIRED] A password is taken only over TLS")
    return command


def carried_out(session: Session, request: Request) -> None:
    """Stands in for a handler once the connection has done the work."""


def run(session: Session, request: Request, handler: Handler) -> Iterator[bytes]:
    """All responses to a command, the tagged one last. Raises only ByeError."""
    failure = None
    try:
        if handler not in (carried_out, general.logout):
            session.confirm_user()
        yield from handler(session, request) or ()
    except ByeError:
        raise
    except Exception as error:
        failure = errors.response(request.label, error, session.name)
        if isinstance(error, BadError):
            yield failure
            return
    farewell = None
    try:
        yield from session.untagged_updates(may_expunge=not request.holds_numbers)
    except ByeError as error:  # a client that missed the result would do the command again
        farewell = error
    if request.name in ("EXPUNGE", "MOVE") and "QRESYNC" in session.enabled:  # RFC 7162 3.2.7
        request.code = b"HIGHESTMODSEQ %d" % session.view.modseq
    code = b"[%s] " % request.code if request.code else b""
    yield failure or b"%s OK %s%s done\r\n" % (request.label, code, request.name.encode())
    if farewell:
        raise farewell
