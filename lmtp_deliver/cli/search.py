"""The command that finds messages."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from lmtp_deliver.cli.common import (
    Context,
    complain,
    json_option,
    mailbox_option,
    say,
    user_argument,
)
from lmtp_deliver.cli.criteria import Criteria, criteria_options, words_argument
from lmtp_deliver.cli.listing import print_messages
from store import DamagedError, Mailbox, Message, NotFoundError, UnavailableError


@click.command()
@user_argument
@words_argument
@criteria_options
@mailbox_option
@click.option("--all-mailboxes", is_flag=True, help="Search every mailbox.")
@json_option
@click.pass_obj
def search(
    context: Context, /, user: str, mailbox: str, all_mailboxes: bool, as_json: bool, **given: Any
) -> int:
    """List the messages that meet every criterion.

    TEXT is looked for in the main header fields and in the body. Letter case never matters.

    \b
    Example:
      lmtp-deliver search bob@example.org invoice --from alice --since 30d --attachment .pdf
    """
    account = context.store().account(user)
    criteria = Criteria(given, given["words"])
    errors: list[Exception] = []
    status = 0
    for box in account.mailboxes() if all_mailboxes else [account.mailbox(mailbox)]:
        found = _matches(box, criteria, errors)
        if found and all_mailboxes and not as_json:
            say(f"{box.name}:")
        status |= print_messages(box, found, as_json)
    for error in errors:
        complain(error)
    return 1 if errors else status


def _matches(box: Mailbox, criteria: Criteria, errors: list[Exception]) -> list[Message]:
    found = []
    with _going_on(errors):
        for message in box.messages():
            with _going_on(errors):
                if criteria.are_met_by(message):
                    found.append(message)
    return found


@contextmanager
def _going_on(errors: list[Exception]) -> Iterator[None]:
    """One message or mailbox that cannot be read must not hide the others."""
    try:
        with suppress(NotFoundError):  # expunged or deleted meanwhile
            yield
    except (DamagedError, UnavailableError) as error:
        errors.append(error)


COMMANDS = [search]
