"""The lmtp-deliver command. Each module holds one group of commands."""

import os
import sys
from pathlib import Path
from typing import NoReturn, TextIO

import click

from lmtp_deliver import errors
from lmtp_deliver.cli import (
    attachments,
    backup,
    deliver,
    jobs,
    mailboxes,
    organise,
    read,
    recovery,
    search,
    service,
    stats,
    transfer,
    undelete,
    upkeep,
    users,
)
from lmtp_deliver.cli.common import Context, complain


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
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


for module in (
    service,
    deliver,
    read,
    search,
    organise,
    mailboxes,
    upkeep,
    recovery,
    undelete,
    backup,
    jobs,
    attachments,
    stats,
    transfer,
    users,
):
    for command in module.COMMANDS:
        cli.add_command(command)


def main() -> NoReturn:
    try:
        status = cli.main(prog_name="lmtp-deliver", standalone_mode=False)
        if sys.stdout:  # None if the caller has closed it
            sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = os.EX_USAGE
    except click.UsageError as error:
        name = error.ctx.command_path if error.ctx else "lmtp-deliver"
        complain(f"{' '.join(error.format_message().split())} See '{name} --help'.")
        status = os.EX_USAGE
    except click.Abort:
        status = 130
    except Exception as error:
        if not isinstance(error, BrokenPipeError):
            complain(errors.describe(error))
        status = 1
    for stream in filter(None, (sys.stdout, sys.stderr)):
        _flush_quietly(stream)
    sys.exit(status)


def _flush_quietly(stream: TextIO) -> None:
    try:
        stream.flush()
    except OSError:  # Python would try again and exit with 120, for which an MTA bounces mail
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
