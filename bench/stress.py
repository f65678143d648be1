"""Our server alone: with few descriptors and many accounts, and beside very large messages."""

import resource
import statistics
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from bench import load, mail, table
from bench.servers import Ours
from bench.speed import USERS
from tests.support.mail import noise, with_attachment

ACCOUNTS, CONNECTIONS, DESCRIPTORS = 10_000, 200, 1024


def verify(server, jobs):
    expected = defaultdict(list)
    for each in jobs:
        for user in each.recipients:
            expected[user].append(each.message)
    server.verify(expected)


def crowd(scratch):
    """Memory after each pass over all accounts. The last pass has 20 recipients a message."""
    users, ham, sent, memory = [f"u{n}@example.org" for n in range(ACCOUNTS)], mail.ham(), [], []

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))

    with Ours(tempfile.mkdtemp(dir=scratch), preexec_fn=limit) as server:
        for step in (1, 1, 1, 20):
            starts = range(0, ACCOUNTS, step)
            jobs = [load.job(ham[at % len(ham)], users[at : at + step]) for at in starts]
            load.send(server.address, jobs, CONNECTIONS)
            sent += jobs
            memory.append(server.memory())
        verify(server, sent)
    return memory


def beside_giants(scratch):
    """The latencies of small deliveries while four messages of 100 MB arrive and are saved."""
    giants = [load.job(with_attachment(noise(73 << 20, n)), [USERS[n]]) for n in range(4)]
    small = [load.job(message, [USERS[n % 100]]) for n, message in enumerate(mail.ham())]
    with Ours(tempfile.mkdtemp(dir=scratch)) as server, ThreadPoolExecutor(1) as pool:
        load.send(server.address, sent := small[:100], 4)
        latencies = []
        for _ in range(3):
            arriving = pool.submit(load.send, server.address, giants, 4)
            while not arriving.done():
                jobs = small[len(latencies) % 2700 :][:40]
                latencies += load.send(server.address, jobs, 4)[1]
                sent += jobs
            arriving.result()
            sent += giants
        verify(server, sent)
    return latencies


def report(scratch):
    """Print a table, and return whether the targets hold."""
    memory, latencies = crowd(scratch), beside_giants(scratch)
    p99 = statistics.quantiles(latencies, n=100, method="inclusive")[98]
    table.head("Work", "Result")
    sizes = ", ".join(f"{each / 1e6:.0f}" for each in memory)
    name = f"{CONNECTIONS} connections, {ACCOUNTS:,} accounts, {DESCRIPTORS:,} descriptors"
    table.row(name, f"No failure; {sizes} MB after each pass")
    result = f"p99 {p99 * 1e3:.0f} ms, worst {max(latencies) * 1e3:.0f} ms, of {len(latencies):,}"
    table.row("Small mail beside four 100 MB messages", result)
    return memory[2] < 1.1 * memory[1] and p99 < 0.25
