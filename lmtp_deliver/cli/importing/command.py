"""The options and the help of the import command."""

from pathlib import Path
from typing import Any

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.parameters import mailbox_option

_PATH = click.Path(readable=False, path_type=Path)


@click.command("import")
@click.argument("arguments", metavar="[USER] [SOURCE]...", nargs=-1)
@mailbox_option
@click.option("--mirror", is_flag=True, help="Also follow the source's flags, moves and deletions.")
@click.option("--dry-run", is_flag=True, help="Show what would go where, and change nothing.")
@click.option("--verify", is_flag=True, help="Compare every message, and change nothing.")
@click.option("--login", metavar="NAME", help="The name at the server, if it is not the address.")
@click.option(
    "--master-user", metavar="NAME", help="Log in for each user with this one's password."
)
@click.option("--password-stdin", is_flag=True, help="Read the password from standard input.")
@click.option("--ca-file", metavar="FILE", type=_PATH, help="Trust these certificates only.")
@click.option(
    "--estimated-sizes", is_flag=True, help="Accept messages shorter than the server announces."
)
@click.option(
    "--users",
    "user_list",
    metavar="FILE",
    type=_PATH,
    help="In place of USER: lines of ADDRESS [LOGIN [PASSWORD]]. "
    "A path or --login may then have %u, %n and %d.",
)
@click.option(
    "--tree",
    metavar="DIR",
    type=_PATH,
    help="In place of USER and SOURCE: each Maildir in DIR/DOMAIN/NAME or DIR/NAME@DOMAIN.",
)
@click.option(
    "--jobs",
    metavar="N",
    type=click.IntRange(1, 64),
    default=4,
    show_default=True,
    help="How many users at a time.",
)
@click.pass_obj
def import_(context: Context, /, **options: Any) -> int:
    """Import from an IMAP server, Maildir, mbox or .eml files.

    SOURCE is imaps://HOST, imap://HOST:PORT, or any number of files and directories. What a mailbox
    already holds is not added again, so an import can be repeated, or go on after an interruption.
    Whatever cannot be imported is named, and the exit status is then 1.

    \b
    Examples:
      lmtp-deliver import bob@example.org ~bob/Maildir
      lmtp-deliver import bob@example.org 2019.mbox --mailbox Archive/2019
      lmtp-deliver import bob@example.org imaps://old.example.org --login bob
      lmtp-deliver import --users users.txt imaps://old.example.org --master-user admin --mirror
      lmtp-deliver import --tree /var/vmail --dry-run
    """
    # These are imported only here, so that --help starts without the code of the formats.
    from lmtp_deliver.cli.importing import arguments, jobs, results
    from lmtp_deliver.cli.output import print_error
    from lmtp_deliver.transfer.report import Report

    request = arguments.Request(**options)
    site_report = Report(print_error)
    all_jobs = arguments.jobs_of(request, site_report)
    if request.is_for_many_users:
        outcomes = jobs.run_many(context, request, all_jobs)
        results.print_table(request, outcomes, site_report.problems)
    else:
        outcomes = [jobs.run_one(context, request, all_jobs[0])]
        results.print_summary(request, outcomes[0])
    has_problems = site_report.problems or any(each.report.problems for each in outcomes)
    return 1 if has_problems else 0
