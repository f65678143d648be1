"""The QUOTA extension (RFC 9208). An account that has a quota has one quota root, named ""."""

from collections.abc import Iterator

from lmtp_deliver.imap.encoding import mailbox_name
from lmtp_deliver.imap.errors import NoError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session

_KIBIBYTE = 1024


def kibibytes_rounded_up(size: int) -> int:
    """Return a size in bytes in the units of the STORAGE resource."""
    return (size + _KIBIBYTE - 1) // _KIBIBYTE


def get_quota(session: Session, request: Request) -> Iterator[bytes]:
    """Answer GETQUOTA."""
    root = request.space().astring()
    request.expect_end()
    if root or not session.quota:
        raise NoError("[NONEXISTENT] There is no such quota root")
    yield _quota_response(session, session.quota)


def get_quota_root(session: Session, request: Request) -> Iterator[bytes]:
    """Answer GETQUOTAROOT. The answer is the same for any mailbox, whether or not it exists."""
    name = mailbox_name(request.space().mailbox())
    request.expect_end()
    if session.quota:
        yield b'* QUOTAROOT %s ""\r\n' % name + _quota_response(session, session.quota)
    else:
        yield b"* QUOTAROOT %s\r\n" % name


def set_quota(session: Session, request: Request) -> None:
    """Refuse SETQUOTA."""
    raise NoError("[NOPERM] Only the administrator sets quota")


def _quota_response(session: Session, quota: int) -> bytes:
    used = kibibytes_rounded_up(session.account.usage().size)
    return b'* QUOTA "" (STORAGE %d %d)\r\n' % (used, quota // _KIBIBYTE)
