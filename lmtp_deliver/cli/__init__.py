"""The lmtp-deliver command: parse the arguments, call the layers below, and print the result.

To add a command, write it in one of the modules here, and put it in SECTIONS below. Its docstring
is its --help text, and the first sentence is its summary in the list of commands. A command returns
its exit status, or None for 0. It may also just raise: main() prints any error as one line, and
exits with status 1.

An MTA may start `deliver` for every message. So a module is imported only when one of its commands
runs, or for --help. What is slow to import, such as the server, is imported where it is used.

These modules hold no commands, but serve them:

context      The settings and the open store.
parameters   Shared arguments and options.
criteria     The search options.
recoverable  Which messages `undelete` and `restore` bring back.
groups       The list of commands in --help.
password_input
             A password, from a prompt or from standard input.
output       Lines, JSON, errors and progress bars.
listing      Lists of messages.
table        Their layout, for a pipe or a terminal.
recording    The outcome of upkeep commands, for the metrics.
"""

import gc
import os
import sys
from pathlib import Path
from typing import NoReturn, TextIO

import click

from lmtp_deliver import errors
from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.groups import CommandGroup
from lmtp_deliver.cli.output import print_error

# Every command, under its heading in --help, with its module here and its name in that. A command
# exists only once it is listed here.
SECTIONS = {
    "Run the service": {
        "init": "service.init",
        "serve": "service.serve",
        "deliver": "deliver.deliver",
        "config": "service.config",
    },
    "Read mail": {
        "list": "read.list_",
        "search": "search.search",
        "show": "read.show",
        "fetch": "fetch.fetch",
        "dkim": "read.dkim_",
    },
    "Organise mail": {
        "flags": "organise.flags",
        "copy": "organise.copy",
        "move": "organise.move",
        "expunge": "organise.expunge",
        "mailbox": "mailboxes.mailbox",
        "sieve": "sieve.sieve",
    },
    "Manage users": {"user": "users.users", "who": "who.who"},
    "Move mail in and out": {"import": "importing.command.import_", "export": "export.export"},
    "Look after the store": {
        "stats": "stats.stats",
        "nightly": "jobs.nightly",
        "weekly": "jobs.weekly",
        "backup": "backup.backup",
        "check": "recovery.check",
        "purge": "upkeep.purge",
        "index": "index.build_index",
        "altmove": "upkeep.altmove",
        "convert": "upkeep.convert",
        "attachments": "attachments.attachments",
    },
    "Get mail back": {
        "undelete": "undelete.undelete",
        "restore": "backup.restore",
        "rebuild": "recovery.rebuild",
        "give-up": "recovery.give_up",
    },
}

_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it


@click.group(
    cls=CommandGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "-c",
    "--config",
    metavar="FILE",
    envvar="LMTP_DELIVER_CONFIG",
    type=click.Path(path_type=Path, readable=False),
    help="The settings, as TOML. Also LMTP_DELIVER_CONFIG.",
)
@click.option("-o", "overrides", metavar="SECTION.KEY=VALUE", multiple=True, help="One setting.")
@click.version_option(package_name="lmtp-deliver", message="%(package)s %(version)s")
@click.pass_context
def cli(context: click.Context, config: Path | None, overrides: tuple[str, ...]) -> None:
    """An LMTP delivery agent over a mail store that keeps each attachment once.

    \b
    Examples:
      lmtp-deliver -o storage.root=/var/mail/store serve
      lmtp-deliver list bob@example.org
      lmtp-deliver fetch bob@example.org 1 > message.eml
    """
    context.obj = context.with_resource(Context(config, overrides))


for heading, commands in SECTIONS.items():
    cli.add_section(heading, commands)


def main() -> NoReturn:
    """Run the command line and exit. An error is printed as one line, never as a traceback."""
    try:
        status = cli.main(prog_name="lmtp-deliver", standalone_mode=False)
        if sys.stdout:  # sys.stdout is None if the caller has closed it.
            sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = os.EX_USAGE
    except click.UsageError as error:
        name = error.ctx.command_path if error.ctx else "lmtp-deliver"
        one_line = " ".join(error.format_message().split())
        print_error(f"{one_line} See '{name} --help'.")
        status = os.EX_USAGE
    except click.Abort:
        status = _EXIT_INTERRUPTED
    except Exception as error:
        if not isinstance(error, BrokenPipeError):
            print_error(errors.describe(error))
        status = 1
    for stream in (sys.stdout, sys.stderr):
        if stream:
            _flush_quietly(stream)
    gc.freeze()  # All is closed by now. Collecting the rest would take a tenth of a short run.
    sys.exit(status)


def _flush_quietly(stream: TextIO) -> None:
    """Flush a stream, or else discard what it holds.

    If the data stayed, Python would try again on exit, fail, and change the exit status to 120.
    An MTA bounces mail for that status.
    """
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
