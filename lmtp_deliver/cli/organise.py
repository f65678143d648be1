"""Commands that flag, copy, move and expunge messages."""

from collections.abc import Mapping, Sized

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import print_json, print_line
from lmtp_deliver.cli.parameters import (
    json_option,
    mailbox_option,
    parse_flags,
    uidvalidity_option,
    user_argument,
)
from lmtp_deliver.text.display import format_count
from store import Mailbox, NotFoundError


def _require_a_match(found: Sized, user: str, mailbox: str, uids: str) -> None:
    """Raise if the UID set matched no message, unless it has a "*", which may match none."""
    if not found and "*" not in uids:
        raise NotFoundError(f"{user} {mailbox} has no message with uid {uids}")


@click.command()
@user_argument
@click.argument("uids")
@click.option("--add", metavar="F", multiple=True, help="A flag such as Seen, or a keyword.")
@click.option("--remove", metavar="F", multiple=True, help="Likewise.")
@mailbox_option
@uidvalidity_option
@json_option
@click.pass_obj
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
        box.update_flags(uids, parse_flags(add), parse_flags(remove))
    messages = list(box.messages(uids))
    _require_a_match(messages, user, mailbox, uids)
    for message in messages:
        if as_json:
            print_json(
                {"uid": message.uid, "flags": sorted(message.flags), "modseq": message.modseq}
            )
        else:
            words = sorted(message.flags)
            words.insert(0, str(message.uid))
            print_line(" ".join(words))


@click.command()
@user_argument
@click.argument("uids")
@click.argument("dest")
@mailbox_option
@uidvalidity_option
@json_option
@click.pass_obj
def copy(
    context: Context,
    user: str,
    uids: str,
    dest: str,
    mailbox: str,
    uidvalidity: int | None,
    as_json: bool,
) -> None:
    """Copy messages, with their flags, to the mailbox DEST.

    \b
    Example:
      lmtp-deliver copy bob@example.org 1:5 Archive/2026
    """
    source = context.mailbox(user, mailbox, uidvalidity)
    destination = context.mailbox(user, dest)
    new_uids = source.copy(uids, destination)
    _require_a_match(new_uids, user, mailbox, uids)
    _print_new_uids("copied", new_uids, destination, as_json)


@click.command()
@user_argument
@click.argument("uids")
@click.argument("dest")
@mailbox_option
@uidvalidity_option
@json_option
@click.pass_obj
def move(
    context: Context,
    user: str,
    uids: str,
    dest: str,
    mailbox: str,
    uidvalidity: int | None,
    as_json: bool,
) -> None:
    """Move messages, with their flags, to the mailbox DEST.

    \b
    Example:
      lmtp-deliver move bob@example.org 1:5 Archive/2026
    """
    source = context.mailbox(user, mailbox, uidvalidity)
    destination = context.mailbox(user, dest)
    new_uids = source.move(uids, destination)
    _require_a_match(new_uids, user, mailbox, uids)
    _print_new_uids("moved", new_uids, destination, as_json)


def _print_new_uids(
    verb: str, new_uids: Mapping[int, int], destination: Mailbox, as_json: bool
) -> None:
    if as_json:
        for uid, new_uid in new_uids.items():
            print_json({"uid": uid, "new_uid": new_uid, "uidvalidity": destination.uidvalidity})
    else:
        print_line(f"{verb} {format_count(len(new_uids), 'message')} to {destination.name}")


@click.command()
@user_argument
@click.argument("uids")
@mailbox_option
@uidvalidity_option
@json_option
@click.pass_obj
def expunge(
    context: Context, user: str, uids: str, mailbox: str, uidvalidity: int | None, as_json: bool
) -> None:
    """Remove messages. Until a purge has freed their space, undelete brings them back.

    \b
    Example:
      lmtp-deliver expunge bob@example.org '1:*' --mailbox Trash
    """
    expunged = context.mailbox(user, mailbox, uidvalidity).expunge(uids)
    if as_json:
        for uid in expunged:
            print_json({"uid": uid})
    else:
        print_line(f"expunged {format_count(len(expunged), 'message')}")
