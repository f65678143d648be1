"""What the service asks of the operating system: its user, its limits, and systemd's ear."""

import grp
import os
import pwd
import resource
import socket
from contextlib import suppress

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Service


def group_id(name: str, setting: str) -> int:
    try:
        return int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
    except KeyError:
        raise SettingsError(f"{setting}: there is no group {name}") from None


def drop_root(service: Service) -> None:
    """For good. The sockets are bound and the TLS key is read by now."""
    if not service.user:
        if service.group:
            raise SettingsError("service.group needs service.user")
        return
    try:
        name = service.user
        user = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except KeyError:
        raise SettingsError(f"service.user: there is no user {service.user}") from None
    group = group_id(service.group, "service.group") if service.group else user.pw_gid
    if (os.geteuid(), os.getegid()) != (user.pw_uid, group):
        try:
            os.initgroups(user.pw_name, group)
            os.setgid(group)
            os.setuid(user.pw_uid)
        except PermissionError:
            raise SettingsError(f"service.user: only root can become {service.user}") from None


def raise_descriptor_limit() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def notify(state: str) -> None:
    """As sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)
