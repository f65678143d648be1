"""The command that finds messages."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from lmtp_deliver import matching
from lmtp_deliver.cli.common import (
    Context,
    complain,
    json_option,
    mailbox_option,
    say,
    user_argument,
)
from lmtp_deliver.cli.listing import print_messages
from lmtp_deliver.cli.organise import flag_names
from lmtp_deliver.cli.parameters import MOMENT, SIZE
from store import DamagedError, Mailbox, Message, NotFoundError, UnavailableError


def _has_flag(message: Message, name: str) -> bool:
    return {flag.lower() for flag in flag_names((name,))} <= set(map(str.lower, message.flags))


def _header(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[tuple[str, ...]]:
    found = [re.fullmatch(r"([!-9;<>-~]+)\s*(?:[:=]\s*(.*))?", each) for each in given]
    if not all(found):
        raise click.BadParameter("write it as NAME=TEXT, or NAME alone.")
    return [each.groups("") for each in found if each]


# The cheapest come first: the index answers some, the cache most of the rest.
_TESTS: dict[str, Callable[[Message, Any], bool]] = {
    "flag": _has_flag,
    "no_flag": lambda message, name: not _has_flag(message, name),
    "larger": lambda message, size: message.size > size,
    "smaller": lambda message, size: message.size < size,
    "since": lambda message, moment: message.received >= moment,
    "before": lambda message, moment: message.received < moment,
    "from": lambda message, text: matching.has_header(message, "from", text),
    "to": lambda message, text: matching.has_header(message, "to", text),
    "cc": lambda message, text: matching.has_header(message, "cc", text),
    "subject": lambda message, text: matching.has_header(message, "subject", text),
    "header": lambda message, pair: matching.has_header(message, *pair),
    "sent_since": lambda message, moment: matching.sent(message) >= moment,
    "sent_before": lambda message, moment: matching.sent(message) < moment,
    "attachment": matching.has_attachment,
}


def _criterion(name: str, help: str, **details: Any) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, help=help, **details)


@click.command()
@user_argument
@click.argument("words", metavar="[TEXT]...", nargs=-1)
@_criterion("--text", "The same as TEXT.")
@_criterion("--from", "In the From field.")
@_criterion("--to", "In the To field.")
@_criterion("--cc", "In the Cc field.")
@_criterion("--subject", "In the Subject field.")
@_criterion("--header", "In any field.", metavar="NAME=TEXT", callback=_header)
@_criterion("--attachment", "In an attachment's file name.", metavar="NAME")
@_criterion("--since", "Received then or later.", type=MOMENT)
@_criterion("--before", "Received earlier.", type=MOMENT)
@_criterion("--sent-since", "Dated then or later.", type=MOMENT)
@_criterion("--sent-before", "Dated earlier.", type=MOMENT)
@_criterion("--flag", "Has this flag or keyword.", metavar="F")
@_criterion("--no-flag", "Lacks it.", metavar="F")
@_criterion("--larger", "Larger than this.", type=SIZE)
@_criterion("--smaller", "Smaller than this.", type=SIZE)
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
    errors: list[Exception] = []
    status = 0
    for box in account.mailboxes() if all_mailboxes else [account.mailbox(mailbox)]:
        found = _matches(box, given, errors)
        if found and all_mailboxes and not as_json:
            say(f"{box.name}:")
        status |= print_messages(box, found, as_json)
    for error in errors:
        complain(error)
    return 1 if errors else status


def _matches(box: Mailbox, given: dict[str, Any], errors: list[Exception]) -> list[Message]:
    tests = [(test, value) for name, test in _TESTS.items() for value in given[name]]
    tests.append((matching.has_text, [*given["words"], *given["text"]]))
    found = []
    with _going_on(errors):
        for message in box.messages():
            with _going_on(errors):
                if all(test(message, value) for test, value in tests):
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
