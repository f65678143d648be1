"""Answer one HTTP request for /metrics, /health or /ready. It runs in a process of its own, since
a failing disk may hang it."""

import shutil
import signal
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from lmtp_deliver import errors
from lmtp_deliver.backend.backend import open_directory
from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.runtime import job_records
from lmtp_deliver.runtime.metrics import BUCKETS, RESULTS, Table
from lmtp_deliver.settings import Settings
from lmtp_deliver.text.display import counted
from store import StoreError

_SECONDS = 10
_ACCOUNTS_NAMED = 5
_COUNTERS = {
    "delivered_bytes": ("bytes", "Bytes of the copies that were saved"),
    "saved_bytes": ("bytes saved", "Of those, the bytes that did not have to be written"),
    "dkim_fallbacks": ("fallbacks", "Copies stored whole after a failed round-trip check"),
}


class Report(NamedTuple):
    settings: Settings
    table: Table
    workers: int
    connections: int
    imap_connections: int

    def collect(self) -> Iterator[Metric]:
        total = self.table.total
        yield self._by_result("deliveries", "delivery", "Replies to the end of a message", "245")
        yield self._by_result("rejected_recipients", "recipient", "Replies to RCPT", "45")
        counts = accumulate(total(f"latency {number}") for number in range(len(BUCKETS) + 1))
        buckets = list(zip([*map(str, BUCKETS), "+Inf"], counts, strict=True))
        about = "From the end of a message to its replies"
        yield HistogramMetricFamily("lmtp_deliver_commit_seconds", about, buckets, total("seconds"))
        for name, (column, about) in _COUNTERS.items():
            yield CounterMetricFamily(f"lmtp_deliver_{name}", about, total(column))
        yield GaugeMetricFamily("lmtp_deliver_workers", "Worker processes", self.workers)
        yield GaugeMetricFamily("lmtp_deliver_connections", "Open connections", self.connections)
        yield GaugeMetricFamily("lmtp_deliver_spool_bytes", "Mail on its way in", total("spool"))
        yield GaugeMetricFamily("lmtp_deliver_healthy", "1 if /health passes", not self.problem())
        yield self._free_space()
        about = "Open IMAP connections"
        yield GaugeMetricFamily("lmtp_deliver_imap_connections", about, self.imap_connections)
        logins = CounterMetricFamily("lmtp_deliver_logins", "IMAP logins", labels=["result"])
        for result in ("succeeded", "failed"):
            logins.add_metric([result], total(f"login {result}"))
        yield logins
        yield from self._jobs()

    def _by_result(self, name: str, stage: str, about: str, classes: str) -> Metric:
        family = CounterMetricFamily(f"lmtp_deliver_{name}", about, labels=["result"])
        for result in map(RESULTS.__getitem__, classes):
            family.add_metric([result], self.table.total(f"{stage} {result}"))
        return family

    def _jobs(self) -> list[Metric]:
        def gauge(name: str, about: str) -> GaugeMetricFamily:
            # The label is not "job", which Prometheus keeps for the name of the scrape.
            return GaugeMetricFamily(f"lmtp_deliver_job_{name}", about, labels=["command"])

        ended = gauge("last_run_timestamp_seconds", "When the last run ended, or 0")
        succeeded = gauge("last_run_succeeded", "1 if the last run succeeded")
        last_success = gauge("last_success_timestamp_seconds", "When a run last succeeded, or 0")
        for job in job_records.JOBS:
            run = job_records.last_run(self.settings.storage.root, job)
            ended.add_metric([job], run.ended)
            last_success.add_metric([job], run.last_success)
            if run.ended:  # a job that is not in use, such as backup, has not failed
                succeeded.add_metric([job], run.succeeded)
        return [ended, succeeded, last_success]

    def _free_space(self) -> Metric:
        family = GaugeMetricFamily("lmtp_deliver_free_bytes", "Free space", labels=["root"])
        with suppress(OSError, StoreError), open_store(self.settings, read_only=True) as store:
            for role, path in store.roots.items():
                family.add_metric([role], shutil.disk_usage(path).free)
        return family

    def problem(self) -> str | None:
        """Why mail would be deferred now, for everyone or for some accounts."""
        return self.service_problem() or self._account_problems()

    def _account_problems(self) -> str | None:
        try:
            with open_store(self.settings, read_only=True) as store:
                # The rest of the time before the alarm is for the volumes, S3 and the ledger.
                problems = store.account_problems(time_limit=_SECONDS / 5)
        except Exception as error:
            return errors.describe(error)
        if not problems:
            return None
        heading = f"{counted(len(problems), 'problem')} with accounts; run 'lmtp-deliver check'"
        return "\n".join([heading, *problems[:_ACCOUNTS_NAMED]])

    def service_problem(self) -> str | None:
        """Why mail would be deferred now, whoever it is for."""
        if not self.workers:
            return "no worker is running"
        try:
            open_directory(self.settings).verify()
            with open_store(self.settings) as store:
                store.verify()
                store.require_space()
            hasty = replace(self.settings.attachments, timeout=_SECONDS / 5)
            with open_store(replace(self.settings, attachments=hasty), read_only=True) as store:
                store.verify_bucket()
        except Exception as error:
            return errors.describe(error)
        return None


def answer(client: socket.socket, report: Report) -> None:
    class Request(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            status, kind, body = _page(self.path.partition("?")[0], report)
            self.send_response_only(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """A scrape is not an event."""

    signal.alarm(_SECONDS)
    with suppress(OSError):
        Request(client, ("", 0), None)  # type: ignore[arg-type]


def _page(path: str, report: Report) -> tuple[int, str, bytes]:
    if path == "/metrics":
        (registry := CollectorRegistry()).register(report)
        return 200, CONTENT_TYPE_LATEST, generate_latest(registry)
    if path == "/health":
        problem = report.problem()
    elif path == "/ready":
        problem = report.service_problem()
    else:
        return 404, "text/plain", b"there are only /metrics, /health and /ready\n"
    text = f"{problem or 'ok'}\n".encode(errors="replace")
    return 503 if problem else 200, "text/plain; charset=utf-8", text
