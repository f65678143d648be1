"""Deliver the same mail to both servers in turn, over 100 accounts that exist already."""

import os
import statistics
import tempfile
import time
from collections import defaultdict
from typing import NamedTuple

from bench import load, mail, table
from bench.servers import Dovecot, Ours

USERS = [f"user{number}@example.org" for number in range(100)]


class Work(NamedTuple):
    name: str
    target: float | None
    connections: int
    recipients: int
    messages: object
    reconnect: bool = False

    def jobs(self):
        def users(number):
            return [USERS[(number * self.recipients + n) % 100] for n in range(self.recipients)]

        return [load.job(message, users(number)) for number, message in enumerate(self.messages())]


WORKS = [
    Work("Small mail, 1 connection", 1.5, 1, 1, lambda: mail.ham()[::2]),
    Work("Small mail, 16 connections", 2, 16, 1, mail.ham),
    Work(
        "A new signed 1 MiB attachment each time, 4 connections",
        2.5,
        4,
        1,
        lambda: [mail.signed(mail.large(n)) for n in range(200)],
    ),
    Work(
        "1 MiB attachment to 20 recipients, 4 connections",
        12,
        4,
        20,
        lambda: list(map(mail.large, range(32))),
    ),
    Work("Small mail to 20 recipients, 4 connections", 2.5, 4, 20, lambda: mail.ham()[::12]),
    Work("Small mail, a new connection each time", None, 1, 1, lambda: mail.ham()[::4], True),
]


class Run(NamedTuple):
    rate: float  # deliveries a second
    p50: float
    p99: float
    cpu: float  # seconds a delivery
    memory: int
    reading: float  # bytes a second


def run(server, work, jobs):
    first = [load.job(mail.ham()[0], [user]) for user in USERS]
    load.send(server.address, first, 4)
    os.sync()
    memory, cpu = [], server.cpu()
    how = {"reconnect": work.reconnect, "halfway": lambda: memory.append(server.memory())}
    seconds, latencies = load.send(server.address, jobs, work.connections, **how)
    cpu, deliveries = server.cpu() - cpu, len(jobs) * work.recipients
    memory.append(server.memory())
    expected = defaultdict(list)
    for each in first + jobs:
        for user in each.recipients:
            expected[user].append(each.message)
    started = time.perf_counter()
    server.verify(expected)
    reading = sum(len(x) for own in expected.values() for x in own) / (
        time.perf_counter() - started
    )
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return Run(deliveries / seconds, cuts[49], cuts[98], cpu / deliveries, max(memory), reading)


def compare(work, rounds):
    """The median ratio of the rounds, and the medians of each server."""
    jobs, runs = work.jobs(), {Ours: [], Dovecot: []}
    for number in range(rounds):
        for kind in (Ours, Dovecot)[:: -1 if number % 2 else 1]:
            with tempfile.TemporaryDirectory() as directory, kind(directory) as server:
                runs[kind].append(run(server, work, jobs))
    ratio = statistics.median(a.rate / b.rate for a, b in zip(*runs.values(), strict=True))
    return ratio, *(Run(*map(statistics.median, zip(*each, strict=True))) for each in runs.values())


def report(rounds, only=""):
    """Print a table, and return each work's ratio and target."""
    names = ("Work", "Ratio", "Target", "Deliveries/s", "p50 ms", "p99 ms", "CPU ms", "Memory MB")
    table.head(*names, "Read back MB/s")
    results = {}
    for work in (work for work in WORKS if only in work.name):
        ratio, ours, theirs = compare(work, rounds)
        results[work.name] = (ratio, work.target)
        scales = ((1, 0), (1e3, 1), (1e3, 1), (1e3, 2), (1e-6, 0), (1e-6, 0))
        cells = (
            f"{a * by:,.{n}f} / {b * by:,.{n}f}"
            for a, b, (by, n) in zip(ours, theirs, scales, strict=True)
        )
        table.row(work.name, f"{ratio:.1f}", work.target or "", *cells)
    return results
