"""Commands that bring mail into the store, and take it out."""

from functools import partial
from pathlib import Path

import click

from lmtp_deliver.cli.common import Context, complain, mailbox_option, progress, say, user_argument
from lmtp_deliver.text.display import counted
from lmtp_deliver.transfer import eml, importer, maildir, mbox, writing
from lmtp_deliver.transfer.model import Report, TransferError
from lmtp_deliver.transfer.sources import Source
from store import DamagedError, NotFoundError


@click.command("import")
@user_argument
@click.argument(
    "paths",
    metavar="SOURCE...",
    nargs=-1,
    required=True,
    type=click.Path(readable=False, path_type=Path),
)
@mailbox_option
@click.pass_obj
def import_(context: Context, user: str, paths: tuple[Path, ...], mailbox: str) -> int:
    """Import a Maildir, an mbox, .eml files, or a directory tree of them.

    What a mailbox already holds is not added again, so an interrupted import can be repeated.
    A bad message is named and passed over, and the exit status is then 1.

    \b
    Examples:
      lmtp-deliver import bob@example.org ~bob/Maildir
      lmtp-deliver import bob@example.org 2019.mbox --mailbox Archive/2019
    """
    source = Source(paths, mailbox, report := Report(complain))
    if not source.folders:
        if report.problems:
            return 1
        raise TransferError(f"{paths[0]} holds no Maildir, mbox or .eml file")
    account = context.account_for_new_mail(user)
    importer.run(context.store(), account, source, report, progress)
    return _conclude(report, f"imported {counted(report.moved, 'message')} for {account.name}")


@click.command()
@user_argument
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--format",
    "kind",
    type=click.Choice(["eml", "maildir", "mbox"], case_sensitive=False),
    default="eml",
    show_default=True,
    help="Only a Maildir keeps flags, UIDs and subscriptions.",
)
@click.option(
    "--layout",
    type=click.Choice(["maildir++", "fs"], case_sensitive=False),
    help="A Maildir's folders: .A.B (the default), or A/B as with Dovecot's LAYOUT=fs.",
)
@click.pass_obj
def export(context: Context, user: str, directory: Path, kind: str, layout: str | None) -> int:
    """Export all of a user's mailboxes, or bring an earlier export up to date.

    A damaged message is named and passed over, and the exit status is then 1.

    \b
    Examples:
      lmtp-deliver export bob@example.org out/ --format eml
      lmtp-deliver export bob@example.org ~bob/Maildir --format maildir
    """
    if layout and kind != "maildir":
        raise click.UsageError("--layout needs --format maildir.", click.get_current_context())
    layout, report = layout or "maildir++", Report(complain)
    account = context.store(read_only=True).account(user)
    directory.mkdir(0o700, parents=True, exist_ok=True)
    if kind == "maildir":
        maildir.begin(account, directory, layout)
    stale: list[Path] = []
    for mailbox in account.mailboxes():
        with report.going_on(DamagedError, NotFoundError):
            shown = partial(progress, label=mailbox.name, total=mailbox.status().messages)
            if kind == "maildir":
                stale += maildir.write(mailbox, shown, directory, layout, report)
            else:
                write = eml.write if kind == "eml" else mbox.write
                write(mailbox, shown(mailbox.messages()), directory, report)
    writing.sync(directory)  # a moved message's new file must be durable before its old one goes
    maildir.remove(stale, report)
    if report.removed:
        writing.sync(directory)
    return _conclude(report, f"exported {counted(report.moved, 'message')} to {directory}")


def _conclude(report: Report, done: str) -> int:
    counts = {"already there": report.present, "removed": report.removed}
    more = [f"{count:,} {what}" for what, count in counts.items() if count]
    say(", ".join([done, *more, *[counted(report.problems, "problem")] * bool(report.problems)]))
    return 1 if report.problems else 0


COMMANDS = [import_, export]
