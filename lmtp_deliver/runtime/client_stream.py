"""One client's byte streams: lines and blocks in, batched replies out, under an idle timer."""

import asyncio
import ssl
from collections.abc import Awaitable
from typing import Any, TypeVar

BLOCK = 256 << 10
HANDSHAKE_SECONDS = 20
T = TypeVar("T")


class ClientStream:
    """Raises EOFError once the client has gone, and TimeoutError once it has taken too long.

    The timer runs only while we wait for the client, so neither slow data nor a slow disk trip it.
    """

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, idle_timeout: float
    ) -> None:
        self._reader = reader
        self._writer = writer
        writer.transport.set_write_buffer_limits(0)  # so that drain() waits for every byte
        self.idle_timeout = idle_timeout
        self._input = b""
        self._at = 0
        self._output: list[bytes] = []
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._waiting_since: float | None = None
        self._deadline: float | None = None

    @property
    def is_closed(self) -> bool:
        return self._writer.is_closing()

    def send(self, data: bytes) -> None:
        """It goes out when we next wait for input, as RFC 2920 3.2 advises."""
        self._output.append(data)

    async def flush(self) -> None:
        output, self._output = self._output, []
        if output and not self._writer.is_closing():
            self._writer.write(b"".join(output))
            if self._writer.transport.get_write_buffer_size():
                await self._wait(self._writer.drain())
                if error := self._reader.exception():  # the timer's abort() wakes drain() quietly
                    raise error

    async def start_tls(self, context: ssl.SSLContext) -> None:
        """Whatever came in the clear after the command is dropped, lest it pass for encrypted."""
        await self.flush()
        self.unread(b"")
        reader: Any = self._reader  # asyncio offers no way to do this
        reader._buffer.clear()
        reader._maybe_resume_transport()
        await self._writer.start_tls(context, ssl_handshake_timeout=HANDSHAKE_SECONDS)
        reader._transport = self._writer.transport

    def end_by(self, deadline: float | None) -> None:
        """From this time on the loop's clock, any wait for the client times out."""
        self._deadline = deadline
        self._watch()

    async def _wait(self, awaitable: Awaitable[T]) -> T:
        """One timer serves many waits, since setting one for each is costly."""
        self._waiting_since = self._loop.time()
        if not self._timer:
            self._watch()
        try:
            return await awaitable
        except ConnectionError as error:
            raise EOFError from error
        finally:
            self._waiting_since = None

    def _watch(self) -> None:
        self.close()
        if self._waiting_since is None:
            return
        idle = self._waiting_since + self.idle_timeout if self.idle_timeout else None
        when = min(filter(None, (idle, self._deadline)), default=None)
        if when and when > self._loop.time() + 0.001:
            self._timer = self._loop.call_at(when, self._watch)
        elif when:
            self._reader.set_exception(TimeoutError())
            if self._writer.transport.get_write_buffer_size():
                self._writer.transport.abort()  # closing would wait for the client to read

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def block(self) -> bytes:
        """Some input, not empty."""
        data, self._input, self._at = self._input[self._at :], b"", 0
        if not data:
            await self.flush()
            if self._deadline and self._loop.time() >= self._deadline:
                raise TimeoutError  # a read that need not wait never meets the timer
            if not (data := await self._wait(self._reader.read(BLOCK))):
                raise EOFError
        return data

    async def up_to(self, size: int) -> bytes:
        """As block(), but it does not copy what follows."""
        if self._at >= len(self._input):
            self.unread(await self.block())
        data = self._input[self._at : self._at + size]
        self._at += len(data)
        return data

    def unread(self, data: bytes) -> None:
        """Give back the end of the last block."""
        self._input, self._at = data, 0

    async def line(self, limit: int, *, skip: bool = True) -> bytes | None:
        """The next line without its ending. None if it is too long; `skip` reads it to its end."""
        start = b""
        while (end := self._input.find(b"\n", self._at)) < 0:
            start = (start + self._input[self._at :])[: limit + 2]
            if len(start) > limit + 1 and not skip:
                return None
            self.unread(b"")
            self.unread(await self.block())
        line, self._at = start + self._input[self._at : end], end + 1
        return line.removesuffix(b"\r") if len(line) <= limit + 1 else None
