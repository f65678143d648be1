"""The scheduled jobs. systemd and compose both run these, so the steps and their order are here."""

import sys
from typing import Any

import click

from lmtp_deliver import errors
from lmtp_deliver.cli.backup import backup
from lmtp_deliver.cli.common import Context, complain
from lmtp_deliver.cli.recovery import check
from lmtp_deliver.cli.upkeep import purge
from lmtp_deliver.runtime import job_records


def _run(context: Context, command: click.Command, **parameters: Any) -> bool:
    """Run another command as one step, and return whether it succeeded. An error is printed."""
    try:
        with context:  # closes the store that the step has opened
            status = click.get_current_context().invoke(command, **parameters)
    except Exception as error:
        complain(errors.describe(error))
        status = 1
    if sys.stdout:  # None if the caller has closed it
        sys.stdout.flush()  # the next step may take hours, and the log should show this one
    return bool(status == 0)


@click.command()
@click.pass_obj
def nightly(context: Context) -> int:
    """Back up if backup.directory is set, then run `purge --compact`.

    If the backup fails, nothing is purged.

    \b
    Example:
      lmtp-deliver -o backup.directory=/mnt/backup/mail nightly
    """
    directory = context.settings.backup.directory
    if directory and not _run(context, backup, directory=directory):
        complain("purge was skipped, because the backup failed; mend that, and run this again")
        job_records.record(context.settings.storage.root, "purge", succeeded=False)
        return 1
    return 0 if _run(context, purge, compact=True) else 1


@click.command()
@click.pass_obj
def weekly(context: Context) -> int:
    """Run `check`, then `backup --verify` if backup.directory is set.

    The backup is verified even if the check fails, since that is when it will be needed.

    \b
    Example:
      lmtp-deliver -o backup.directory=/mnt/backup/mail weekly
    """
    results = [_run(context, check)]
    if directory := context.settings.backup.directory:
        results.append(_run(context, backup, directory=directory, verify=True))
    return 0 if all(results) else 1


COMMANDS = [nightly, weekly]
