"""What the service asks of the operating system: its user, its limits, and notifying systemd."""

import codecs
import encodings
import grp
import importlib
import os
import pwd
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Service

_LAZY_MODULES = (
    "_strptime",
    "difflib",
    "dkim",
    "dns.nameserver",
    "dns.rdtypes.ANY.TXT",
    "dns.resolver",
    "email.header",
    "lmtp_deliver.filtering.verdict",
    "store.api.maintenance",  # For /health.
    "webencodings",
)


class _Identity(NamedTuple):
    user_name: str
    uid: int
    gid: int
    home: str


def group_id(name: str, setting: str) -> int:
    """Return the id of a group that is given by name or number. An error names `setting`."""
    if name.isdecimal():
        return int(name)
    try:
        return grp.getgrnam(name).gr_gid
    except KeyError:
        raise SettingsError(f"{setting}: there is no group {name}") from None


def _service_identity(service: Service) -> _Identity | None:
    """Return who the service is to run as, or None if service.user is not set."""
    name = service.user
    if not name:
        if service.group:
            raise SettingsError("service.group needs service.user")
        return None
    try:
        user = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except KeyError:
        raise SettingsError(f"service.user: there is no user {name}") from None
    gid = group_id(service.group, "service.group") if service.group else user.pw_gid
    return _Identity(user.pw_name, user.pw_uid, gid, user.pw_dir)


def chown_to_service(path: Path, service: Service) -> None:
    """Make the service user the owner of a file that root has just made for it.

    This does nothing unless we are root and service.user is set.
    """
    if os.geteuid() != 0:
        return
    if identity := _service_identity(service):
        os.chown(path, identity.uid, identity.gid, follow_symlinks=False)


def drop_root(service: Service) -> None:
    """Become the service user for good, if one is set.

    Bind the sockets and read the TLS key before this, since they may need root.
    """
    identity = _service_identity(service)
    if not identity:
        return
    if os.geteuid() == identity.uid and os.getegid() == identity.gid:
        return
    try:
        # The user is changed last, since only root may change the groups.
        os.initgroups(identity.user_name, identity.gid)
        os.setgid(identity.gid)
        os.setuid(identity.uid)
    except PermissionError:
        raise SettingsError(f"service.user: only root can become {service.user}") from None
    # libpq looks for certificates in the home directory, and gives up on TLS if it may not.
    os.environ.update(HOME=identity.home, USER=identity.user_name, LOGNAME=identity.user_name)


def preload() -> None:
    """Import the modules and codecs that would otherwise be imported on first use.

    Mail would wait for such an import, and the service user may be unable to read the code.
    """
    import pkgutil

    for module in _LAZY_MODULES:
        importlib.import_module(module)
    # Mail may name any character set.
    for codec in pkgutil.iter_modules(encodings.__path__):
        with suppress(LookupError):  # Some are for Windows only.
            codecs.getincrementaldecoder(codec.name)()


def raise_descriptor_limit() -> None:
    """Raise the soft limit on open files to the hard one, if the system allows that."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def notify(state: str) -> None:
    """Tell systemd the service's state, as sd_notify(3) does. Without systemd, do nothing."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    import socket  # The server has it already, and other commands start faster without.

    if address.startswith("@"):  # A socket in Linux's abstract namespace.
        address = "\0" + address.removeprefix("@")
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.sendto(state.encode(), address)
