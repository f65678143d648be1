"""The command that brings expunged mail back, and the choice of mail that `restore` shares."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import click

from lmtp_deliver.cli.common import Context, conclude, json_option, say, say_json, user_argument
from lmtp_deliver.cli.criteria import Criteria, criteria_options, words_argument
from lmtp_deliver.cli.listing import RecoverablePrinter
from lmtp_deliver.cli.parameters import MOMENT
from lmtp_deliver.text.display import counted
from store import DamagedError, RecoverableMessage, UnavailableError, mailbox_name

deleted_since_option = click.option(
    "--deleted-since", type=MOMENT, help="Expunged then or later, such as 2d."
)
dry_run_option = click.option("--dry-run", is_flag=True, help="Only list what would come back.")


@dataclass
class Choice:
    """Decides about each message that could come back. In a dry run it prints those chosen."""

    criteria: Criteria
    deleted_since: datetime | None
    printer: RecoverablePrinter | None
    mailbox: str | None = None
    problems: list[str] = field(default_factory=list)

    def __call__(self, message: RecoverableMessage) -> bool:
        if self.mailbox not in (None, message.mailbox):
            return False
        if self.deleted_since and message.deleted and message.deleted < self.deleted_since:
            return False
        try:
            is_chosen = self.criteria.are_met_by(message)
        except (DamagedError, UnavailableError) as error:  # it must not hide the others
            self.problems.append(str(error))
            return False
        if is_chosen and self.printer:
            self.printer(message)
        return is_chosen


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
    **given: Any,
) -> int:
    """Bring expunged mail back to the mailbox that it left.

    That works until purge has removed it: see storage.keep_deleted. A deleted mailbox is made
    again. Each message keeps its GUID, dates and flags except \\Deleted, and gets a new UID.

    \b
    Examples:
      lmtp-deliver undelete bob@example.org --dry-run
      lmtp-deliver undelete bob@example.org --deleted-since 2d --from alice
    """
    criteria = Criteria(given, words)
    if not (criteria or mailbox or deleted_since or everything or dry_run):
        raise click.UsageError(
            "Say what to bring back: give criteria or --all. --dry-run lists it.",
            click.get_current_context(),
        )
    printer = RecoverablePrinter(as_json) if dry_run else None
    choice = Choice(criteria, deleted_since, printer, mailbox and mailbox_name(mailbox))
    account = context.store(read_only=dry_run).account(user)
    done = account.undelete(choice, dry_run=dry_run)
    if not as_json:
        verb = "would bring" if dry_run else "brought"
        say(f"{verb} back {counted(done.copied, 'message')}")
    elif not dry_run:
        say_json({"undeleted": done.copied})
    return conclude(choice.problems + done.problems)


COMMANDS = [undelete]
