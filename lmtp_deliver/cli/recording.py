"""Record how an upkeep command ended, for the metrics."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from lmtp_deliver.cli.context import Context
from lmtp_deliver.runtime import job_records

_Command = Callable[..., int]


def recorded(job: str) -> Callable[[_Command], _Command]:
    """Return a decorator that records whether each run of a command succeeded.

    The command must return its exit status, and the decorator goes below `click.pass_obj`.
    A run for one user and a dry run are left out, since neither does the job for the whole store.
    """

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def run(context: Context, **parameters: Any) -> int:
            if parameters.get("user") is not None or parameters.get("dry_run"):
                return command(context, **parameters)
            root = context.settings.storage.root
            succeeded = False
            try:
                status = command(context, **parameters)
                succeeded = status == 0
                return status
            finally:
                job_records.record(root, job, succeeded=succeeded)

        return run

    return decorate
