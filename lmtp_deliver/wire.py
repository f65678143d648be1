"""One client's byte streams: lines and blocks in, batched replies out, under an idle timer."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

BLOCK = 256 << 10
T = TypeVar("T")


class Wire:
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
        self._timer: asyncio.Timeout | None = None
        self._deadline: float | None = None

    def send(self, data: bytes) -> None:
        """It goes out when we next wait for input, as RFC 2920 3.2 advises."""
        self._output.append(data)

    async def flush(self) -> None:
        output, self._output = self._output, []
        if output and not self._writer.is_closing():
            self._writer.write(b"".join(output))
            if self._writer.transport.get_write_buffer_size():
                try:
                    await self._wait(self._writer.drain())
                except TimeoutError:
                    self._writer.transport.abort()  # close() would wait for the client to read
                    raise

    def end_by(self, deadline: float) -> None:
        """From this time on the loop's clock, any wait for the client times out."""
        self._deadline = deadline
        if self._timer and not self._timer.expired():
            self._timer.reschedule(min(self._timer.when() or deadline, deadline))

    async def _wait(self, awaitable: Awaitable[T]) -> T:
        now = asyncio.get_running_loop().time()
        idle = now + self.idle_timeout if self.idle_timeout else None
        when = min(filter(None, (idle, self._deadline)), default=None)
        try:
            async with asyncio.timeout_at(when) as self._timer:
                return await awaitable
        except ConnectionError as error:
            raise EOFError from error
        finally:
            self._timer = None

    async def block(self) -> bytes:
        """Some input, not empty."""
        data, self._input, self._at = self._input[self._at :], b"", 0
        if not data:
            await self.flush()
            if self._deadline and asyncio.get_running_loop().time() >= self._deadline:
                raise TimeoutError  # a read that need not wait never meets the timer
            if not (data := await self._wait(self._reader.read(BLOCK))):
                raise EOFError
        return data

    def unread(self, data: bytes) -> None:
        """Give back the end of the last block."""
        self._input, self._at = data, 0

    async def line(self, limit: int) -> bytes | None:
        """The next line without its ending, or None for one that is too long and is skipped."""
        start = b""
        while (end := self._input.find(b"\n", self._at)) < 0:
            start = (start + self._input[self._at :])[: limit + 2]
            self.unread(b"")
            self.unread(await self.block())
        line, self._at = start + self._input[self._at : end], end + 1
        return line.removesuffix(b"\r") if len(line) <= limit + 1 else None
