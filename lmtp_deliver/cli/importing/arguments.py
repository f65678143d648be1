"""Check what the import command was asked, and turn it into one job for each user."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, NoReturn

import click

from lmtp_deliver.cli.password_input import read_password, stdin_is_terminal
from lmtp_deliver.transfer import site
from lmtp_deliver.transfer.model import SourceOpener
from lmtp_deliver.transfer.remote import address
from lmtp_deliver.transfer.report import Report
from lmtp_deliver.transfer.site import SiteUser
from store import InvalidError, account_name


@dataclass(frozen=True)
class Request:
    """The command's arguments and options."""

    arguments: tuple[str, ...]
    mailbox: str
    mirror: bool
    dry_run: bool
    verify: bool
    login: str | None
    master_user: str | None
    password_stdin: bool
    ca_file: Path | None
    estimated_sizes: bool
    user_list: Path | None
    tree: Path | None
    jobs: int

    @property
    def is_for_many_users(self) -> bool:
        """Whether the users come from a list or a tree."""
        return bool(self.user_list or self.tree)

    @property
    def sources(self) -> tuple[str, ...]:
        """The arguments after USER."""
        return self.arguments if self.is_for_many_users else self.arguments[1:]

    @property
    def is_remote(self) -> bool:
        """Whether the source is a server."""
        return any(map(address.is_url, self.sources))


class Job(NamedTuple):
    """One user's import."""

    account: str
    source_name: str
    open_source: SourceOpener


def jobs_of(request: Request, report: Report) -> list[Job]:
    """Return the jobs. What a tree has besides its users is reported."""
    _check(request)
    if request.tree:
        users = site.find_in_tree(request.tree, report)
    elif request.user_list:
        users = site.read_list(request.user_list)
    else:
        users = [SiteUser(account_name(request.arguments[0]), request.arguments[0])]
    if request.is_remote:
        return _remote_jobs(request, users)
    return [_file_job(request, user) for user in users]


def _refuse(problem: str) -> NoReturn:
    raise click.UsageError(problem, click.get_current_context())


def _check(request: Request) -> None:
    if request.verify and (request.mirror or request.dry_run):
        _refuse("--verify only compares, so it takes neither --mirror nor --dry-run.")
    if request.tree and (request.user_list or request.arguments):
        _refuse("--tree finds the users and their mail, so it takes no USER, SOURCE or --users.")
    has_user = request.arguments and not address.is_url(request.arguments[0])
    if not (has_user or request.is_for_many_users):
        _refuse("Missing argument 'USER'.")
    if not (request.tree or request.sources):
        _refuse("Missing argument 'SOURCE...'.")
    if request.is_remote:
        if len(request.sources) > 1:
            _refuse("A server must be the only SOURCE, and --users takes the place of USER.")
        return
    for option in ("login", "master_user", "password_stdin", "ca_file", "estimated_sizes"):
        if getattr(request, option):
            _refuse(f"--{option.replace('_', '-')} needs an imaps:// SOURCE.")
    if request.user_list and not all(map(site.has_user_variable, request.sources)):
        _refuse("With --users, each path needs %u or %n, or all users would get the same mail.")


def _file_job(request: Request, user: SiteUser) -> Job:
    from lmtp_deliver.transfer import sources

    if user.maildir:
        paths = [user.maildir]
    elif request.user_list:
        paths = [Path(user.expand(pattern)) for pattern in request.sources]
    else:
        paths = list(map(Path, request.sources))
    return Job(user.account, str(paths[0]), partial(sources.open_source, paths, request.mailbox))


def _remote_jobs(request: Request, users: list[SiteUser]) -> list[Job]:
    from lmtp_deliver.transfer.remote import connection, folders

    try:
        server = address.parse(request.sources[0])
    except ValueError as error:
        _refuse(f"Invalid SOURCE: {error}.")
    names = _login_names(request, server, users)
    if request.ca_file:  # A bad file is then named once, and not for each user.
        connection.tls_context(request.ca_file)
    common_password = cache(partial(_read_password, request))
    jobs = []
    for user, name in zip(users, names, strict=True):
        master_user = None if user.password else request.master_user
        password = user.password or common_password()
        login = connection.Login(
            server,
            name,
            password,
            master_user,
            request.ca_file,
            has_exact_sizes=not request.estimated_sizes,
        )
        opener = partial(folders.open_source, login, request.mailbox)
        jobs.append(Job(user.account, str(server), opener))
    return jobs


def _login_names(request: Request, server: address.Address, users: list[SiteUser]) -> list[str]:
    given = request.login or server.login
    if not request.is_for_many_users:
        return [given or users[0].spelling]
    accounts_by_name: dict[str, str] = {}
    for user in users:
        name = user.login or user.expand(given or "%u")
        if other := accounts_by_name.get(name):
            _refuse(f"{other} and {user.account} would both get the mail of one login.")
        accounts_by_name[name] = user.account
    return list(accounts_by_name)


def _read_password(request: Request) -> str:
    if not (request.password_stdin or stdin_is_terminal()):
        _refuse("A password is needed: give --password-stdin, or run this on a terminal.")
    label = f"Password of {request.master_user}" if request.master_user else "Password"
    try:
        return read_password(label).decode()
    except UnicodeDecodeError:
        raise InvalidError("the password is not valid text; give it as UTF-8") from None
