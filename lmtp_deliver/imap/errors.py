"""The errors that end a command early, and the response that any error gets (RFC 5530)."""

import logging
import re

import store
from lmtp_deliver import errors
from lmtp_deliver.runtime import logs

_MAX_TEXT_LENGTH = 500
_UNSAFE_IN_TEXT = re.compile('[^ -~]|["(){}]')
_RESPONSE_CODES: dict[type[Exception], str] = {
    store.InvalidError: "CANNOT",
    store.NotFoundError: "NONEXISTENT",
    store.ConflictError: "ALREADYEXISTS",
    store.OverQuotaError: "OVERQUOTA",
}


class BadError(Exception):
    """The command is malformed, or not allowed now."""


class NoError(Exception):
    """The command was understood, and has failed. The text may begin with a response code."""


class ByeError(Exception):
    """The connection cannot go on. The text goes into an untagged BYE, unless it is empty."""


def status_line(prefix: bytes, reason: object) -> bytes:
    """Return a response line that has a prefix such as `* BYE`, and then the reason as text.

    The reason may quote the client, so any character that could end the line or seem to open a
    string becomes "?". A response code at the start is left as it is.
    """
    text = str(reason)[:_MAX_TEXT_LENGTH]
    code = ""
    if text.startswith("["):
        code, bracket, text = text.partition("] ")
        code += bracket
    safe_text = code + _UNSAFE_IN_TEXT.sub("?", text)
    return b"%s %s\r\n" % (prefix, safe_text.encode())


def response(tag: bytes, error: Exception, user: str | None) -> bytes:
    """Return the NO or BAD for an error.

    If the fault is the server's, the cause is logged and the client is not told what it is.
    """
    if isinstance(error, BadError):
        return status_line(tag + b" BAD", error)
    if isinstance(error, NoError):
        return status_line(tag + b" NO", error)
    if code := _RESPONSE_CODES.get(type(error)):
        return status_line(tag + b" NO", f"[{code}] {error}")
    log(error, user)
    if isinstance(error, store.DamagedError):
        return status_line(tag, "NO [CORRUPTION] Stored mail is damaged; tell the administrator")
    code = "UNAVAILABLE" if errors.is_expected(error) else "SERVERBUG"
    return status_line(tag, f"NO [{code}] Temporary local problem, try again later")


def log(error: Exception, user: str | None) -> None:
    """Log a failure of the server. An unexpected error is also logged as a bug."""
    if not errors.is_expected(error):
        logs.bug(error)
    logs.event("imap failed", logging.ERROR, user=user, cause=errors.describe(error))
