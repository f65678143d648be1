"""Our server alone: with few descriptors and many accounts, and beside very large messages."""

import resource
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait

from bench import load, mail, table
from bench.servers import Ours
from bench.speed import USERS
from tests.support.mail import noise, with_attachment

ACCOUNTS, CONNECTIONS, DESCRIPTORS = 10_000, 200, 1024


def crowd(scratch):
    """Peak memory in each pass over all accounts. The last pass has 20 recipients a message."""
    users, ham, sent, memory = [f"u{n}@example.org" for n in range(ACCOUNTS)], mail.ham(), [], []

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))

    with Ours(tempfile.mkdtemp(dir=scratch), preexec_fn=limit) as server:
        for step in (1, 1, 1, 20):
            starts = range(0, ACCOUNTS, step)
            jobs = [load.job(ham[at % len(ham)], users[at : at + step]) for at in starts]
            memory.append(server.peak_memory(load.send, server.address, jobs, CONNECTIONS))
            sent += jobs
        server.verify(sent)
    return memory


def beside_giants(scratch):
    """The latencies of small deliveries while four messages of 100 MB arrive and are saved."""
    small = [load.job(message, [USERS[n % 100]]) for n, message in enumerate(mail.ham())]

    def timed(job, due):
        load.send(server.address, [job], 1)
        return time.perf_counter() - due

    with Ours(tempfile.mkdtemp(dir=scratch)) as server, ThreadPoolExecutor(100) as pool:
        load.send(server.address, sent := small[:100], 4)
        timings = []
        for first in (0, 4, 8):
            numbers = range(first, first + 4)
            giants = [load.job(with_attachment(noise(73 << 20, n)), [USERS[n]]) for n in numbers]
            arriving = pool.submit(load.send, server.address, giants, 4)
            while wait([arriving], 0.01).not_done:  # on a schedule, however late the others are
                sent.append(small[len(timings) % len(small)])
                timings.append(pool.submit(timed, sent[-1], time.perf_counter()))
            arriving.result()
            sent += giants
        latencies = [each.result() for each in timings]
        server.verify(sent)
    return latencies


def report(scratch):
    """Print a table, and return whether the targets hold."""
    memory, latencies = crowd(scratch), beside_giants(scratch)
    p99 = statistics.quantiles(latencies, n=100, method="inclusive")[98]
    table.head("Work", "Result")
    sizes = ", ".join(f"{each / 1e6:.0f}" for each in memory)
    name = f"{CONNECTIONS} connections, {ACCOUNTS:,} accounts, {DESCRIPTORS:,} descriptors"
    table.row(name, f"No failure; {sizes} MB in each pass")
    result = f"p99 {p99 * 1e3:.0f} ms, worst {max(latencies) * 1e3:.0f} ms, of {len(latencies):,}"
    table.row("Small mail beside four 100 MB messages", result)
    return memory[2] < 1.1 * memory[1] and memory[3] < 1.5 * memory[2] and p99 < 0.25
