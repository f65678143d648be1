"""What the service asks of the operating system: its user, its limits, and systemd's ear."""

import codecs
import grp
import importlib
import os
import pwd
import resource
import socket
from contextlib import suppress
from pathlib import Path

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Service


def group_id(name: str, setting: str) -> int:
    try:
        return int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
    except KeyError:
        raise SettingsError(f"{setting}: there is no group {name}") from None


def _identity(service: Service) -> tuple[pwd.struct_passwd, int] | None:
    if not (name := service.user):
        if service.group:
            raise SettingsError("service.group needs service.user")
        return None
    try:
        user = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except KeyError:
        raise SettingsError(f"service.user: there is no user {name}") from None
    return user, group_id(service.group, "service.group") if service.group else user.pw_gid


def hand_over(path: Path, service: Service) -> None:
    """Give the service what root has just made for it."""
    if not os.geteuid() and (identity := _identity(service)):
        os.chown(path, identity[0].pw_uid, identity[1], follow_symlinks=False)


def drop_root(service: Service) -> None:
    """For good. The sockets are bound and the TLS key is read by now."""
    if not (identity := _identity(service)):
        return
    user, group = identity
    if (os.geteuid(), os.getegid()) != (user.pw_uid, group):
        try:
            os.initgroups(user.pw_name, group)
            os.setgid(group)
            os.setuid(user.pw_uid)
        except PermissionError:
            raise SettingsError(f"service.user: only root can become {service.user}") from None


def preload() -> None:
    """What is imported on first use: mail would wait for it, and the service user may be unable
    to read it."""
    for module in ("dkim.util", "dns.nameserver", "dns.rdtypes.ANY.TXT", "dns.resolver"):
        importlib.import_module(module)
    for encoding in (
        "cp1252",
        "punycode",
        "utf-8-sig",
        "utf-16",
        "utf-16-be",
        "utf-16-le",
        "utf-32",
    ):
        codecs.lookup(encoding)


def raise_descriptor_limit() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def notify(state: str) -> None:
    """As sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)
