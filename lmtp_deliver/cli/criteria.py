"""The options that choose messages, for `search`, `undelete` and `restore` alike."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from lmtp_deliver.cli.organise import flag_names
from lmtp_deliver.cli.parameters import MOMENT, SIZE
from lmtp_deliver.search import match
from store import Message

F = TypeVar("F", bound=Callable[..., Any])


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
    "from": lambda message, text: match.has_header(message, "from", text),
    "to": lambda message, text: match.has_header(message, "to", text),
    "cc": lambda message, text: match.has_header(message, "cc", text),
    "subject": lambda message, text: match.has_header(message, "subject", text),
    "header": lambda message, pair: match.has_header(message, *pair),
    "sent_since": lambda message, moment: match.sent(message) >= moment,
    "sent_before": lambda message, moment: match.sent(message) < moment,
    "attachment": match.has_attachment,
}


def _criterion(name: str, help: str, **details: Any) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, help=help, **details)


_OPTIONS = (
    _criterion("--text", "In the main header fields, or in the body."),
    _criterion("--from", "In the From field."),
    _criterion("--to", "In the To field."),
    _criterion("--cc", "In the Cc field."),
    _criterion("--subject", "In the Subject field."),
    _criterion("--header", "In any field.", metavar="NAME=TEXT", callback=_header),
    _criterion("--attachment", "In an attachment's file name.", metavar="NAME"),
    _criterion("--since", "Received then or later.", type=MOMENT),
    _criterion("--before", "Received earlier.", type=MOMENT),
    _criterion("--sent-since", "Dated then or later.", type=MOMENT),
    _criterion("--sent-before", "Dated earlier.", type=MOMENT),
    _criterion("--flag", "Has this flag or keyword.", metavar="F"),
    _criterion("--no-flag", "Lacks it.", metavar="F"),
    _criterion("--larger", "Larger than this.", type=SIZE),
    _criterion("--smaller", "Smaller than this.", type=SIZE),
)
words_argument = click.argument("words", metavar="[TEXT]...", nargs=-1)


def criteria_options(function: F) -> F:
    """Add the options to a command, which passes their values on to Criteria."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


class Criteria:
    """All that was asked of a message. It is false if nothing was."""

    def __init__(self, given: dict[str, Any], words: tuple[str, ...] = ()) -> None:
        self._tests = [(test, value) for name, test in _TESTS.items() for value in given[name]]
        if texts := [*words, *given["text"]]:
            self._tests.append((match.has_text, texts))

    def __bool__(self) -> bool:
        return bool(self._tests)

    def are_met_by(self, message: Message) -> bool:
        return all(test(message, value) for test, value in self._tests)
