"""Sizes, ages and dates on the command line."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import click

from lmtp_deliver.settings.values import parse_duration, parse_size


class _Parsed(click.ParamType[object]):
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value)
        except (ValueError, OverflowError) as error:
            self.fail(f"{error}.", param, ctx)


def _moment(text: str) -> datetime:
    """A date or time, in UTC unless it says otherwise, or an age that is counted back from now."""
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    try:
        return datetime.now(UTC) - timedelta(seconds=parse_duration(text))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{text!r} is neither an age such as 30d nor a date such as 2026-01-31"
        ) from None


SIZE = _Parsed("size", parse_size)
MOMENT = _Parsed("age|date", _moment)
