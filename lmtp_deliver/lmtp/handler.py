"""One connection's mail transactions. All hashing and disk work is handed to threads."""

import asyncio

from lmtp_deliver import errors
from lmtp_deliver.delivery import recipients
from lmtp_deliver.delivery.deliver import Delivery
from lmtp_deliver.delivery.headers import Origin
from lmtp_deliver.lmtp.receiver import MessageReceiver, Shared
from lmtp_deliver.runtime import logs
from lmtp_deliver.users.addresses import Recipient, check_sender


class Handler:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.backend = shared.backend
        self.receiver: MessageReceiver | None = None
        self.client = ""
        self.origin: Origin | None = None
        self.recipients: list[Recipient] = []

    def reset(self) -> None:
        if self.receiver:
            self.receiver.abandon()
        self.origin, self.recipients, self.receiver = None, [], None

    def greet(self, client: str) -> None:
        self.client = client
        self.reset()

    def mail(self, sender: str, protocol: str) -> str:
        try:
            self.origin = Origin(check_sender(sender), self.client, protocol)
        except errors.AgentError as error:
            return logs.failure(error, sender=f"<{sender}>")
        return "250 2.1.0 OK"

    async def rcpt(self, address: str, size: int = 0) -> str:
        """`size` is MAIL's SIZE, or 0."""
        try:
            recipient = recipients.find_at_once(self.backend, address)
            if not recipient:
                recipient = await asyncio.to_thread(recipients.find, self.backend, address)
            if recipient.quota:
                await asyncio.to_thread(recipients.require_room, self.backend, recipient, size)
            self.recipients.append(recipient)
        except Exception as error:
            return logs.failure(error, recipient=f"<{address}>")
        return "250 2.1.5 OK"

    def begin(self) -> MessageReceiver:
        """The message of this transaction. Its recipients are settled from here on."""
        assert self.origin
        if not self.receiver:
            self.receiver = MessageReceiver(
                self.shared, Delivery(self.backend, self.origin, self.recipients)
            )
        return self.receiver

    async def finish(self) -> list[str]:
        receiver, self.receiver = self.begin(), None
        self.reset()
        return await receiver.finish()
