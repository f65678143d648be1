"""One client's byte streams: lines and blocks in, batched replies out, under an idle timer."""

import asyncio
import fcntl
import ssl
import sys
import termios
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

BLOCK = 256 << 10
"""The most bytes that one read takes from the socket."""
HANDSHAKE_SECONDS = 20
_TIMER_SLACK_SECONDS = 0.001
"""A limit that is this close counts as reached, since the event loop's timers are no finer."""
_ENCODE_IN_A_THREAD_ABOVE = 64 << 10
_SECONDS_WITHOUT_PROGRESS = 120
_SECONDS_BETWEEN_LOOKS = 0.05
T = TypeVar("T")


class Codec(Protocol):
    """Stands between a stream and its socket, as compression does."""

    def encode(self, data: bytes) -> bytes:
        """Return the bytes to send for some output."""

    def decode(self, data: bytes) -> bytes:
        """Take bytes that have arrived, or none, and return some input if there is any."""


class ClientStream:
    """Reads from one client and writes to it, on the event loop.

    A method that waits raises EOFError once the client has gone, and TimeoutError once it has
    taken too long. The idle timer starts again with each wait for the client, and runs only during
    that wait, so neither slow data nor a slow disk trips it.
    """

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, idle_timeout: float
    ) -> None:
        self._reader = reader
        self._writer = writer
        writer.transport.set_write_buffer_limits(0)  # drain() then waits for every byte.
        self.idle_timeout = idle_timeout
        """In seconds. 0 is no limit."""
        self.is_behind = False
        """Whether the client has not taken all of the last output."""
        self._input = b""
        self._position = 0
        """The bytes of _input before this offset have been consumed."""
        self._output: list[bytes] = []
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._waiting_since: float | None = None
        self._deadline: float | None = None
        self._codec: Codec | None = None

    @property
    def is_closed(self) -> bool:
        """Whether the connection is closed or closing, so that output is thrown away."""
        return self._writer.is_closing()

    # Input.

    async def read_block(self) -> bytes:
        """Return some input, never none. If that means waiting, queued output is sent first."""
        data = self._input[self._position :]
        self._input = b""
        self._position = 0
        if data:
            return data
        await self.flush()
        if not self._codec:
            return await self._receive()
        # A few bytes may stand for many blocks, and others are waiting. This comes before any
        # decoding, since the caller may cancel a read that waits.
        await asyncio.sleep(0)
        data = self._codec.decode(b"")
        while not data:
            data = self._codec.decode(await self._receive())
        return data

    async def _receive(self) -> bytes:
        # The timer cannot stop a client that sends so fast that no read has to wait.
        if self._deadline and self._loop.time() >= self._deadline:
            raise TimeoutError
        data = await self._wait_for_client(self._reader.read(BLOCK))
        if not data:
            raise EOFError
        return data

    async def read_up_to(self, size: int) -> bytes:
        """Return at most `size` bytes, as read_block() does. The input after them is not copied."""
        if self._position >= len(self._input):
            self.unread(await self.read_block())
        data = self._input[self._position : self._position + size]
        self._position += len(data)
        return data

    def unread(self, data: bytes) -> None:
        """Give back the end of the last block, to be read again. It replaces any buffered input."""
        self._input = data
        self._position = 0

    async def read_line(self, limit: int, *, skip: bool = True) -> bytes | None:
        """Return the next line without its ending, or None if it is longer than `limit`.

        With `skip`, a line that is too long is read to its end, so that the next one can be read.
        """
        longest = limit + 1  # With the CR.
        start = b""  # The part of the line that came in earlier blocks.
        end = self._input.find(b"\n", self._position)
        while end < 0:
            # One byte too many proves the line too long, so no more than that is kept.
            start = (start + self._input[self._position :])[: longest + 1]
            if len(start) > longest and not skip:
                return None
            self.unread(b"")  # Or read_block() would return the same input again.
            self.unread(await self.read_block())
            end = self._input.find(b"\n")
        line = start + self._input[self._position : end]
        self._position = end + 1
        if len(line) > longest:
            return None
        return line.removesuffix(b"\r")

    # Output.

    def send(self, data: bytes) -> None:
        """Queue output. It goes out when we flush or next wait for input (RFC 2920 3.2)."""
        self._output.append(data)

    async def flush(self) -> None:
        """Send the queued output, and wait until the kernel has taken all of it."""
        output = self._output
        self._output = []
        if not output or self._writer.is_closing():
            return
        data = b"".join(output)
        if self._codec and len(data) > _ENCODE_IN_A_THREAD_ABOVE:
            data = await asyncio.to_thread(self._codec.encode, data)
        elif self._codec:
            data = self._codec.encode(data)
        self._writer.write(data)
        if self._writer.transport.get_write_buffer_size():
            self.is_behind = True
            await self._wait_for_client(self._writer.drain())
            # When the timer aborts the connection, drain() returns as if all had been sent.
            if error := self._reader.exception():
                raise error
            self.is_behind = False

    async def start_tls(self, context: ssl.SSLContext) -> None:
        """Send the queued output, and then do the server's side of a TLS handshake.

        Input that came in the clear after the command is dropped, or it would pass for encrypted.
        """
        await self.flush()
        self.unread(b"")
        reader: Any = self._reader  # asyncio has no public way to empty a reader.
        reader._buffer.clear()
        reader._maybe_resume_transport()
        await self._writer.start_tls(context, ssl_handshake_timeout=HANDSHAKE_SECONDS)
        reader._transport = self._writer.transport
        self._writer.transport.set_write_buffer_limits(0)

    async def start_codec(self, codec: Codec) -> None:
        """Send the queued output as it is, and put all that follows through a codec."""
        await self.flush()
        self.unread(codec.decode(self._input[self._position :]))
        self._codec = codec

    async def wait_until_delivered(self, is_given_up: Callable[[], bool]) -> None:
        """Wait until the client's machine has all output, for as long as the client reads on.

        Under TLS, flush() cannot see the bytes that wait below the encryption, and closing gives
        them only half a minute. The kernel's queue is empty only once those have gone too.
        """
        last_unsent = 0
        while not self.is_closed:
            unsent = self._bytes_in_the_kernel()
            if not unsent:
                return
            if unsent != last_unsent:
                last_unsent = unsent
                give_up_at = self._loop.time() + _SECONDS_WITHOUT_PROGRESS
            if self._loop.time() > give_up_at or is_given_up():
                return
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)

    def _bytes_in_the_kernel(self) -> int:
        descriptor = self._writer.get_extra_info("socket").fileno()
        return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)

    # The timer.

    def set_deadline(self, deadline: float | None) -> None:
        """Make any wait for the client time out from this time on the loop's clock.

        None lifts the deadline.
        """
        self._deadline = deadline
        self._check_timeout()

    def close(self) -> None:
        """Cancel the timer, and let go of all buffers. The socket is the caller's to close."""
        self._cancel_timer()
        self._output = []
        # The reader keeps its error, whose traceback leads back here: a cycle, which would keep
        # every response in those frames until the garbage collector came by.
        if error := self._reader.exception():
            error.__traceback__ = None

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def _wait_for_client(self, awaitable: Awaitable[T]) -> T:
        """Await a read or a drain, under the idle timeout and the deadline.

        Setting a timer for each wait is costly, so a timer from an earlier wait is left running.
        It fires too early for this wait, and _check_timeout() then sets the next one.
        """
        self._waiting_since = self._loop.time()
        if not self._timer:
            self._check_timeout()
        try:
            return await awaitable
        except ConnectionError as error:
            raise EOFError from error
        finally:
            self._waiting_since = None

    def _check_timeout(self) -> None:
        """Make the current wait fail if its time is up, and otherwise set the timer for then."""
        self._cancel_timer()
        if self._waiting_since is None:
            return
        limits = []
        if self.idle_timeout:
            limits.append(self._waiting_since + self.idle_timeout)
        if self._deadline:
            limits.append(self._deadline)
        if not limits:
            return
        expires = min(limits)
        if expires > self._loop.time() + _TIMER_SLACK_SECONDS:
            self._timer = self._loop.call_at(expires, self._check_timeout)
            return
        self._reader.set_exception(TimeoutError())
        if self._writer.transport.get_write_buffer_size():
            self._writer.transport.abort()  # Closing would wait for the client to read.
