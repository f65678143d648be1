"""APPEND. The message streams through the splitter as a delivery does, and is stored as sent."""

import asyncio
from collections.abc import Awaitable

from lmtp_deliver.imap.channel import Channel
from lmtp_deliver.imap.commands.change import require_room_for
from lmtp_deliver.imap.errors import BadError, NoError
from lmtp_deliver.imap.grammar import LITERAL_AT_END, Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.runtime.client_stream import BLOCK
from store import Intake, NotFoundError, OverQuotaError, Target


def has_reached_message(request: Request) -> bool:
    """The only other literal is the mailbox's name, which comes first."""
    return not LITERAL_AT_END.fullmatch(request.rest[1:])


async def append(session: Session, request: Request, channel: Channel) -> None:
    target = Target(session.name or "", request.space().mailbox())
    if request.sees(b" ("):
        target.flags = request.space().flags()
    if request.sees(b' "'):
        target.received = request.space().date_time()
    size = int(request.space().match(LITERAL_AT_END, "the message as a literal")[1])
    with await asyncio.to_thread(_begin, session, target, size) as intake:
        upload = _Upload(intake)
        await channel.literal(upload.take)
        if await channel.command_line():
            raise BadError("Expected the end of the command after the message")
        request.code = await asyncio.to_thread(upload.save, target)


def _begin(session: Session, target: Target, size: int) -> Intake:
    """Refuse before the message is sent, where that is possible."""
    session.confirm_user()
    if size > (limit := session.backend.settings.lmtp.max_message_size) > 0:
        raise NoError(f"[TOOBIG] A message may have {limit} bytes")
    if not size:
        raise NoError("[CANNOT] The message is empty")
    require_room_for(target.flags, session.destination(target.mailbox))
    target.quota = session.quota
    if target.quota and session.account.usage().size + size > target.quota:
        raise OverQuotaError("The account has no room for this message")
    session.backend.store.require_space()
    return session.backend.store.receive()


class _Upload:
    """A failure is kept until the whole literal has been read."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._held = bytearray()
        self._failure: Exception | None = None

    def take(self, block: bytes) -> Awaitable[None] | None:
        self._held += block
        return asyncio.to_thread(self._write) if len(self._held) >= BLOCK else None

    def _write(self) -> None:
        data, self._held = bytes(self._held), bytearray()
        try:
            if not self._failure:
                self._intake.write(data)
        except Exception as error:
            self._failure = error

    def save(self, target: Target) -> bytes:
        self._write()
        result = self._failure or self._intake.save([target])[0]
        if isinstance(result, Exception):
            raise NoError(f"[TRYCREATE] {result}") if isinstance(result, NotFoundError) else result
        return b"APPENDUID %d %d" % (result.uidvalidity, result.uid)
