"""Commands that free space and rearrange stored mail. All are safe beside a running server."""

from dataclasses import asdict
from datetime import datetime
from typing import Literal

import click

from lmtp_deliver.cli.common import Context, complain, json_option, say, say_json, user_argument
from lmtp_deliver.cli.parameters import MOMENT
from lmtp_deliver.cli.recording import recorded
from lmtp_deliver.text.display import counted, size_text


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
    """Free the space of mail that was expunged more than storage.keep_deleted ago.

    With no USER, for everyone; that also collects unreferenced attachments and temporary files.

    \b
    Example:
      lmtp-deliver purge --dry-run
    """
    store = context.store(read_only=dry_run)
    purged = (store if user is None else store.account(user)).purge(
        dry_run=dry_run, compact=compact, erase=erase
    )
    if as_json:
        say_json(asdict(purged))
    else:
        what = f"{counted(purged.messages, 'message')}, {counted(purged.attachments, 'attachment')}"
        say(f"{'would free' if dry_run else 'freed'} {size_text(max(purged.bytes, 0))}: {what}")
        for path in purged.quarantined:
            say(f"kept what no index names in {path}")
        for notice in purged.notices:
            say(f"notice: {notice}")
    for problem in purged.problems:
        complain(problem)
    return 1 if purged.problems else 0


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
    context.store().account(user)  # only a store that is there may have a new alt root added
    moved = context.store(create=True).account(user).altmove(before, reverse=reverse)
    say(f"moved {counted(moved, 'message')} {'from' if reverse else 'to'} the alt root")


@click.command()
@user_argument
@click.option("--format", "kind", required=True, type=click.Choice(["mdbox", "sdbox"]))
@click.pass_obj
def convert(context: Context, user: str, kind: Literal["mdbox", "sdbox"]) -> None:
    """Rewrite a user's mail in one format. New mail still follows storage.format.

    \b
    Example:
      lmtp-deliver convert bob@example.org --format sdbox
    """
    say(f"converted {counted(context.store().account(user).convert(kind), 'message')} to {kind}")


COMMANDS = [purge, altmove, convert]
