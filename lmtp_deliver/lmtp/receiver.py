"""A message on its way from the socket to the threads that hash and save it."""

import asyncio
import time
from concurrent.futures import Executor
from typing import NamedTuple

from lmtp_deliver import errors
from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.delivery.deliver import Delivery, Results
from lmtp_deliver.delivery.group_commit import GroupCommit
from lmtp_deliver.runtime.metrics import Counters
from store import NoSpaceError, Saved

_HAND_OVER = 512 << 10  # smaller mail reaches a thread in one step


class Shared(NamedTuple):
    """What all connections of a worker have in common."""

    backend: Backend
    group_commit: GroupCommit
    counters: Counters
    savers: Executor  # for large mail, so that a slow save holds up no recipient
    uploaders: Executor  # for mail with a part for S3, so that an outage holds up no other


class MessageReceiver:
    def __init__(self, shared: Shared, delivery: Delivery) -> None:
        self._shared = shared
        self._delivery = delivery
        self._held: list[bytes] = []
        self._size = self._spooled = 0

    async def add(self, block: bytes) -> None:
        """Nothing is read meanwhile, so TCP holds back a client that outruns the disk."""
        self._held.append(block)
        self._size += len(block)
        if self._size >= _HAND_OVER:
            data, self._held, self._size = b"".join(self._held), [], 0
            await asyncio.get_running_loop().run_in_executor(
                None, self._write, data, self._room(data)
            )
            if self._delivery.has_failed:
                self._release()

    def _room(self, data: bytes) -> bool:
        counters, limit = self._shared.counters, self._shared.backend.settings.lmtp.max_spool
        self._spooled += len(data)
        counters.add("spool", len(data))
        return not limit or counters.table.total("spool") <= limit

    def _write(self, data: bytes, has_room: bool) -> None:
        if not has_room:
            self._delivery.fail(NoSpaceError("the mail on its way in is over lmtp.max_spool"))
        self._delivery.write(data)

    async def finish(self) -> list[str]:
        """RFC 2033 4.2: a reply for each accepted RCPT, even for one that repeats another."""
        last, started = b"".join(self._held), time.monotonic()
        try:
            results = await self._save(last)
        finally:
            self._release()
        replies = list(map(_reply, results))
        self._shared.counters.count_replies("delivery", replies)
        self._shared.counters.count_message(results, time.monotonic() - started)
        return replies

    async def _save(self, last: bytes) -> Results:
        delivery, shared = self._delivery, self._shared
        if delivery.may_join_a_group(len(last)):
            return await shared.group_commit.finish(delivery, last)
        run = asyncio.get_running_loop().run_in_executor
        if not shared.backend.settings.uses_s3:
            return await run(shared.savers, delivery.finish, last)
        results = await run(shared.savers, delivery.finish_unless_it_has_attachments, last)
        return await run(shared.uploaders, delivery.finish) if results is None else results

    def abandon(self) -> None:
        self._release()
        asyncio.get_running_loop().run_in_executor(None, self._delivery.close)

    def _release(self) -> None:
        if self._spooled:
            self._shared.counters.add("spool", -self._spooled)
            self._spooled = 0


def _reply(result: Saved | Exception) -> str:
    if isinstance(result, Saved):
        return f"250 2.0.0 Saved as {result.guid}"
    return errors.outcome(result).reply
