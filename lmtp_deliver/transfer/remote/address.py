"""The imaps:// or imap:// URL of a server."""

import re
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

_DEFAULT_PORTS = {"imaps": 993, "imap": 143}


class Address(NamedTuple):
    """Where a server is."""

    host: str
    port: int
    has_implicit_tls: bool
    login: str | None
    """The name before an @ in the URL, if there is one."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        # The two usual ports are one server, so a change from one to the other keeps the history.
        return host if self.port in _DEFAULT_PORTS.values() else f"{host}:{self.port}"


def is_url(source: str) -> bool:
    """Return whether a SOURCE is meant as a URL, and not as a path."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9]+://", source))


def parse(url: str) -> Address:
    """Raises ValueError. Its text never repeats the URL, which may hold a password."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError("the URL has a malformed host or port") from None
    if parts.scheme not in _DEFAULT_PORTS:
        raise ValueError("a URL must begin with imaps:// or imap://")
    if parts.password is not None:
        raise ValueError("other users can see a password in a URL; use --password-stdin")
    if not parts.hostname:
        raise ValueError("the URL names no host")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("all folders are imported, so the URL must end after its host and port")
    return Address(
        parts.hostname,
        _DEFAULT_PORTS[parts.scheme] if port is None else port,
        has_implicit_tls=parts.scheme == "imaps",
        login=unquote(parts.username) if parts.username else None,
    )
