"""APPEND. The message streams through the splitter as a delivery does, and is stored as sent."""

import asyncio
from collections.abc import Awaitable

from lmtp_deliver.imap.channel import Channel
from lmtp_deliver.imap.commands.change import check_keyword_limit
from lmtp_deliver.imap.errors import BadError, NoError
from lmtp_deliver.imap.grammar import LITERAL_AT_END, Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.runtime.client_stream import BLOCK
from store import Intake, NotFoundError, OverQuotaError, Saved, Target


def has_reached_message(request: Request) -> bool:
    """Return whether a literal that an APPEND announces now would be its message.

    The only other literal that it can have is the mailbox name, which is the first argument.
    """
    arguments = request.rest[1:]  # without the space after APPEND
    return not LITERAL_AT_END.fullmatch(arguments)


async def append(session: Session, request: Request, channel: Channel) -> None:
    """Read the message from the client, save it, and set APPENDUID (RFC 4315) for the OK."""
    target = Target(session.account_name or "", request.space().mailbox())
    if request.next_is(b" ("):
        target.flags = request.space().flag_list()
    if request.next_is(b' "'):
        target.received = request.space().date_time()
    literal = request.space().match(LITERAL_AT_END, "the message as a literal")
    intake = await asyncio.to_thread(_open_intake, session, target, int(literal["size"]))
    with intake:
        upload = _Upload(intake)
        await channel.read_literal(upload.add)
        if await channel.command_line():
            raise BadError("Expected the end of the command after the message")
        saved = await asyncio.to_thread(upload.save, target)
        request.response_code = b"APPENDUID %d %d" % (saved.uidvalidity, saved.uid)


def _open_intake(session: Session, target: Target, size: int) -> Intake:
    """Set the target's quota, and return an intake for the message.

    Whatever can be refused is refused here, before the client is asked for the message.
    """
    session.recheck_user()
    limit = session.backend.settings.lmtp.max_message_size
    if limit > 0 and size > limit:
        raise NoError(f"[TOOBIG] A message may have {limit} bytes")
    if not size:
        raise NoError("[CANNOT] The message is empty")
    check_keyword_limit(target.flags, session.destination(target.mailbox))
    target.quota = session.quota
    if target.quota and session.account.usage().size + size > target.quota:
        raise OverQuotaError("The account has no room for this message")
    session.backend.store.require_space()
    return session.backend.store.receive()


class _Upload:
    """Collects the message on the event loop, and writes it to the intake in a thread.

    A failure to write is held until save(), so that the whole literal is read in any case.
    """

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._buffer = bytearray()
        self._failure: Exception | None = None

    def add(self, block: bytes) -> Awaitable[None] | None:
        """Buffer a block. Once the buffer is full, return a write for the caller to await."""
        self._buffer += block
        if len(self._buffer) >= BLOCK:
            return asyncio.to_thread(self._write_buffer)
        return None

    def _write_buffer(self) -> None:
        data = bytes(self._buffer)
        self._buffer = bytearray()
        if self._failure:
            return
        try:
            self._intake.write(data)
        except Exception as error:
            self._failure = error

    def save(self, target: Target) -> Saved:
        """Write the rest of the message, and save it. This blocks."""
        self._write_buffer()
        result = self._failure or self._intake.save([target])[0]
        if isinstance(result, NotFoundError):
            raise NoError(f"[TRYCREATE] {result}")
        if isinstance(result, Exception):
            raise result
        return result
