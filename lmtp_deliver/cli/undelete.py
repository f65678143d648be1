"""The command that brings expunged mail back."""

from datetime import datetime
from typing import Any

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.criteria import Criteria, criteria_options, words_argument
from lmtp_deliver.cli.listing import RecoverablePrinter
from lmtp_deliver.cli.output import print_json, print_line, report_problems
from lmtp_deliver.cli.parameters import json_option, user_argument
from lmtp_deliver.cli.recoverable import Selector, deleted_since_option, dry_run_option
from lmtp_deliver.text.display import format_count
from store import mailbox_name


@click.command()
@user_argument
@words_argument
@criteria_options
@click.option("--mailbox", metavar="M", help="Only what was expunged from this mailbox.")
@deleted_since_option
@click.option("--all", "everything", is_flag=True, help="All that can be brought back.")
@dry_run_option
@json_option
@click.pass_obj
def undelete(
    context: Context,
    /,
    user: str,
    words: tuple[str, ...],
    mailbox: str | None,
    deleted_since: datetime | None,
    everything: bool,
    dry_run: bool,
    as_json: bool,
    **criteria_values: Any,
) -> int:
    """Bring expunged mail back to the mailbox that it left.

    That works until purge has removed it: see storage.keep_deleted. A deleted mailbox is made
    again. Each message keeps its GUID, dates and flags except \\Deleted, and gets a new UID.

    \b
    Examples:
      lmtp-deliver undelete bob@example.org --dry-run
      lmtp-deliver undelete bob@example.org --deleted-since 2d --from alice
    """
    criteria = Criteria(criteria_values, words)
    if not (criteria or mailbox or deleted_since or everything or dry_run):
        raise click.UsageError(
            "Say what to bring back: give criteria or --all. --dry-run lists it.",
            click.get_current_context(),
        )
    printer = RecoverablePrinter(as_json) if dry_run else None
    if mailbox:
        mailbox = mailbox_name(mailbox)
    selector = Selector(criteria, deleted_since, printer, mailbox)
    account = context.store(read_only=dry_run).account(user)
    result = account.undelete(selector, dry_run=dry_run)
    if not as_json:
        verb = "would bring" if dry_run else "brought"
        print_line(f"{verb} back {format_count(result.copied, 'message')}")
    elif not dry_run:
        print_json({"undeleted": result.copied})
    return report_problems(selector.problems + result.problems)
