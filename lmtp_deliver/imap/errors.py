"""What ends a command early, and the one table that turns any error into a response (RFC 5530)."""

import logging
import re

import store
from lmtp_deliver import errors
from lmtp_deliver.runtime import logs


class BadError(Exception):
    """The command is malformed, or not allowed now."""


class NoError(Exception):
    """The command was understood, and has failed. The text may begin with a response code."""


class ByeError(Exception):
    """The connection cannot go on."""


_CODES: dict[type[Exception], str] = {
    store.InvalidError: "CANNOT",
    store.NotFoundError: "NONEXISTENT",
    store.ConflictError: "ALREADYEXISTS",
    store.OverQuotaError: "OVERQUOTA",
}


def line(start: bytes, text: object) -> bytes:
    """The text may quote the client. It must not end the line, or look like an open string."""
    code, bracket, rest = str(text)[:500].partition("] ")
    code, rest = (code + bracket, rest) if code.startswith("[") else ("", code + bracket + rest)
    return b"%s %s\r\n" % (start, (code + re.sub('[^ -~]|["(){}]', "?", rest)).encode())


def response(tag: bytes, error: Exception, user: str | None) -> bytes:
    """The cause of our own trouble goes only to the log."""
    if isinstance(error, BadError | NoError):
        return line(tag + (b" BAD" if isinstance(error, BadError) else b" NO"), error)
    if code := _CODES.get(type(error)):
        return line(tag + b" NO", f"[{code}] {error}")
    log(error, user)
    if isinstance(error, store.DamagedError):
        return line(tag, "NO [CORRUPTION] Stored mail is damaged; tell the administrator")
    code = "UNAVAILABLE" if errors.is_expected(error) else "SERVERBUG"
    return line(tag, f"NO [{code}] Temporary local problem, try again later")


def log(error: Exception, user: str | None) -> None:
    if not errors.is_expected(error):
        logs.bug(error)
    logs.event("imap failed", logging.ERROR, user=user, cause=errors.describe(error))
