"""A connection to an IMAP server that logs in safely, and comes back when it is lost."""

import ipaddress
import re
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from imapclient import IMAPClient, SocketTimeout
from imapclient.exceptions import IMAPClientAbortError, IMAPClientError, ProtocolError

from lmtp_deliver.errors import describe
from lmtp_deliver.transfer.remote.address import Address
from lmtp_deliver.transfer.report import Report, SourceLostError, TransferError

T = TypeVar("T")

_TIMEOUT = SocketTimeout(connect=30, read=300)  # A server may have to index a folder first.
_PAUSES_BEFORE_CONNECTING = (0, 0.5, 1, 2, 4, 8, 15, 30)
_PAUSES_BEFORE_A_COMMAND = (0, 0, 0.1, 0.5, 1)
# After any of these, the next bytes on the connection cannot be trusted to begin a response.
_BROKEN = (IMAPClientAbortError, ProtocolError, OSError, ValueError)


@dataclass(frozen=True)
class Login:
    """Whose mail to read, where, and by what right."""

    address: Address
    user: str
    password: str = field(repr=False)
    master_user: str | None = None
    """Whose password it is, if not the user's own."""
    ca_file: Path | None = None
    has_exact_sizes: bool = True
    """False for a server whose RFC822.SIZE is an estimate, as Exchange's is by default."""


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Return a context that trusts the certificates in a file, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise TransferError(f"{ca_file} holds no certificate in PEM format") from None
    except OSError as error:
        raise TransferError(f"{ca_file}: {error.strerror}") from None


class Connection:
    """One user's connection. The constructor logs in, or raises SourceLostError."""

    def __init__(self, login: Login, report: Report) -> None:
        self._login = login
        self._report = report
        self._folder: tuple[bytes, int] | None = None
        """The name and the UIDVALIDITY of the folder that is open."""
        self._has_folder_open = False
        self._client: IMAPClient | None = self._log_in()

    def examine(self, name: bytes) -> dict[bytes, Any]:
        """Open a folder read-only, now and after each reconnection. Return the server's answers."""
        self._folder = None
        answers: dict[bytes, Any] = self.run(lambda client: client.select_folder(name, True))
        self._folder = (name, answers.get(b"UIDVALIDITY", 0))
        self._has_folder_open = True
        return answers

    def run(self, command: Callable[[IMAPClient], T], *, only_once: bool = False) -> T:
        """Return a command's result. It is tried a few times if the connection breaks.

        Raises TransferError if the server refuses the command, or hangs up on it every time.
        Raises SourceLostError if the server cannot be reached for a minute.
        """
        for pause in (0,) if only_once else _PAUSES_BEFORE_A_COMMAND:
            time.sleep(pause)
            client = self._client or self._reconnect()
            try:
                self._reopen_folder(client)
                return command(client)
            except _BROKEN as error:
                problem = f"the connection broke: {_words_of(error)}"
                self._report.notify_once(str(self._login.address), "connecting again")
                self._client = None
                _shut_down(client)
            except IMAPClientError as error:
                raise TransferError(f"the server refuses: {_words_of(error)}") from None
        raise TransferError(problem)

    def _reopen_folder(self, client: IMAPClient) -> None:
        if self._has_folder_open or not self._folder:
            return
        name, uidvalidity = self._folder
        if client.select_folder(name, True).get(b"UIDVALIDITY", 0) != uidvalidity:
            raise SourceLostError("a folder got a new UIDVALIDITY while it was read; run it again")
        self._has_folder_open = True

    def _reconnect(self) -> IMAPClient:
        self._has_folder_open = False
        for pause in _PAUSES_BEFORE_CONNECTING:
            time.sleep(pause)
            try:
                self._client = self._log_in()
                return self._client
            except SourceLostError as error:
                problem = str(error)
        raise SourceLostError(f"{problem}; run the import again to go on from here")

    def _log_in(self) -> IMAPClient:
        address = self._login.address
        try:
            client = self._connect_securely()
        except ssl.SSLCertVerificationError as error:
            raise SourceLostError(
                f"{address}: its certificate is not trusted ({error.verify_message}); "
                "give the name that is in the certificate, and --ca-file if it is self-signed"
            ) from None
        except (IMAPClientError, *_BROKEN) as error:
            raise SourceLostError(f"{address}: cannot connect: {_words_of(error)}") from None
        try:
            self._authenticate(client)
        except (IMAPClientError, *_BROKEN) as error:
            _shut_down(client)
            # The name is not shown, since a list of users may have a password in its place.
            raise SourceLostError(f"{address}: cannot log in: {_words_of(error)}") from None
        return client

    def _connect(self) -> IMAPClient:
        address = self._login.address
        context = tls_context(self._login.ca_file) if address.has_implicit_tls else None
        client = IMAPClient(
            address.host,
            address.port,
            ssl=address.has_implicit_tls,
            ssl_context=context,
            timeout=_TIMEOUT,
        )
        client.folder_encode = False  # A name goes back as it came, even if it is bad UTF-7.
        # IMAPClient turns on imaplib's tracing, which formats every message that passes.
        client._imap.debug = 0
        return client

    def _connect_securely(self) -> IMAPClient:
        """Return a connection on which a password is safe: with verified TLS, or on loopback."""
        address = self._login.address
        client = self._connect()
        if address.has_implicit_tls:
            return client
        try:
            may_be_clear = _is_on_loopback(client) and not self._login.ca_file
            if client.has_capability("STARTTLS"):
                client.starttls(tls_context(self._login.ca_file))
            elif not may_be_clear:
                raise SourceLostError(
                    f"{address} offers no STARTTLS, so the password would go in the clear; "
                    "use imaps://, or a tunnel to loopback"
                )
            return client
        except BaseException as error:
            _shut_down(client)
            if not (isinstance(error, ssl.SSLCertVerificationError) and may_be_clear):
                raise
        # A server's certificate seldom names loopback, where TLS is not needed.
        self._report.notify_once(str(address), "no TLS on loopback: the certificate is not trusted")
        client = self._connect()
        if not _is_on_loopback(client):
            _shut_down(client)
            raise SourceLostError(f"{address} has more addresses than loopback; give 127.0.0.1")
        return client

    def _authenticate(self, client: IMAPClient) -> None:
        login = self._login
        if login.master_user and not client.has_capability("AUTH=PLAIN"):
            raise IMAPClientError("a master user needs AUTH=PLAIN, which the server does not offer")
        if login.master_user:
            client.plain_login(login.master_user, login.password, login.user)
        elif client.has_capability("AUTH=PLAIN"):  # Unlike LOGIN, it takes more than ASCII.
            client.plain_login(login.user, login.password)
        elif client.has_capability("LOGINDISABLED"):
            raise IMAPClientError("the server takes no password here; it may need TLS, or OAuth")
        else:
            client.login(login.user, login.password)

    def close(self) -> None:
        """Log out."""
        if client := self._client:
            self._client = None
            with suppress(IMAPClientError, *_BROKEN):
                client.socket().settimeout(1)
                client.logout()
            _shut_down(client)


def _is_on_loopback(client: IMAPClient) -> bool:
    """Go by the address that was reached, since any name can resolve to any address."""
    return ipaddress.ip_address(client.socket().getpeername()[0]).is_loopback


def _shut_down(client: IMAPClient) -> None:
    with suppress(OSError):
        client.shutdown()


def _words_of(error: Exception) -> str:
    if isinstance(error, UnicodeError):  # Its text would show a part of the password.
        return "a name or password has characters that the server cannot be sent"
    if isinstance(error, OSError):
        return describe(error)
    # imaplib gives the server's words as the repr() of bytes, after its own.
    return re.sub(r"^command: \w+ => |^b'(.*)'$", r"\1", str(error))
