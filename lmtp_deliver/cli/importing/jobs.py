"""Run the jobs of an import, under one progress bar."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from lmtp_deliver.cli.context import Context, has_account
from lmtp_deliver.cli.importing.arguments import Job, Request
from lmtp_deliver.cli.output import print_error, progress_bar
from lmtp_deliver.errors import AgentError, describe
from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import importer, verify
from lmtp_deliver.transfer.dry_run import MailboxPlan, Planner
from lmtp_deliver.transfer.model import Source
from lmtp_deliver.transfer.report import Advance, Report, SourceLostError, TransferError, ignore
from store import Account, StoreError


@dataclass
class Outcome:
    """What became of one job."""

    account: str
    report: Report
    plans: dict[str, MailboxPlan] = field(default_factory=dict)
    """What a dry run has found, by mailbox."""
    has_begun: bool = False
    """Whether the source had anything that could be read."""


class _Bar:
    """Counts messages towards a total."""

    def __init__(self, update: Callable[[int, int | None], None] | None) -> None:
        self._update = update
        self.is_shown = update is not None
        self._done = 0
        self.total: int | None = None

    def advance(self, messages: int) -> None:
        self._done += messages
        if self._update:  # Mail may have arrived since it was counted.
            self._update(self._done, self.total and max(self.total, self._done))


def run_one(context: Context, request: Request, job: Job) -> Outcome:
    """Run one user's job. An error that ends it before it has begun is raised."""
    with progress_bar(job.account) as update:
        bar = _Bar(update)
        if bar.is_shown:  # Counting costs one more login, so it is done only for the bar.
            bar.total = _count_messages(job, bar.advance)
        outcome = Outcome(job.account, Report(print_error, bar.advance))
        try:
            _run(context, request, job, outcome)
        except SourceLostError as error:
            if not outcome.has_begun:
                raise
            outcome.report.add_problem(str(error))
    return outcome


def run_many(context: Context, request: Request, jobs: Sequence[Job]) -> list[Outcome]:
    """Run the jobs, several at a time. An error ends only its own."""
    from lmtp_deliver.cli.importing import workers

    # The store's trouble is named once, and not for each user.
    with context.fresh() as first:
        if request.verify:
            first.store(read_only=True)
        elif request.dry_run:
            first.store_if_any(read_only=True)
        elif jobs:
            first.store(create=first.settings.storage.create)

    with progress_bar(format_count(len(jobs), "user")) as update:
        bar = _Bar(update)
        if bar.is_shown:
            counters = [partial(_count_messages, job) for job in jobs]
            counts = workers.run_all(counters, request.jobs, bar.advance)
            bar.total = None if None in counts else sum(filter(None, counts))
        tasks = [partial(_run_in_a_worker, context, request, job, bar.is_shown) for job in jobs]
        outcomes = workers.run_all(tasks, request.jobs, bar.advance)
    return [outcome or _killed(job) for job, outcome in zip(jobs, outcomes, strict=True)]


def _run_in_a_worker(
    context: Context, request: Request, job: Job, has_bar: bool, advance: Advance
) -> Outcome:
    outcome = Outcome(job.account, _report_for(job))
    if has_bar:
        outcome.report.advance = advance
    try:
        with context.fresh() as own_context:
            _run(own_context, request, job, outcome)
    except Exception as error:
        outcome.report.add_problem(describe(error))
    outcome.report.advance = ignore  # The outcome is pickled, which the pipe's function cannot be.
    return outcome


def _report_for(job: Job) -> Report:
    return Report(partial(_print_for_user, job.account))


def _print_for_user(account: str, line: str) -> None:
    print_error(f"{account}: {line}")


def _killed(job: Job) -> Outcome:
    outcome = Outcome(job.account, _report_for(job))
    outcome.report.add_problem("its process was killed, perhaps for lack of memory; run it again")
    return outcome


def _count_messages(job: Job, _: Advance) -> int | None:
    """Any trouble is left for the job itself to report."""
    with suppress(AgentError, StoreError, OSError), job.open_source(Report(ignore)) as source:
        return source.count()
    return 0


def _run(context: Context, request: Request, job: Job, outcome: Outcome) -> None:
    """The store is opened only once the source has been, so a mistyped source creates nothing."""
    report = outcome.report
    with job.open_source(report) as source:
        if not source.folders:
            if report.problems:
                return
            raise TransferError(f"{job.source_name} holds no Maildir, mbox or .eml file")
        outcome.has_begun = True
        if request.dry_run:
            account = _account_if_any(context, job.account)
            outcome.plans = Planner(account, source, report, is_mirror=request.mirror).run()
        elif request.verify:
            verify.run(context.store(read_only=True).account(job.account), source, report)
        else:
            _import(context, request, job, source, report)
        if source.is_remote and not (report.found or report.problems):
            report.notify("the server has no mail for this login")


def _account_if_any(context: Context, name: str) -> Account | None:
    store = context.store_if_any(read_only=True)
    return store.account(name) if store and has_account(store, name) else None


def _import(context: Context, request: Request, job: Job, source: Source, report: Report) -> None:
    account = context.account_for_new_mail(job.account)
    store = context.store()
    if request.mirror:
        importer.run_mirror(store, account, source, job.open_source, report)
    else:
        importer.run(store, account, source, report)
    if source.scripts.sources:
        from lmtp_deliver.filtering import manage  # Sieve is slow to import.

        manage.take_over(context.settings.sieve, account, source.scripts, report)
