"""The commands that manage the users file."""

from pathlib import Path

import click

from lmtp_deliver.cli.context import Context, has_account
from lmtp_deliver.cli.groups import CommandGroup
from lmtp_deliver.cli.output import print_error, print_line
from lmtp_deliver.cli.parameters import QUOTA, SIZE, user_argument
from lmtp_deliver.cli.password_input import read_password, stdin_is_terminal
from lmtp_deliver.cli.user_list import list_users, login_problem
from lmtp_deliver.errors import SettingsError
from lmtp_deliver.runtime.process import chown_to_service
from lmtp_deliver.text.display import format_count, format_size
from lmtp_deliver.text.files import read_text
from lmtp_deliver.users.directory import NO_PASSWORD
from lmtp_deliver.users.file import edit, passwd
from store import (
    Account,
    ConflictError,
    NotFoundError,
    Scripts,
    StoreError,
    account_name,
)


@click.group("user", cls=CommandGroup)
def users() -> None:
    """Add, list, change and remove the users in users.file. A running server notices at once.

    \b
    Examples:
      lmtp-deliver user add bob@example.org --quota 5G
      lmtp-deliver user list --json
    """


@users.command()
@user_argument
@click.option("--quota", type=SIZE, help="Such as 5G, in place of quota.default. 0 is unlimited.")
@click.option("--password-stdin", is_flag=True, help="Read a password from standard input.")
@click.pass_obj
def add(context: Context, user: str, quota: int | None, password_stdin: bool) -> None:
    """Add a user, and create the file if need be.

    On a terminal it asks for a password. A user with none gets mail, but cannot log in.

    \b
    Example:
      lmtp-deliver user add bob@example.org --quota 5G --password-stdin < secret.txt
    """
    path = _users_file(context)
    account = passwd.user_name(user)
    # Outside a terminal, standard input is read only on request. Otherwise the command would eat
    # the input of a shell loop, or wait on a pipe that nobody closes.
    if password_stdin or stdin_is_terminal():
        password = _read_and_hash_password(optional=not password_stdin)
    else:
        password = None
    is_new_file = not path.exists()
    edit.add(path, account, password or NO_PASSWORD, quota)
    if is_new_file:
        chown_to_service(path, context.settings.service)
    print_line(f"added {account}" if password else f"added {account}, with no password")


@users.command("passwd")
@user_argument
@click.pass_obj
def set_password(context: Context, user: str) -> None:
    """Set a user's password.

    It is read from a prompt, or from the first line of standard input.

    \b
    Example:
      lmtp-deliver user passwd bob@example.org < secret.txt
    """
    path = _users_file(context)
    account = account_name(user)
    password = _read_and_hash_password(optional=False)
    edit.change(path, account, lambda line: passwd.with_password(line, password))


def _read_and_hash_password(*, optional: bool) -> str:
    """Read a password, and return its hash for the users file, or "" if none was given."""
    from lmtp_deliver.auth.passwords import hash_password

    label = "Password (empty for none)" if optional else "Password"
    secret = read_password(label, optional=optional, confirm=True)
    return hash_password(secret) if secret else ""


@users.command("hash")
def hash_() -> None:
    """Print the hash of a password.

    That is for a database, or for auth.master_password. The password is read from a prompt, or from
    the first line of standard input.

    \b
    Example:
      lmtp-deliver user hash < secret.txt
    """
    print_line(_read_and_hash_password(optional=False))


@users.command("set")
@user_argument
@click.option("--quota", type=QUOTA, help="Such as 5G. 0 is unlimited, and 'default' removes it.")
@click.option("--login/--no-login", default=None, help="Allow or bar logins. Mail still arrives.")
@click.pass_obj
def set_(context: Context, user: str, quota: int | str | None, login: bool | None) -> None:
    """Change a user's quota, or bar their logins.

    Barring keeps the password, and ends the user's sessions.

    \b
    Examples:
      lmtp-deliver user set bob@example.org --quota 10G
      lmtp-deliver user set bob@example.org --no-login
    """
    if quota is None and login is None:
        raise click.UsageError("Give --quota, --login or --no-login.", click.get_current_context())

    def changed(line: str) -> str:
        if quota is not None:
            line = passwd.with_quota(line, quota if isinstance(quota, int) else None)
        if login is not None:
            line = passwd.with_login(line, is_allowed=login)
        return line

    account = account_name(user)
    edit.change(_users_file(context), account, changed)
    listed = context.directory.all_users(print_error) or []
    now = next(each for each in listed if each.account == account)
    limit = f"a quota of {format_size(now.quota)}" if now.quota else "no quota"
    problem = login_problem(now)
    logins = f"cannot log in ({problem})" if problem else "can log in"
    print_line(f"{account} has {limit}, and {logins}")


users.add_command(list_users)


@users.command()
@user_argument
@click.option("--delete-mail", is_flag=True, help="Also delete all the user's mail, for good.")
@click.pass_obj
def remove(context: Context, user: str, delete_mail: bool) -> None:
    """Remove a user. The mail stays, unless --delete-mail is given.

    That also works for a user who is no longer in the file, so it can be run again.

    \b
    Example:
      lmtp-deliver user remove bob@example.org --delete-mail
    """
    name = account_name(user)
    store = context.store_if_any() if delete_mail else None
    # We cannot remove a user from SQL or LDAP, and mail would go on arriving.
    if delete_mail and not context.settings.users.file and context.directory.user(name):
        raise ConflictError(f"{name} is still a user; remove them from the directory first")
    account = None
    if store and has_account(store, name):
        # The account is known, so nothing is created. With create=True, the store refuses an
        # account whose home is missing or is a copy.
        account = store.account(name, create=True)
    # The user is removed before the mail, so that no more mail arrives. If there is mail to
    # delete, the user need not be in the file, and there need not be a file.
    if context.settings.users.file or not account:
        edit.remove(_users_file(context), name, needed=not account)
    if account:
        _delete_mail(account)
    elif delete_mail:
        print_line(f"removed {name}, who had no mail")
    else:
        advice = f"'lmtp-deliver user remove {name} --delete-mail' deletes it"
        print_line(f"removed {name}; any mail stays in the store, and {advice}")


@users.command()
@click.argument("old")
@click.argument("new")
@click.pass_obj
def rename(context: Context, old: str, new: str) -> None:
    """Give a user another address. The mail, its UIDs, the password and the quota stay.

    Mail for both addresses is deferred meanwhile. If it is stopped, run it again.

    \b
    Example:
      lmtp-deliver user rename bob@example.org robert@example.org
    """
    path = context.settings.users.file
    store = context.store_if_any()
    old = account_name(old)
    if path:
        new = passwd.user_name(new)
        in_file = {entry.account for entry in passwd.parse(read_text(path), path)}
    else:
        new = account_name(new)
        in_file = set()
    if old in in_file and new in in_file:
        raise ConflictError(f"{new} is in {path} already")

    def rename_in_users_file() -> None:
        if path and old in in_file:
            edit.rename(path, old, new)

    if store and has_account(store, old):
        store.rename_account(old, new, rename_in_users_file)
    elif old not in in_file:
        raise NotFoundError(f"there is no user {old}")
    elif store and has_account(store, new):  # The user would get someone else's mail.
        raise ConflictError(f"there is an account {new} already")
    else:
        rename_in_users_file()
    print_line(f"renamed {old} to {new}")


def _delete_mail(account: Account) -> None:
    """Delete all of an account's mailboxes, mail and scripts, with no way to undelete."""
    account.change_scripts(lambda _: Scripts())
    inbox, *others = account.mailboxes()
    messages = account.usage().messages
    for box in others:
        account.delete_mailbox(box.name)
    inbox.expunge(None)  # INBOX cannot be deleted, so all its messages are expunged.
    for name in account.subscriptions():
        account.unsubscribe(name)
    account.clear_tracking_lists()
    purged = account.purge(erase=True)
    freed = format_size(max(purged.bytes, 0))
    print_line(f"deleted {format_count(messages, 'message')}, and freed {freed}")
    for path in purged.quarantined:
        print_line(f"kept what no index names in {path}")
    if purged.problems:
        raise StoreError("; ".join(purged.problems))


def _users_file(context: Context) -> Path:
    path = context.settings.users.file
    if path:
        return path
    if others := context.settings.users.directories:
        raise SettingsError(f"the users come from {others[0]}; change them there")
    raise SettingsError("there is no users file; set users.file")
