"""Commands that free space and rearrange stored mail. All are safe beside a running server."""

from dataclasses import asdict
from datetime import datetime
from typing import Literal

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import print_json, print_line, report_problems
from lmtp_deliver.cli.parameters import MOMENT, json_option, user_argument
from lmtp_deliver.cli.recording import recorded
from lmtp_deliver.text.display import format_count, format_size


@click.command()
@click.argument("user", required=False)
@click.option("--dry-run", is_flag=True, help="Only say what would be freed.")
@click.option("--compact", is_flag=True, help="Also compress m.* files harder. Slow.")
@click.option("--erase", is_flag=True, help="Keep no expunged mail, whatever storage.keep_deleted.")
@json_option
@click.pass_obj
@recorded("purge")
def purge(
    context: Context, user: str | None, dry_run: bool, compact: bool, erase: bool, as_json: bool
) -> int:
    """Free the space of expunged mail.

    Mail is purged once it was expunged more than storage.keep_deleted ago. With no USER, this is
    done for everyone, and unreferenced attachments and temporary files are collected too.

    \b
    Example:
      lmtp-deliver purge --dry-run
    """
    store = context.store(read_only=dry_run)
    scope = store if user is None else store.account(user)
    purged = scope.purge(dry_run=dry_run, compact=compact, erase=erase)
    if as_json:
        print_json(asdict(purged))
        return report_problems(purged.problems)

    verb = "would free" if dry_run else "freed"
    size = format_size(max(purged.bytes, 0))
    messages = format_count(purged.messages, "message")
    attachments = format_count(purged.attachments, "attachment")
    print_line(f"{verb} {size}: {messages}, {attachments}")
    for path in purged.quarantined:
        print_line(f"kept what no index names in {path}")
    return report_problems(purged.problems, purged.notices)


@click.command()
@user_argument
@click.option("--before", required=True, type=MOMENT, help="Mail received by then, such as 90d.")
@click.option("--reverse", is_flag=True, help="Bring such mail back from the alt root.")
@click.pass_obj
def altmove(context: Context, user: str, before: datetime, reverse: bool) -> None:
    """Move old mail to storage.alt_root. Readers notice nothing.

    \b
    Example:
      lmtp-deliver altmove bob@example.org --before 90d
    """
    # create=True adds an alt root that is new in the settings, but it would also create a whole
    # store. So first make sure that the store and the account exist.
    context.store().account(user)
    account = context.store(create=True).account(user)
    moved = account.altmove(before, reverse=reverse)
    direction = "from" if reverse else "to"
    print_line(f"moved {format_count(moved, 'message')} {direction} the alt root")


@click.command()
@user_argument
@click.option("--format", required=True, type=click.Choice(["mdbox", "sdbox"]))
@click.pass_obj
def convert(context: Context, user: str, format: Literal["mdbox", "sdbox"]) -> None:
    """Rewrite a user's mail in one format. New mail still follows storage.format.

    \b
    Example:
      lmtp-deliver convert bob@example.org --format sdbox
    """
    converted = context.store().account(user).convert(format)
    print_line(f"converted {format_count(converted, 'message')} to {format}")
