"""The commands that manage the users file."""

import sys
from codecs import BOM_UTF8
from pathlib import Path

import click

from lmtp_deliver.cli.common import Context, complain, json_option, say, say_json, user_argument
from lmtp_deliver.cli.parameters import SIZE
from lmtp_deliver.errors import SettingsError, describe
from lmtp_deliver.runtime.process import hand_over
from lmtp_deliver.text.display import counted, size_text
from lmtp_deliver.text.files import read_text
from lmtp_deliver.users.file import edit, passwd
from lmtp_deliver.users.quota import usage
from store import (
    Account,
    ConflictError,
    InvalidError,
    NotFoundError,
    Store,
    StoreError,
    account_name,
)


@click.group("user")
def users() -> None:
    """Add, list, rename and remove the users in users.file. A running server notices at once.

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
    path, account = _file(context), passwd.user_name(user)
    # Unasked, it would eat the input of a shell loop, or wait on a pipe that nobody closes.
    if password_stdin or _on_terminal():
        password = _new_password(optional=not password_stdin)
    else:
        password = None
    is_new = not path.exists()
    edit.add(path, account, password or passwd.NO_PASSWORD, quota)
    if is_new:
        hand_over(path, context.settings.service)
    say(f"added {account}" if password else f"added {account}, with no password")


@users.command("passwd")
@user_argument
@click.pass_obj
def set_password(context: Context, user: str) -> None:
    """Set a user's password, from a prompt or from the first line of standard input.

    \b
    Example:
      lmtp-deliver user passwd bob@example.org < secret.txt
    """
    edit.set_password(_file(context), account_name(user), _new_password(optional=False))


def _on_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def _new_password(*, optional: bool) -> str:
    """Hashed, as the file has it. Empty if none was given."""
    from lmtp_deliver.auth.passwords import hashed

    if _on_terminal():
        label = "Password (empty for none)" if optional else "Password"
        secret = click.prompt(
            label, "", hide_input=True, confirmation_prompt=True, show_default=False, err=True
        ).encode(errors="surrogateescape")
    else:
        secret = sys.stdin.buffer.readline() if sys.stdin else b""
        secret = secret.removeprefix(BOM_UTF8).rstrip(b"\r\n")
    if b"\0" in secret:
        raise InvalidError("the password holds NUL bytes; give it as UTF-8")
    if not (secret or optional):
        raise InvalidError("the password is empty; give one at the prompt or on standard input")
    return hashed(secret) if secret else ""


@users.command("list")
@json_option
@click.pass_obj
def list_(context: Context, as_json: bool) -> int:
    """Print each user, with usage and limit.

    \b
    Example:
      lmtp-deliver user list --json
    """
    path, store, status = _file(context), _store(context, read_only=True), 0
    quotas = {each.account: each.quota for each in reversed([*passwd.parse(read_text(path), path)])}
    if not quotas:
        complain(f"{path} has no users, so all mail is deferred; add one")
    for account, own in sorted(quotas.items()):
        limit = (context.settings.quota.default if own is None else own) or None
        try:
            messages, used = usage(store, account) if store else (0, 0)
        except (StoreError, OSError) as error:
            complain(describe(error))
            status = 1
            continue
        if as_json:
            say_json({"user": account, "messages": messages, "usage": used, "limit": limit})
        else:
            of = f" of {size_text(limit)} ({used / limit:.0%})" if limit else ""
            say(f"{account}: {counted(messages, 'message')}, {size_text(used)}{of}")
    return status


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
    name, account = account_name(user), None
    store = _store(context) if delete_mail else None
    if store and _has_account(store, name):
        account = store.account(name, create=True)  # which refuses one that is missing, or a copy
    if context.settings.users.file or not account:
        edit.remove(_file(context), name, needed=not account)  # first, so that no more mail comes
    if account:
        _delete_mail(account)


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
    path, store = context.settings.users.file, _store(context)
    old, new = account_name(old), passwd.user_name(new) if path else account_name(new)
    in_file = {each.account for each in passwd.parse(read_text(path), path)} if path else set()
    if {old, new} <= in_file:
        raise ConflictError(f"{new} is in {path} already")

    def change_the_file() -> None:
        if path and old in in_file:
            edit.rename(path, old, new)

    if store and _has_account(store, old):
        store.rename_account(old, new, change_the_file)
    elif old not in in_file:
        raise NotFoundError(f"there is no user {old}")
    elif store and _has_account(store, new):  # the user would get someone else's mail
        raise ConflictError(f"there is an account {new} already")
    else:
        change_the_file()
    say(f"renamed {old} to {new}")


def _has_account(store: Store, name: str) -> bool:
    try:
        store.account(name)
    except NotFoundError:
        return False
    return True


def _delete_mail(account: Account) -> None:
    inbox, *others = account.mailboxes()
    messages = account.usage().messages
    for box in others:
        account.delete_mailbox(box.name)
    inbox.expunge(None)
    for name in account.subscriptions():
        account.unsubscribe(name)
    purged = account.purge(erase=True)
    say(f"deleted {counted(messages, 'message')}, and freed {size_text(max(purged.bytes, 0))}")
    for path in purged.quarantined:
        say(f"kept what no index names in {path}")
    if purged.problems:
        raise StoreError("; ".join(purged.problems))


def _file(context: Context) -> Path:
    if not (path := context.settings.users.file):
        raise SettingsError("there is no users file; set users.file")
    return path


def _store(context: Context, *, read_only: bool = False) -> Store | None:
    """None before the first mail. Without storage.create, no store means a missing volume."""
    try:
        return context.store(read_only=read_only)
    except NotFoundError:
        if context.settings.storage.create:
            return None
        raise


COMMANDS = [users]
