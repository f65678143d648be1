"""Whole commands in, responses out, and the threads in which blocking work is done."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator

from lmtp_deliver.imap.errors import ByeError
from lmtp_deliver.imap.grammar import LITERAL_AT_END
from lmtp_deliver.runtime.client_stream import ClientStream

LIMIT_BEFORE_LOGIN, LIMIT = 64 << 10, 256 << 10
_TURN_SECONDS, _TURN_BYTES = 0.25, 2 << 20  # a change of thread is costly
_UNASKED_LITERAL = re.compile(rb"\{\d+\+\}")


class Channel:
    def __init__(self, wire: ClientStream) -> None:
        self.wire = wire
        self.limit = LIMIT_BEFORE_LOGIN  # on a command with its literals, apart from a message
        self.announced: int | None = None  # the size of a literal that has yet to be read
        self._is_waiting = False  # the client sends it only when we ask

    async def line(self) -> bytes:
        """Past the limit there is no telling where the next command begins."""
        if (line := await self.wire.line(self.limit, skip=False)) is None:
            raise ByeError("[TOOBIG] The line is too long")
        return line

    async def command_line(self) -> bytes:
        line = await self.line()
        end = line[max(line.rfind(b"{"), 0) :]
        if not (found := LITERAL_AT_END.match(end)) and _UNASKED_LITERAL.fullmatch(end):
            raise ByeError("[TOOBIG] The literal is too large")
        self.announced, self._is_waiting = (int(found[1]), not found[2]) if found else (None, False)
        return line

    async def literal(self, take: Callable[[bytes], Awaitable[None] | None]) -> None:
        """Hand the announced literal over in blocks."""
        left, self.announced = self.announced or 0, None
        if self._is_waiting:
            self.wire.send(b"+ Go on\r\n")
        while left:
            left -= len(block := await self.wire.up_to(left))
            if pending := take(block):
                await pending

    async def skip_rest(self) -> None:
        """Of a command that is refused. What is on its way must not be taken for commands."""
        skipped = 0
        while self.announced is not None and not self._is_waiting:
            if (skipped := skipped + self.announced) > self.limit == LIMIT_BEFORE_LOGIN:
                raise ByeError("[TOOBIG] The literal is too large")
            await self.literal(lambda _: None)
            skipped += len(await self.command_line())
        self.announced = None

    async def refuse(self, response: bytes) -> None:
        self.wire.send(response)
        await self.wire.flush()
        await self.skip_rest()
        await asyncio.sleep(0)  # or a flood of bad commands would hold up the other clients

    async def send_all(self, responses: Iterator[bytes]) -> None:
        """They are made in a thread, and no faster than the client reads."""
        is_done = False
        while not is_done:
            data, is_done, error = await asyncio.to_thread(_take, responses)
            self.wire.send(data)
            if error:
                raise error
            await self.wire.flush()
            if self.wire.is_closed:
                raise EOFError


def _take(responses: Iterator[bytes]) -> tuple[bytes, bool, ByeError | None]:
    pieces, room, deadline = [], _TURN_BYTES, time.monotonic() + _TURN_SECONDS
    try:
        for piece in responses:
            pieces.append(piece)
            if (room := room - len(piece)) <= 0 or (not piece and time.monotonic() > deadline):
                return b"".join(pieces), False, None
    except ByeError as error:
        return b"".join(pieces), True, error
    return b"".join(pieces), True, None
