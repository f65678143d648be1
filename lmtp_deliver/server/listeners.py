"""Bind the sockets that the settings name."""

import errno
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lmtp_deliver.errors import AgentError
from lmtp_deliver.runtime.process import group_id
from lmtp_deliver.settings.schema import Lmtp
from lmtp_deliver.settings.values import Listener

_BACKLOG = 1024
_MAX_PATH = 107  # The size of sun_path, less its final NUL.
_UNCHANGED = -1  # For chown().


@contextmanager
def listening(listener: Listener, settings: Lmtp) -> Iterator[socket.socket]:
    """Give a non-blocking socket that listens on the address, and close it afterwards.

    A Unix socket gets lmtp.socket_mode and lmtp.socket_group, and its file is removed at the end.
    """
    group = None
    if settings.socket_group:
        group = group_id(settings.socket_group, "lmtp.socket_group")
    with _bind(listener, mode=int(settings.socket_mode, 8)) as bound:
        bound.setblocking(False)
        try:
            if listener.is_unix and group is not None:
                os.chown(listener.host, _UNCHANGED, group, follow_symlinks=False)
            yield bound
        finally:
            if listener.is_unix:
                with suppress(OSError):
                    os.unlink(listener.host)


def address_of(bound: socket.socket) -> Listener:
    """Return the address of a socket, with the port that the system chose if 0 was asked for."""
    name = bound.getsockname()
    if isinstance(name, str):
        return Listener(name, None)
    return Listener(host=name[0], port=name[1])


def _bind(listener: Listener, mode: int) -> socket.socket:
    try:
        if listener.is_unix:
            return _bind_unix(listener.host, mode)
        return _bind_tcp(listener)
    except OSError as error:
        raise AgentError(f"cannot listen on {listener}: {_reason(error)}") from None


def _reason(error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return "it is in use by another server; stop that, or choose another address"
    if error.errno and error.errno > 0:  # The resolver's errors have negative numbers.
        return os.strerror(error.errno)
    return str(error)


def _bind_tcp(listener: Listener) -> socket.socket:
    family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
    return socket.create_server(listener, family=family, backlog=_BACKLOG)


def _bind_unix(path: str, mode: int) -> socket.socket:
    if len(os.fsencode(path)) > _MAX_PATH:
        raise OSError(f"the path is too long for a socket; keep it within {_MAX_PATH} bytes")
    _remove_stale_socket(path)
    # A chmod afterwards would leave a moment with another mode. The umask is the whole process's,
    # but the supervisor has no other thread.
    old_umask = os.umask(~mode & 0o777)
    try:
        return socket.create_server(path, family=socket.AF_UNIX, backlog=_BACKLOG)
    finally:
        os.umask(old_umask)


def _remove_stale_socket(path: str) -> None:
    """Remove a socket file that nobody listens on, as a server that was killed leaves behind."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError("a file that is not a socket is in the way; move it")
        probe.setblocking(False)
        if probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)
