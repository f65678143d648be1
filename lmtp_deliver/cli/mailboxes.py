"""The commands that manage an account's mailboxes."""

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.groups import CommandGroup
from lmtp_deliver.cli.output import print_json, print_line
from lmtp_deliver.cli.parameters import json_option, user_argument
from lmtp_deliver.text.display import format_size
from store import Mailbox

name_argument = click.argument("name")


@click.group(cls=CommandGroup)
def mailbox() -> None:
    """List, create, rename, delete and subscribe to mailboxes.

    \b
    Examples:
      lmtp-deliver mailbox create bob@example.org Archive/2026
      lmtp-deliver mailbox status bob@example.org --json
    """


@mailbox.command("list")
@user_argument
@click.option("--subscribed", is_flag=True, help="The subscriptions, even to mailboxes now gone.")
@json_option
@click.pass_obj
def list_(context: Context, user: str, subscribed: bool, as_json: bool) -> None:
    """Print the names of the mailboxes."""
    account = context.store(read_only=True).account(user)
    subscriptions = account.subscriptions()
    existing = {box.name: _identity(box) for box in account.mailboxes()}
    names = subscriptions if subscribed else existing
    for name in names:
        if as_json:
            # A subscription can outlive its mailbox, and then has only a name.
            identity = existing.get(name, {"name": name})
            print_json(identity | {"subscribed": name in subscriptions})
        else:
            print_line(name)


def _identity(box: Mailbox) -> dict[str, object]:
    """Return the JSON fields that say which mailbox this is."""
    return {"name": box.name, "guid": box.guid, "uidvalidity": box.uidvalidity}


@mailbox.command()
@user_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--mailbox", "more_names", metavar="M", multiple=True, help="The same as NAME.")
@json_option
@click.pass_obj
def status(
    context: Context, user: str, names: tuple[str, ...], more_names: tuple[str, ...], as_json: bool
) -> None:
    """Print the counts of the named mailboxes, or of all."""
    account = context.store(read_only=True).account(user)
    named = [account.mailbox(name) for name in names + more_names]
    for box in named or account.mailboxes():
        fields = box.status()._asdict()
        if as_json:
            print_json(_identity(box) | fields)
        else:
            fields["size"] = format_size(fields["size"]).replace(" ", "")
            counts = " ".join(f"{key}={value}" for key, value in fields.items())
            print_line(f"{box.name}: {counts}")


@mailbox.command()
@user_argument
@name_argument
@click.pass_obj
def create(context: Context, user: str, name: str) -> None:
    """Create a mailbox, and any parents that it lacks."""
    context.account_for_new_mail(user).create_mailbox(name)


@mailbox.command()
@user_argument
@click.argument("old")
@click.argument("new")
@click.pass_obj
def rename(context: Context, user: str, old: str, new: str) -> None:
    """Rename a mailbox and its children. Renaming INBOX moves its messages."""
    context.store().account(user).rename_mailbox(old, new)


@mailbox.command()
@user_argument
@name_argument
@click.pass_obj
def delete(context: Context, user: str, name: str) -> None:
    """Delete a mailbox and expunge its messages. Its children stay."""
    context.store().account(user).delete_mailbox(name)


@mailbox.command()
@user_argument
@name_argument
@click.pass_obj
def subscribe(context: Context, user: str, name: str) -> None:
    """Have mail clients show a mailbox."""
    context.store().account(user).subscribe(name)


@mailbox.command()
@user_argument
@name_argument
@click.pass_obj
def unsubscribe(context: Context, user: str, name: str) -> None:
    """Take back a subscription."""
    context.store().account(user).unsubscribe(name)
