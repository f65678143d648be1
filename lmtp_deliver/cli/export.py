"""The export command. It imports the code of the formats only when it runs."""

from pathlib import Path

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import print_error, print_line, with_progress
from lmtp_deliver.cli.parameters import user_argument
from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer.report import Report


@click.command()
@user_argument
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--format",
    type=click.Choice(["eml", "maildir", "mbox"], case_sensitive=False),
    default="eml",
    show_default=True,
    help="Only a Maildir keeps flags, UIDs, subscriptions and scripts.",
)
@click.option(
    "--layout",
    type=click.Choice(["maildir++", "fs"], case_sensitive=False),
    help="A Maildir's folders: .A.B (the default), or A/B as with Dovecot's LAYOUT=fs.",
)
@click.pass_obj
def export(context: Context, user: str, directory: Path, format: str, layout: str | None) -> int:
    """Export all of a user's mailboxes, or update an earlier export.

    A damaged message is named and passed over, and the exit status is then 1.

    \b
    Examples:
      lmtp-deliver export bob@example.org out/ --format eml
      lmtp-deliver export bob@example.org ~bob/Maildir --format maildir
    """
    from lmtp_deliver.transfer import exporter

    if layout and format != "maildir":
        raise click.UsageError("--layout needs --format maildir.", click.get_current_context())
    report = Report(print_error)
    account = context.store(read_only=True).account(user)
    exporter.run(account, directory, format, layout or "maildir++", report, with_progress)
    messages = format_count(report.transferred, "message")
    parts = [f"exported {messages} to {directory}"]
    if report.already_present:
        parts.append(f"{report.already_present:,} already there")
    if report.removed:
        parts.append(f"{report.removed:,} removed")
    if report.problems:
        parts.append(format_count(report.problems, "problem"))
    print_line(", ".join(parts))
    return 1 if report.problems else 0
