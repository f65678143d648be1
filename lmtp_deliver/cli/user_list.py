"""The command `user list`, which joins the user directory to the store's accounts."""

from typing import NamedTuple

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import (
    print_error,
    print_json,
    print_line,
    print_notice,
    report_problems,
)
from lmtp_deliver.cli.parameters import json_option
from lmtp_deliver.errors import DirectoryError, SettingsError, describe
from lmtp_deliver.text.display import format_count, format_size
from lmtp_deliver.users.directory import User
from lmtp_deliver.users.quota import usage
from store import StoreError


class _Row(NamedTuple):
    account: str
    user: User | None
    """None for an account that is in no directory."""
    messages: int
    used: int


def login_problem(user: User) -> str | None:
    """Return why a user cannot log in, or None if they can, as far as the directory shows."""
    from lmtp_deliver.auth.passwords import problem_with

    if user.is_barred:
        return "barred"
    return None if user.accepts_password else problem_with(user.password)


@click.command("list")
@click.option(
    "--sort",
    type=click.Choice(["name", "size"], case_sensitive=False),
    default="name",
    show_default=True,
    help="By size, the largest comes first.",
)
@click.option("--all", "with_all", is_flag=True, help="Also accounts that are in no directory.")
@json_option
@click.pass_obj
def list_users(context: Context, sort: str, with_all: bool, as_json: bool) -> int:
    """Print each user, with usage and limit.

    Those who cannot log in are marked.

    \b
    Examples:
      lmtp-deliver user list --all --sort size
      lmtp-deliver user list --json
    """
    if not (context.settings.users.directories or with_all):
        raise SettingsError("there is no users file; set users.file, or list accounts with --all")
    store = context.store_if_any(read_only=True)
    accounts = [account.name for account in store.accounts()] if store else []
    problems: list[str] = []
    users = _users(context, accounts, problems)
    others = [account for account in accounts if account not in users]

    rows = []
    for account in sorted([*users, *others] if with_all else users):
        try:
            messages, used = usage(store, account) if store else (0, 0)
            rows.append(_Row(account, users.get(account), messages, used))
        except (StoreError, OSError) as error:
            problems.append(describe(error))
    if sort == "size":
        rows.sort(key=lambda row: -row.used)
    for row in rows:
        if as_json:
            _print_as_json(row)
        else:
            _print_as_text(row)
    if others and not with_all:
        print_notice(f"--all also lists {format_count(len(others), 'account')} in no directory")
    return report_problems(problems)


def _users(context: Context, accounts: list[str], problems: list[str]) -> dict[str, User]:
    """Return the directory's users. If it cannot list them, return those who have an account.

    An account about which the directory has no usable answer is taken out of `accounts`.
    """
    settings = context.settings.users
    users = context.directory.all_users(problems.append)
    if users == [] and not problems:
        print_error(
            f"{settings.file or 'the directory'} has no users, so all mail is deferred; add one"
        )
    if users is None and settings.directories:
        setting = "users.sql_list_query" if settings.sql_url else "users.ldap_list_filter"
        print_notice(f"without {setting}, only users who have an account are listed")
    by_account = {user.account: user for user in users or ()}
    if settings.file:
        return by_account
    # Whoever the list leaves out may be a user all the same, and must not be called none.
    for account in list(accounts):
        try:
            user = None if account in by_account else context.directory.user(account)
            if user:
                by_account[user.account] = user
        except DirectoryError as error:
            if not problems:
                raise
            if str(error) not in problems:
                problems.append(str(error))
            accounts.remove(account)
    return by_account


def _print_as_json(row: _Row) -> None:
    print_json(
        {
            "user": row.account,
            "messages": row.messages,
            "usage": row.used,
            "limit": (row.user.quota or None) if row.user else None,  # A quota of 0 is unlimited.
            "in_directory": bool(row.user),
            "can_log_in": bool(row.user and not login_problem(row.user)),
        }
    )


def _print_as_text(row: _Row) -> None:
    line = f"{row.account}: {format_count(row.messages, 'message')}, {format_size(row.used)}"
    if not row.user:
        print_line(f"{line}; in no directory")
        return
    if limit := row.user.quota:
        line += f" of {format_size(limit)} ({row.used / limit:.0%})"
    if problem := login_problem(row.user):
        line += f"; cannot log in ({problem})"
    print_line(line)
