"""Send mail over LMTP as Postfix does, from one lean process, and time each message."""

import selectors
import socket
import time
from typing import NamedTuple

from tests.support.lmtp import stuffed


class Job(NamedTuple):
    message: bytes
    recipients: list
    envelope: bytes
    data: bytes


def job(message, recipients):
    lines = ["MAIL FROM:<alice@example.net>", *(f"RCPT TO:<{each}>" for each in recipients), "DATA"]
    return Job(message, recipients, "".join(f"{x}\r\n" for x in lines).encode(), stuffed(message))


def _replies(connection, count, last):
    received = b""
    while received.count(b"\n") < count + received.count(b"250-"):
        yield selectors.EVENT_READ
        received += (more := connection.recv(65536))
        assert more, f"closed after {received!r}"
    *others, final = received.splitlines()
    assert final.startswith(last), received
    assert all(line.startswith(b"250") for line in others), received


def _send(connection, data):
    view = memoryview(data)
    while view := view[connection.send(view) :]:
        yield selectors.EVENT_WRITE


def _session(connection, jobs, latencies, just_one):
    started = time.perf_counter()
    yield from _replies(connection, 1, b"220")
    yield from _send(connection, b"LHLO mta.example.net\r\n")
    yield from _replies(connection, 1, b"250")
    while jobs:
        each, started = jobs.pop(), started if just_one else time.perf_counter()
        yield from _send(connection, each.envelope)
        yield from _replies(connection, len(each.recipients) + 2, b"354")
        yield from _send(connection, each.data)
        yield from _replies(connection, len(each.recipients), b"250")
        latencies.append(time.perf_counter() - started)
        if just_one:
            break
    yield from _send(connection, b"QUIT\r\n")
    yield from _replies(connection, 1, b"221")


def send(address, jobs, connections, reconnect=False):
    """Return the seconds that it took, and each message's latency. Every reply must be 250."""
    jobs, latencies, selector = jobs[::-1], [], selectors.DefaultSelector()

    def connect():
        connection = socket.create_connection(address)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        session = _session(connection, jobs, latencies, reconnect)
        selector.register(connection, next(session), session)

    started = time.perf_counter()
    for _ in range(connections):
        connect()
    while selector.get_map():
        ready = selector.select(120)
        assert ready, "no answer for two minutes"
        for key, _ in ready:
            if not (event := next(key.data, None)):
                selector.unregister(key.fileobj).fileobj.close()
                if jobs:
                    connect()
            elif event != key.events:
                selector.modify(key.fileobj, event, key.data)
    return time.perf_counter() - started, latencies
