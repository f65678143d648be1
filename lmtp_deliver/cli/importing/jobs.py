"""Run the jobs of an import, several at a time, under one progress bar."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

import click

from lmtp_deliver.cli.context import Context, has_account
from lmtp_deliver.cli.importing.arguments import Job, Request
from lmtp_deliver.cli.output import print_error, progress_bar
from lmtp_deliver.errors import AgentError, describe
from lmtp_deliver.runtime import memory
from lmtp_deliver.transfer import importer, verify
from lmtp_deliver.transfer.dry_run import MailboxPlan, Planner
from lmtp_deliver.transfer.model import Source
from lmtp_deliver.transfer.report import Report, SourceLostError, TransferError
from store import Account, Store

T = TypeVar("T")


@dataclass
class Outcome:
    """What became of one job."""

    account: str
    report: Report
    plans: dict[str, MailboxPlan] = field(default_factory=dict)
    """What a dry run has found, by mailbox."""
    has_begun: bool = False
    """Whether the source had anything that could be read."""


class Runner:
    """Runs jobs in threads, which share one store. They mostly wait for a server or a disk."""

    def __init__(self, context: Context, request: Request) -> None:
        self._context = context
        self._settings = context.settings
        self._request = request
        self._store: Store | None = None
        self._store_lock = threading.Lock()
        self._bar_lock = threading.Lock()
        self._update_bar: Callable[[int, int | None], None] | None = None
        self._done = 0
        self._total: int | None = None
        self._is_interrupted = False
        memory.keep_freed()

    def run_one(self, job: Job) -> Outcome:
        """Run a job. An error that ends it before it has begun is raised."""
        outcome = Outcome(job.account, Report(print_error, self._advance))
        with self._progress([job]):
            try:
                self._run(job, outcome)
            except SourceLostError as error:
                if not outcome.has_begun:
                    raise
                outcome.report.add_problem(str(error))
        return outcome

    def run_all(self, jobs: Sequence[Job]) -> list[Outcome]:
        """Run the jobs. An error ends only its own."""
        if jobs and not self._request.dry_run:
            self._open_store()  # Its trouble is then named once, and not for each user.
        with self._progress(jobs):
            return self._in_threads(self._run_catching, jobs)

    def _run_catching(self, job: Job) -> Outcome:
        report = Report(lambda line: print_error(f"{job.account}: {line}"), self._advance)
        outcome = Outcome(job.account, report)
        try:
            self._run(job, outcome)
        except click.Abort:
            raise
        except Exception as error:
            report.add_problem(describe(error))
        return outcome

    def _in_threads(self, action: Callable[[Job], T], jobs: Sequence[Job]) -> list[T]:
        with ThreadPoolExecutor(self._request.jobs) as threads:
            try:
                return list(threads.map(action, jobs))
            except BaseException:  # After Ctrl-C, each thread stops at its next message.
                self._is_interrupted = True
                raise

    @contextmanager
    def _progress(self, jobs: Sequence[Job]) -> Iterator[None]:
        with progress_bar("Messages") as update:
            self._update_bar = update
            if update:  # Counting costs one more login for each user, so it is only for the bar.
                counts = self._in_threads(_count_messages, jobs)
                self._total = None if None in counts else sum(filter(None, counts))
            yield

    def _advance(self, messages: int) -> None:
        if self._is_interrupted:
            raise click.Abort
        if self._update_bar:
            with self._bar_lock:
                self._done += messages
                # Mail may have arrived since it was counted.
                self._update_bar(self._done, self._total and max(self._total, self._done))

    def _run(self, job: Job, outcome: Outcome) -> None:
        request = self._request
        report = outcome.report
        with job.open_source(report) as source:
            if not source.folders:
                if report.problems:
                    return
                raise TransferError(f"{job.source_name} holds no Maildir, mbox or .eml file")
            outcome.has_begun = True
            if request.dry_run:
                account = self._account_if_any(job.account)
                outcome.plans = Planner(account, source, report, is_mirror=request.mirror).run()
            elif request.verify:
                verify.run(self._open_store().account(job.account), source, report)
            else:
                self._import(job, source, report)

    def _import(self, job: Job, source: Source, report: Report) -> None:
        store = self._open_store()
        is_new = not has_account(store, job.account)
        account = store.account(job.account, create=True)
        if is_new:
            with self._store_lock:  # The user directory is opened at its first use.
                self._context.report_if_no_user(account.name)
        if self._request.mirror:
            importer.run_mirror(store, account, source, job.open_source, report)
        else:
            importer.run(store, account, source, report)
        if source.scripts.sources:
            from lmtp_deliver.filtering import manage  # Sieve is slow to import.

            manage.take_over(self._settings.sieve, account, source.scripts, report)

    def _open_store(self) -> Store:
        """Open the store at its first use, so that a mistyped source creates none."""
        with self._store_lock:
            if not self._store and self._request.verify:
                self._store = self._context.store(read_only=True)
            elif not self._store:
                self._store = self._context.store(create=self._settings.storage.create)
            return self._store

    def _account_if_any(self, name: str) -> Account | None:
        with self._store_lock:
            self._store = self._store or self._context.store_if_any(read_only=True)
        if self._store and has_account(self._store, name):
            return self._store.account(name)
        return None


def _count_messages(job: Job) -> int | None:
    """Any trouble is left for the job itself to report."""
    silent = Report(notify=lambda line: None)
    with suppress(AgentError, OSError), job.open_source(silent) as source:
        return source.count()
    return 0
