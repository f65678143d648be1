"""One connection's mail transactions. All hashing and disk work is handed to threads."""

import asyncio
from collections.abc import AsyncIterator

from lmtp_deliver import errors, logs
from lmtp_deliver.addresses import Recipient, check_sender
from lmtp_deliver.committer import Committer
from lmtp_deliver.delivery import Agent, Delivery, Origin
from store import Saved

_HAND_OVER = 512 << 10  # smaller mail reaches a thread in one step


class Handler:
    def __init__(self, agent: Agent, committer: Committer) -> None:
        self._committer = committer
        self.agent = agent
        self.client = ""
        self.origin: Origin | None = None
        self.recipients: list[Recipient] = []

    def reset(self) -> None:
        self.origin, self.recipients = None, []

    def greet(self, client: str) -> None:
        self.client = client
        self.reset()

    def mail(self, sender: str, *, utf8: bool) -> str:
        try:
            self.origin = Origin(check_sender(sender), self.client, "UTF8LMTP" if utf8 else "LMTP")
        except errors.AgentError as error:
            return logs.failure(error, sender=f"<{sender}>")
        return "250 2.1.0 OK"

    async def rcpt(self, address: str, size: int = 0) -> str:
        """`size` is MAIL's SIZE, or 0."""
        try:
            if not (recipient := self.agent.recipient_at_once(address)):
                recipient = await asyncio.to_thread(self.agent.recipient, address)
            if recipient.quota:
                await asyncio.to_thread(self.agent.require_room, recipient, size)
            self.recipients.append(recipient)
        except Exception as error:
            return logs.failure(error, recipient=f"<{address}>")
        return "250 2.1.5 OK"

    async def data(self, blocks: AsyncIterator[bytes]) -> list[str]:
        """RFC 2033 4.2: a reply for each accepted RCPT, even for one that repeats another."""
        assert self.origin
        run = asyncio.get_running_loop().run_in_executor
        recipients = self.recipients
        delivery = Delivery(self.agent, self.origin, recipients)
        self.reset()
        held: list[bytes] = []
        size = 0
        try:
            async for block in blocks:
                held.append(block)
                if (size := size + len(block)) >= _HAND_OVER:
                    # Nothing is read meanwhile, so TCP holds back a client that outruns the disk.
                    await run(None, delivery.write, b"".join(held))
                    held, size = [], 0
        except BaseException:
            await run(None, delivery.close)
            raise
        if delivery.is_quick(size):
            return list(map(_reply, await self._committer.finish(delivery, b"".join(held))))
        return list(map(_reply, await run(None, delivery.finish, b"".join(held))))


def _reply(result: Saved | Exception) -> str:
    if isinstance(result, Saved):
        return f"250 2.0.0 Saved as {result.guid}"
    return errors.outcome(result).reply
