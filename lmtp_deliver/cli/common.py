"""What the commands share: settings, the store, their usual arguments, and ways to print."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import click

from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.runtime import logs
from lmtp_deliver.settings import Settings, load
from lmtp_deliver.text.display import printable
from store import Account, ConflictError, Mailbox, Store

T = TypeVar("T")


class Context(ExitStack):
    def __init__(self, file: Path | None, overrides: Iterable[str]) -> None:
        super().__init__()
        self.file = file
        self.overrides = overrides

    def read_settings(self) -> Settings:
        return load(self.file, os.environ, self.overrides)

    @cached_property
    def settings(self) -> Settings:
        logs.configure((loaded := self.read_settings()).log)
        return loaded

    def store(self, *, create: bool = False, read_only: bool = False) -> Store:
        return self.enter_context(open_store(self.settings, create=create, read_only=read_only))

    def account_for_new_mail(self, user: str) -> Account:
        return self.store(create=self.settings.storage.create).account(user, create=True)

    def mailbox(
        self, user: str, name: str, uidvalidity: int | None = None, *, read_only: bool = False
    ) -> Mailbox:
        mailbox = self.store(read_only=read_only).account(user).mailbox(name)
        if uidvalidity not in (None, mailbox.uidvalidity):
            raise ConflictError(
                f"{user} {name} has UIDVALIDITY {mailbox.uidvalidity}, not {uidvalidity}; "
                "list it again, since its UIDs have changed"
            )
        return mailbox


user_argument = click.argument("user")
uid_argument = click.argument("uid", type=click.IntRange(1))
mailbox_option = click.option(
    "--mailbox", metavar="M", default="INBOX", help="The mailbox, with / between levels."
)
guard_option = click.option(
    "--uidvalidity", metavar="V", type=int, help="Fail unless the mailbox has this UIDVALIDITY."
)
json_option = click.option("--json", "as_json", is_flag=True, help="One JSON object per line.")


def say(line: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(printable(line, keep="\t").encode(encoding, "replace").decode(encoding) + "\n")


def say_json(fields: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(fields) + "\n")


def complain(problem: object) -> None:
    with suppress(OSError):  # the exit status must still get out
        click.echo(f"lmtp-deliver: {printable(str(problem))}", err=True)


def conclude(problems: Sequence[str], notices: Sequence[str] = ()) -> int:
    """Print what is left to say, and return the exit status."""
    for notice in notices:
        say(f"notice: {notice}")
    for problem in problems:
        complain(problem)
    return 1 if problems else 0


def timestamp(moment: datetime) -> str:
    return moment.isoformat().replace("+00:00", "Z")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int | None], None] | None]:
    """On a terminal, a function that takes how much is done, and of how much."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(label)), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    with progress_bar(label) as update:
        for done, item in enumerate(items):
            if update:
                update(done, total)
            yield item
