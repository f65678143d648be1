"""Every setting, with its kind and its default. docs/reference/settings.md explains each one.

Each class is a section of the TOML file. A field is written `Annotated[type, kind] = default`,
where the kind, from values.py, says how the value is read from text and shown again.
"""

import os
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Literal

from lmtp_deliver.settings.secrets import LDAP_URL, LEDGER, PASSWORD, SQL_URL
from lmtp_deliver.settings.values import (
    BOOLEAN,
    DURATION,
    HOME,
    LISTENERS,
    NAMESERVERS,
    NETWORKS,
    PATH,
    RELAY,
    ROOT_OR_BUCKET,
    SIZE,
    TEXT,
    Listener,
    choice,
    integer,
    list_of,
    matching,
    optional,
    positive,
)
from store import Options

Size = Annotated[int, SIZE]
Duration = Annotated[float, DURATION]
Switch = Annotated[bool, BOOLEAN]
MaybePath = Annotated[Path | None, optional(PATH)]
Listeners = Annotated[tuple[Listener, ...], LISTENERS]
MaybeName = Annotated[str | None, optional(matching(r"[\w.$-]+", "a name or a number"))]
MaybeText = Annotated[str | None, optional(TEXT)]
MaybePassword = Annotated[str | None, optional(PASSWORD)]
Networks = Annotated[tuple[IPv4Network | IPv6Network, ...], NETWORKS]
_LDAP_FILTER = matching(r"(?s)\(.+\)", "a filter in parentheses, such as (mail=:user)")
_LDAP_ATTRIBUTE = matching(r"[\w.;-]+", "the name of an attribute")
_MASTER_NAME = matching(r"[\w.@-]+", "a name such as admin")
_SPECIAL_USES = list_of(
    matching(
        r"(?i:archive|drafts|junk|sent|trash)=\S.*",
        "USE=MAILBOX, where USE is Archive, Drafts, Junk, Sent or Trash",
    )
)
_FIELD_NAMES = list_of(matching("[!-9;-~]+", "the name of a header field"))
_LOCAL_MTA = Listener("127.0.0.1", 25)
_LOOPBACK = (IPv4Network("127.0.0.0/8"), IPv6Network("::1/128"))


@dataclass(frozen=True)
class Storage:
    """[storage]: Where and how mail is stored."""

    root: Annotated[Path, PATH] = Path("mail-data")
    create: Switch = True
    home: Annotated[str, HOME] = Options.home
    min_free: Size = Options.min_free
    format: Annotated[Literal["mdbox", "sdbox"], choice("mdbox", "sdbox")] = Options.format
    rotate_size: Size = Options.rotate_size
    rotate_interval: Annotated[float, optional(DURATION, off=0)] = Options.rotate_interval
    compression: Annotated[int, optional(integer(0, 19), off=0)] = Options.compression
    index_root: MaybePath = None
    alt_root: MaybePath = None
    lock_timeout: Duration = Options.lock_timeout
    keep_deleted: Duration = Options.keep_deleted


@dataclass(frozen=True)
class Attachments:
    """[attachments]: Which parts are stored apart, and where."""

    # A Path is a directory, and a str is the URL of an S3 bucket.
    root: Annotated[Path | str | None, optional(ROOT_OR_BUCKET)] = None
    ledger: Annotated[str | None, optional(LEDGER)] = field(default=None, repr=False)
    timeout: Duration = Options.attachments_timeout
    fanout: Annotated[int, integer(0, 3)] = Options.fanout
    min_size: Size = Options.min_size
    text_min_size: Size = Options.text_min_size
    grace: Duration = Options.grace


@dataclass(frozen=True)
class Backup:
    """[backup]: Where backups go, and how long they keep deleted mail."""

    directory: MaybePath = None
    keep_deleted: Duration = Options.backup_keep_deleted


@dataclass(frozen=True)
class Dkim:
    """[dkim]: How signed mail is checked before it is saved."""

    check: Annotated[Literal["off", "body", "full"], choice("off", "body", "full")] = "body"
    keys: MaybePath = None
    nameservers: Annotated[tuple[Listener, ...], NAMESERVERS] = ()
    timeout: Duration = 2


@dataclass(frozen=True)
class Users:
    """[users]: Where the users are listed."""

    file: MaybePath = None
    sql_url: Annotated[str | None, optional(SQL_URL)] = field(default=None, repr=False)
    sql_query: MaybeText = None
    sql_list_query: MaybeText = None
    ldap_url: Annotated[tuple[str, ...], list_of(LDAP_URL)] = ()
    ldap_ca: MaybePath = None
    ldap_bind_dn: MaybeText = None
    ldap_bind_password: MaybePassword = field(default=None, repr=False)
    ldap_base: MaybeText = None
    ldap_filter: Annotated[str, _LDAP_FILTER] = "(mail=:user)"
    ldap_list_filter: Annotated[str | None, optional(_LDAP_FILTER)] = None
    ldap_user_attribute: Annotated[str | None, optional(_LDAP_ATTRIBUTE)] = None
    ldap_quota_attribute: Annotated[str | None, optional(_LDAP_ATTRIBUTE)] = None
    timeout: Annotated[float, positive(DURATION)] = 3
    cache_time: Annotated[float, optional(DURATION, off=0)] = 10

    @property
    def directories(self) -> list[str]:
        """The names of the settings that turn a directory on. There may be one at most."""
        switches = {"file": self.file, "sql_url": self.sql_url, "ldap_url": self.ldap_url}
        return [f"users.{key}" for key, value in switches.items() if value]


@dataclass(frozen=True)
class Auth:
    """[auth]: Logins for the MTA, and the master user."""

    listen: Listeners = ()
    master_user: Annotated[str | None, optional(_MASTER_NAME)] = None
    master_password: MaybePassword = field(default=None, repr=False)


@dataclass(frozen=True)
class Quota:
    """[quota]: The default limit of an account, and the reply when it is reached."""

    default: Annotated[int, optional(SIZE, off=0)] = 0
    defer: Switch = False


@dataclass(frozen=True)
class Lmtp:
    """[lmtp]: The LMTP service, and how mail is delivered."""

    listen: Listeners = (Listener("127.0.0.1", 2424),)
    # The mode is text, since TOML's 0o660 would arrive here as 432.
    socket_mode: Annotated[str, matching("0[0-7]{3}", 'a mode such as "0660"')] = "0666"
    socket_group: MaybeName = None
    allow: Networks = _LOOPBACK
    require_tls: Switch = False
    client_ca: MaybePath = None
    max_connections: Annotated[int, integer(1, 1 << 20)] = 1000
    max_spool: Annotated[int, optional(SIZE, off=0)] = 4 << 30
    workers: Annotated[int, integer(1, 1024)] = len(os.sched_getaffinity(0))
    pin_workers: Switch = True
    hostname: Annotated[str, matching(r"[\w.-]{1,253}", "a host name")] = os.uname().nodename
    max_message_size: Annotated[int, optional(SIZE, off=0)] = 256 << 20
    idle_timeout: Annotated[float, optional(DURATION, off=0)] = 300
    drain_timeout: Duration = 5
    recipient_delimiter: Annotated[str, matching(r"[^\w\s@]*_?[^\w\s@]*", "punctuation")] = "+"
    save_to_detail_mailbox: Switch = False


@dataclass(frozen=True)
class Imap:
    """[imap]: The IMAP service, which is off unless it has an address to listen on."""

    listen: Listeners = ()
    listen_tls: Listeners = ()
    workers: Annotated[int, integer(1, 512)] = Lmtp.workers
    max_connections: Annotated[int, integer(1, 1 << 20)] = 1000
    max_client_connections: Annotated[int, integer(1, 1 << 20)] = 30
    login_timeout: Duration = 60
    idle_timeout: Annotated[float, optional(DURATION, off=0)] = 31 * 60
    failure_delay: Duration = 2
    trusted_networks: Networks = ()
    proxies: Networks = ()
    special_use: Annotated[tuple[str, ...], _SPECIAL_USES] = (
        "Archive=Archive",
        "Drafts=Drafts",
        "Junk=Junk",
        "Junk=Spam",
        "Sent=Sent",
        "Sent=Sent Messages",
        "Sent=Sent Items",
        "Trash=Trash",
        "Trash=Deleted Messages",
        "Trash=Deleted Items",
    )
    create_special_use: Switch = False


@dataclass(frozen=True)
class Search:
    """[search]: The index that makes searches for text fast."""

    index: Switch = False


@dataclass(frozen=True)
class Sieve:
    """[sieve]: Filtering at delivery, and the ManageSieve service for users' scripts."""

    before: MaybePath = None
    default: MaybePath = None
    after: MaybePath = None
    global_dir: MaybePath = None
    listen: Listeners = ()
    relay: Annotated[Listener | None, optional(RELAY)] = _LOCAL_MTA
    sendmail: MaybePath = None
    relay_timeout: Annotated[float, positive(DURATION)] = 30
    vacation_any_from: Switch = True
    max_script_size: Annotated[int, positive(SIZE)] = 1 << 20
    max_total_size: Annotated[int, positive(SIZE)] = 4 << 20
    max_scripts: Annotated[int, integer(1, 10_000)] = 100
    max_redirects: Annotated[int, integer(0, 32)] = 4
    max_run_time: Annotated[float, positive(DURATION)] = 5
    spam_headers: Annotated[tuple[str, ...], _FIELD_NAMES] = (
        "X-Spam-Score",
        "X-Spam-Status",
        "X-Spamd-Result",
    )
    spam_max: Annotated[int, integer(1, 1_000_000)] = 10


@dataclass(frozen=True)
class Tls:
    """[tls]: The certificate for LMTP, IMAP and ManageSieve."""

    cert: MaybePath = None
    key: MaybePath = None


@dataclass(frozen=True)
class Service:
    """[service]: Who the service runs as if root starts it, and how it watches its workers."""

    user: MaybeName = None
    group: MaybeName = None
    hang_timeout: Annotated[float, positive(DURATION)] = 30


@dataclass(frozen=True)
class Metrics:
    """[metrics]: Where /metrics, /health and /ready are served."""

    listen: Listeners = ()


@dataclass(frozen=True)
class Log:
    """[log]: What is logged, and in which format."""

    format: Annotated[str, choice("text", "json")] = "text"
    level: Annotated[str, choice("info", "warning", "error")] = "info"


@dataclass(frozen=True)
class Settings:
    """All settings, with a field for each section."""

    storage: Storage = field(default_factory=Storage)
    attachments: Attachments = field(default_factory=Attachments)
    backup: Backup = field(default_factory=Backup)
    dkim: Dkim = field(default_factory=Dkim)
    users: Users = field(default_factory=Users)
    auth: Auth = field(default_factory=Auth)
    quota: Quota = field(default_factory=Quota)
    lmtp: Lmtp = field(default_factory=Lmtp)
    imap: Imap = field(default_factory=Imap)
    search: Search = field(default_factory=Search)
    sieve: Sieve = field(default_factory=Sieve)
    tls: Tls = field(default_factory=Tls)
    service: Service = field(default_factory=Service)
    metrics: Metrics = field(default_factory=Metrics)
    log: Log = field(default_factory=Log)

    @property
    def uses_s3(self) -> bool:
        """Whether new attachments go to a bucket, and not to a directory."""
        return isinstance(self.attachments.root, str)
