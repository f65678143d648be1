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
_MAX_PATH = 107


@contextmanager
def listening(listener: Listener, settings: Lmtp) -> Iterator[socket.socket]:
    mode, name = int(settings.socket_mode, 8), settings.socket_group
    group = group_id(name, "lmtp.socket_group") if name else -1
    try:
        bound = _bind_unix(listener.host, mode) if listener.port is None else _bind_tcp(listener)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        if error.errno == errno.EADDRINUSE:
            reason = "it is in use by another server; stop that, or choose another address"
        raise AgentError(f"cannot listen on {listener}: {reason}") from None
    with bound:
        bound.setblocking(False)
        try:
            if listener.port is None and name:
                os.chown(listener.host, -1, group, follow_symlinks=False)
            yield bound
        finally:
            if listener.port is None:
                with suppress(OSError):
                    os.unlink(listener.host)


def name_of(bound: socket.socket) -> Listener:
    """With the port that the system chose, if it was 0."""
    name = bound.getsockname()
    return Listener(name, None) if isinstance(name, str) else Listener(*name[:2])


def _bind_tcp(listener: Listener) -> socket.socket:
    family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
    return socket.create_server(listener, family=family, backlog=_BACKLOG)


def _bind_unix(path: str, mode: int) -> socket.socket:
    if len(os.fsencode(path)) > _MAX_PATH:
        raise OSError(f"the path is too long for a socket; keep it within {_MAX_PATH} bytes")
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError("a file that is not a socket is in the way; move it")
        probe.setblocking(False)
        if probe.connect_ex(path) == errno.ECONNREFUSED:  # left by a server that was killed
            os.unlink(path)
    umask = os.umask(~mode & 0o777)  # a chmod afterwards would leave a moment with another mode
    try:
        return socket.create_server(path, family=socket.AF_UNIX, backlog=_BACKLOG)
    finally:
        os.umask(umask)
