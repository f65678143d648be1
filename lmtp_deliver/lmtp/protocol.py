"""aiosmtpd's LMTP class, with what it gets wrong for a delivery agent replaced.

It gains a reply for each recipient, PIPELINING, ENHANCEDSTATUSCODES, DATA in blocks with lines
of any length, and addresses as they were sent. Neither a timer nor a disconnect ends a commit.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import AnyStr

from aiosmtpd.lmtp import LMTP
from aiosmtpd.smtp import syntax

from lmtp_deliver import errors, logs
from lmtp_deliver.lmtp import envelope
from lmtp_deliver.lmtp.data import DataReader
from lmtp_deliver.lmtp.handler import Handler
from lmtp_deliver.wire import BLOCK, Wire

MAX_COMMAND = 4096  # RFC 5321's 512, and ample room for the parameters of extensions
MAX_RECIPIENTS = 1000
_MAX_MISTAKES = 20
_UNKNOWN = "500 5.5.1 Unknown command"


class Connection(LMTP):
    line_length_limit = BLOCK  # to aiosmtpd, the size of the stream's buffer

    def __init__(self, handler: Handler, on_close: Callable[["Connection"], None]) -> None:
        self._handler = handler
        self._on_close = on_close
        self._settings = handler.agent.settings.lmtp
        self._wire: Wire | None = None
        self._stop_by: float | None = None
        self._receiving = False
        self._done = False
        loop = asyncio.get_running_loop()
        super().__init__(handler, hostname=self._settings.hostname, loop=loop)

    def __dir__(self) -> list[str]:
        """aiosmtpd looks through this twice for each connection, to find the commands."""
        commands = ("LHLO", "MAIL", "RCPT", "DATA", "RSET", "NOOP", "VRFY", "HELP", "QUIT")
        return [f"smtp_{command}" for command in commands]

    @property
    def wire(self) -> Wire:
        self._wire = self._wire or Wire(self._reader, self._writer, self._settings.idle_timeout)
        return self._wire

    def _reset_timeout(self, duration: float | None = None) -> None:
        """The wire has the timer."""

    def eof_received(self) -> bool:
        self._reader.feed_eof()
        return True  # what was sent before it is still answered

    def connection_lost(self, error: Exception | None) -> None:
        asyncio.StreamReaderProtocol.connection_lost(self, None)

    def stop(self, grace: float) -> None:
        """End with 421: at once if idle, and otherwise after the message that is under way."""
        self._stop_by = self.loop.time() + (grace if self._receiving else 0)
        if self._wire:
            self._wire.end_by(self._stop_by)

    async def push(self, status: AnyStr) -> None:
        text = status if isinstance(status, str) else status.decode()
        if text[0] != "3" and text[5:6] != ".":  # aiosmtpd's own replies have no enhanced code
            text = f"{text[:3]} {'2.0.0' if text[0] == '2' else '5.5.4'}{text[3:]}"
        self.wire.send(text.encode("ascii", "replace") + b"\r\n")

    def _set_post_data_state(self) -> None:
        self._handler.reset()

    async def _handle_client(self) -> None:
        try:
            self.wire.send(f"220 {self.hostname} LMTP lmtp-deliver ready\r\n".encode())
            with suppress(EOFError, TimeoutError):
                await self._converse()
                await self.wire.flush()
        finally:
            self.wire.close()
            self._writer.close()
            self._on_close(self)

    async def _converse(self) -> None:
        mistakes = 0
        try:
            while not self._done and self._stop_by is None and mistakes < _MAX_MISTAKES:
                understood = await self._command(await self.wire.line(MAX_COMMAND))
                mistakes = 0 if understood else mistakes + 1
        except TimeoutError:
            if self._stop_by is None:
                return await self.push("421 4.4.2 Idle for too long")
        except EOFError:
            raise
        except Exception as error:  # nobody knows now where the client is in the dialogue
            logs.bug(error)
            return await self.push("421 4.3.0 Temporary local problem, try again later")
        if not self._done:
            reason = "4.7.0 Too many errors" if self._stop_by is None else "4.3.2 Shutting down"
            await self.push(f"421 {reason}")

    async def _command(self, line: bytes | None) -> bool:
        if line is None:
            await self.push("500 5.5.2 Line too long")
            return False
        name, _, argument = line.partition(b" ")
        if method := self._smtp_methods.get(name.upper().decode("latin-1")):
            await method(argument.strip(b" ").decode(errors="surrogateescape") or None)
        else:  # HELO and EHLO too (RFC 2033 4.1)
            await self.push(_UNKNOWN)
        return bool(method)

    @syntax("LHLO hostname")
    async def smtp_LHLO(self, arg: str) -> None:
        if not arg:
            return await self.push("501 5.5.4 Syntax: LHLO hostname")
        assert self.session
        self._handler.greet(envelope.client_name(arg, self.session.peer))
        size = f"SIZE {self._settings.max_message_size}"
        lines = [self.hostname, "PIPELINING", "ENHANCEDSTATUSCODES", "8BITMIME", "SMTPUTF8"]
        self.wire.send(("".join(f"250-{line}\r\n" for line in lines) + f"250 {size}\r\n").encode())

    @syntax("MAIL FROM:<address> [parameters]")
    async def smtp_MAIL(self, arg: str | None) -> None:
        await self.push(self._mail(envelope.parse_path("FROM", arg)))

    def _mail(self, path: envelope.Path | None) -> str:
        if not self._handler.client:
            return "503 5.5.1 Send LHLO first"
        if self._handler.origin:
            return "503 5.5.1 MAIL has been given already"
        if not path:
            return "501 5.1.7 Syntax: MAIL FROM:<address>"
        if path.unknown:
            return "555 5.5.4 Unsupported parameter"
        size = path.parameters.get("SIZE", "0")
        if not (size.isascii() and size.isdigit() and len(size) <= 20):
            return "501 5.5.4 SIZE must be a number"
        if int(size) > self._settings.max_message_size > 0:
            return errors.outcome(errors.TooLargeError()).reply
        return self._handler.mail(path.address, utf8="SMTPUTF8" in path.parameters)

    @syntax("RCPT TO:<address> [parameters]")
    async def smtp_RCPT(self, arg: str | None) -> None:
        if not self._handler.origin:
            await self.push("503 5.5.1 Send MAIL first")
        elif not (path := envelope.parse_path("TO", arg)):
            await self.push("501 5.1.3 Syntax: RCPT TO:<address>")
        elif path.unknown:
            await self.push("555 5.5.4 Unsupported parameter")
        elif len(self._handler.recipients) >= MAX_RECIPIENTS:
            await self.push("452 4.5.3 Too many recipients")
        else:
            await self.push(await self._handler.rcpt(path.address))

    @syntax("DATA")
    async def smtp_DATA(self, arg: str) -> None:
        if not self._handler.recipients:
            return await self.push("503 5.5.1 No valid recipients")  # RFC 2033 4.2
        if arg:
            return await self.push("501 5.5.4 Syntax: DATA")
        await self.push("354 End with <CR><LF>.<CR><LF>")
        self._receiving = True
        try:
            for reply in await self._handler.data(self._blocks()):
                await self.push(reply)
        finally:
            self._receiving = False
        await self.wire.flush()

    async def _blocks(self) -> AsyncIterator[bytes]:
        await self.wire.flush()
        reader = DataReader()
        while reader.rest is None:
            yield reader.feed(await self.wire.block())
        self.wire.unread(reader.rest)

    @syntax("VRFY <address>")
    async def smtp_VRFY(self, arg: str) -> None:
        await self.push("252 2.5.0 Try RCPT instead")

    @syntax("HELP")
    async def smtp_HELP(self, arg: str) -> None:
        await self.push(f"214 2.0.0 Commands: {' '.join(self._smtp_methods)}")  # RFC 5321 4.3.2

    @syntax("QUIT")
    async def smtp_QUIT(self, arg: str) -> None:
        self._done = True
        await self.push("221 2.0.0 Bye")
