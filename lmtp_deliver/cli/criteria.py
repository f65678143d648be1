"""The options that choose messages, for `search`, `undelete` and `restore` alike."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import click

from lmtp_deliver.cli.parameters import MOMENT, SIZE, parse_flags
from lmtp_deliver.search import match
from store import Message

F = TypeVar("F", bound=Callable[..., Any])

# NAME=TEXT, NAME:TEXT or NAME alone. A name is printable ASCII without ":" and "=".
_HEADER_CRITERION = re.compile(r"(?P<name>[!-9;<>-~]+)\s*(?:[:=]\s*(?P<text>.*))?")


class _HeaderCriterion(NamedTuple):
    name: str
    text: str


def _parse_header_options(
    _context: click.Context, _parameter: click.Parameter, values: tuple[str, ...]
) -> list[_HeaderCriterion]:
    criteria = []
    for value in values:
        parsed = _HEADER_CRITERION.fullmatch(value)
        if not parsed:
            raise click.BadParameter("write it as NAME=TEXT, or NAME alone.")
        criteria.append(_HeaderCriterion(parsed["name"], parsed["text"] or ""))
    return criteria


def _has_flags(message: Message, value: str) -> bool:
    wanted = {flag.lower() for flag in parse_flags([value])}
    return wanted.issubset(map(str.lower, message.flags))


# The test for each option, by its parameter name. They run in this order, the cheapest first: the
# index answers those on flags, size and time received, and the cache answers most of the rest.
_TESTS: dict[str, Callable[[Message, Any], bool]] = {
    "flag": _has_flags,
    "no_flag": lambda message, value: not _has_flags(message, value),
    "larger": lambda message, size: message.size > size,
    "smaller": lambda message, size: message.size < size,
    "since": lambda message, moment: message.received >= moment,
    "before": lambda message, moment: message.received < moment,
    "from": lambda message, text: match.has_header(message, "from", text),
    "to": lambda message, text: match.has_header(message, "to", text),
    "cc": lambda message, text: match.has_header(message, "cc", text),
    "subject": lambda message, text: match.has_header(message, "subject", text),
    "header": lambda message, field: match.has_header(message, field.name, field.text),
    "sent_since": lambda message, moment: match.sent_date(message) >= moment,
    "sent_before": lambda message, moment: match.sent_date(message) < moment,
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
    _criterion("--header", "In any field.", metavar="NAME=TEXT", callback=_parse_header_options),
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
    """Add the options to a command, which collects them with `**` and passes them to Criteria."""
    for option in reversed(_OPTIONS):  # Decorators apply from the bottom up.
        function = option(function)
    return function


class Criteria:
    """The tests that a message must pass. An instance is false if there are none.

    `options` holds the values of criteria_options, and `words` the TEXT arguments.
    """

    def __init__(self, options: dict[str, Any], words: Sequence[str] = ()) -> None:
        self._tests = [(test, value) for name, test in _TESTS.items() for value in options[name]]
        # The texts make one test, the last, so that a body is read at most once.
        texts = list(words) + list(options["text"])
        if texts:
            self._tests.append((match.has_text, texts))

    def __bool__(self) -> bool:
        return bool(self._tests)

    def are_met_by(self, message: Message) -> bool:
        """Return whether the message passes every test. The store's errors are let through."""
        return all(test(message, value) for test, value in self._tests)
