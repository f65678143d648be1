"""IDLE (RFC 2177)."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from lmtp_deliver.errors import AgentError
from lmtp_deliver.imap.channel import Channel
from lmtp_deliver.imap.errors import BadError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.imap.watcher import Watcher
from lmtp_deliver.runtime.client_stream import ClientStream

_KEEP_ALIVE_SECONDS = 120  # routers forget a silent connection


async def idle(session: Session, request: Request, channel: Channel, watcher: Watcher) -> None:
    request.end()
    account = await asyncio.to_thread(lambda: session.account)
    channel.wire.send(b"+ Idling\r\n")
    while True:
        with watcher.change(account) as change:
            await channel.send_all(_news(session))
            if await _has_input(channel.wire, change):
                break
        if not change.done():
            channel.wire.send(b"* OK Still here\r\n")
    if (await channel.command_line()).upper() != b"DONE":
        raise BadError("Expected DONE")


def _news(session: Session) -> Iterator[bytes]:
    with suppress(AgentError, OSError):  # mail is not shown until the users file is back
        session.confirm_user()
        yield from session.untagged_updates()


async def _has_input(wire: ClientStream, change: asyncio.Future[None]) -> bool:
    """It gives up before the idle timer would, which is not meant for IDLE."""
    reading = asyncio.ensure_future(wire.block())
    either: list[asyncio.Future[bytes] | asyncio.Future[None]] = [reading, change]
    seconds = min(_KEEP_ALIVE_SECONDS, wire.idle_timeout / 2 or _KEEP_ALIVE_SECONDS)
    await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    reading.cancel()
    with suppress(asyncio.CancelledError):
        wire.unread(await reading)
        return True
    return False
