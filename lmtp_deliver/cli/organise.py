"""Commands that flag, copy, move and expunge messages."""

from collections.abc import Callable, Sized
from typing import Any

import click

from lmtp_deliver.cli.common import (
    Context,
    guard_option,
    json_option,
    mailbox_option,
    say,
    say_json,
    user_argument,
)
from lmtp_deliver.text.display import counted
from store import NotFoundError

_SYSTEM_FLAGS = ("answered", "flagged", "deleted", "seen", "draft")


def flag_names(given: tuple[str, ...]) -> list[str]:
    """A shell eats the backslash of an unquoted system flag, so it may be left out."""
    names = (name for each in given for name in each.replace(",", " ").split())
    return [f"\\{name}" if name.lower() in _SYSTEM_FLAGS else name for name in names]


def _on_messages(function: Callable[..., Any]) -> Callable[..., Any]:
    for decorate in (click.pass_obj, json_option, guard_option, mailbox_option):
        function = decorate(function)
    return function


def _require(found: Sized, user: str, mailbox: str, uids: str) -> None:
    if not found and "*" not in uids:
        raise NotFoundError(f"{user} {mailbox} has no message with uid {uids}")


@click.command()
@user_argument
@click.argument("uids")
@click.option("--add", metavar="F", multiple=True, help="A flag such as Seen, or a keyword.")
@click.option("--remove", metavar="F", multiple=True, help="Likewise.")
@_on_messages
def flags(
    context: Context,
    user: str,
    uids: str,
    add: tuple[str, ...],
    remove: tuple[str, ...],
    mailbox: str,
    uidvalidity: int | None,
    as_json: bool,
) -> None:
    """Change flags and keywords in one step, and print them.

    \b
    Example:
      lmtp-deliver flags bob@example.org 1:5,9 --add '\\Seen' --remove Urgent
    """
    box = context.mailbox(user, mailbox, uidvalidity)
    if add or remove:
        box.update_flags(uids, flag_names(add), flag_names(remove))
    messages = list(box.messages(uids))
    _require(messages, user, mailbox, uids)
    for message in messages:
        if as_json:
            say_json({"uid": message.uid, "flags": sorted(message.flags), "modseq": message.modseq})
        else:
            say(" ".join((str(message.uid), *sorted(message.flags))))


def _transfer(verb: str, past: str, summary: str) -> click.Command:
    example = f"\b\nExample:\n  lmtp-deliver {verb} bob@example.org 1:5 Archive/2026"

    @click.command(verb, help=f"{summary}\n\n{example}")
    @user_argument
    @click.argument("uids")
    @click.argument("dest")
    @_on_messages
    def command(
        context: Context,
        user: str,
        uids: str,
        dest: str,
        mailbox: str,
        uidvalidity: int | None,
        as_json: bool,
    ) -> None:
        source = context.mailbox(user, mailbox, uidvalidity)
        destination = context.mailbox(user, dest)
        new_uids = getattr(source, verb)(uids, destination)
        _require(new_uids, user, mailbox, uids)
        for uid, new_uid in new_uids.items() if as_json else ():
            say_json({"uid": uid, "new_uid": new_uid, "uidvalidity": destination.uidvalidity})
        if not as_json:
            say(f"{past} {counted(len(new_uids), 'message')} to {destination.name}")

    return command


@click.command()
@user_argument
@click.argument("uids")
@_on_messages
def expunge(
    context: Context, user: str, uids: str, mailbox: str, uidvalidity: int | None, as_json: bool
) -> None:
    """Remove messages. Until a purge has freed their space, undelete brings them back.

    \b
    Example:
      lmtp-deliver expunge bob@example.org '1:*' --mailbox Trash
    """
    gone = context.mailbox(user, mailbox, uidvalidity).expunge(uids)
    for uid in gone if as_json else ():
        say_json({"uid": uid})
    if not as_json:
        say(f"expunged {counted(len(gone), 'message')}")


COMMANDS = [
    flags,
    _transfer("copy", "copied", "Copy messages, with their flags, to the mailbox DEST."),
    _transfer("move", "moved", "Move messages, with their flags, to the mailbox DEST."),
    expunge,
]
