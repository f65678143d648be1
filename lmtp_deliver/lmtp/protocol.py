"""aiosmtpd's LMTP class, with what it gets wrong for a delivery agent replaced.

It gains a reply for each recipient, PIPELINING, ENHANCEDSTATUSCODES, CHUNKING, DATA in blocks with
lines of any length, and addresses as sent. Neither a timer nor a disconnect ends a commit.
"""

import asyncio
import logging
import re
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import AnyStr

from aiosmtpd.lmtp import LMTP
from aiosmtpd.smtp import syntax

from lmtp_deliver import errors
from lmtp_deliver.lmtp import envelope
from lmtp_deliver.lmtp.data import DataReader
from lmtp_deliver.lmtp.handler import Handler
from lmtp_deliver.runtime import logs
from lmtp_deliver.runtime.client_stream import BLOCK, ClientStream

MAX_COMMAND = 4096  # RFC 5321's 512, and ample room for the parameters of extensions
MAX_RECIPIENTS = 1000
_MAX_MISTAKES = 20
_CHUNK = re.compile("([0-9]{1,20})( +LAST)?", re.IGNORECASE | re.ASCII)
_UNKNOWN = "500 5.5.1 Unknown command"


class Connection(LMTP):
    line_length_limit = BLOCK  # to aiosmtpd, the size of the stream's buffer

    def __init__(
        self, handler: Handler, tls: ssl.SSLContext | None, on_close: Callable[[], None]
    ) -> None:
        self._handler = handler
        self._on_close = on_close
        self._settings = handler.backend.settings.lmtp
        self._wire: ClientStream | None = None
        self._stop_by: float | None = None
        self._tls = tls
        self._secure = False
        self._declared = 0
        self._done = False
        loop = asyncio.get_running_loop()
        super().__init__(handler, hostname=self._settings.hostname, loop=loop)

    def __dir__(self) -> list[str]:
        """aiosmtpd looks through this twice for each connection, to find the commands."""
        commands = ("LHLO", "MAIL", "RCPT", "DATA", "BDAT", "RSET", "NOOP", "VRFY", "HELP", "QUIT")
        return [f"smtp_{command}" for command in (*commands, *["STARTTLS"] * bool(self._tls))]

    @property
    def wire(self) -> ClientStream:
        self._wire = self._wire or ClientStream(
            self._reader, self._writer, self._settings.idle_timeout
        )
        return self._wire

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # By its family, since a TCP socket that has been reset has no peer either.
        self._is_local = transport.get_extra_info("socket").family == socket.AF_UNIX
        super().connection_made(transport)

    def _reset_timeout(self, duration: float | None = None) -> None:
        """The wire has the timer."""

    def eof_received(self) -> bool:
        self._reader.feed_eof()
        return not self._secure  # what was sent before it is still answered, where TLS lets us

    def connection_lost(self, error: Exception | None) -> None:
        asyncio.StreamReaderProtocol.connection_lost(self, None)

    def stop(self, grace: float) -> None:
        """End with 421: at once if idle, and otherwise after the message that is under way."""
        self._stop_by = self.loop.time() + (grace if self._handler.receiver else 0)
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
            self._handler.reset()
            self.wire.close()
            self._writer.close()
            self._on_close()

    async def _converse(self) -> None:
        mistakes = 0
        try:
            while not self._done and not self._must_stop() and mistakes < _MAX_MISTAKES:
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

    def _must_stop(self) -> bool:
        return self._stop_by is not None and not self._handler.receiver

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
        lines += ["CHUNKING", "STARTTLS"] if self._tls and not self._secure else ["CHUNKING"]
        self.wire.send(("".join(f"250-{line}\r\n" for line in lines) + f"250 {size}\r\n").encode())

    @syntax("MAIL FROM:<address> [parameters]")
    async def smtp_MAIL(self, arg: str | None) -> None:
        await self.push(self._mail(envelope.parse_path("FROM", arg)))

    def _mail(self, path: envelope.Path | None) -> str:
        if not self._handler.client:
            return "503 5.5.1 Send LHLO first"
        if self._lacks_tls():  # not 530 (RFC 3207 4): an MTA that is set up wrongly would bounce
            return "451 4.7.0 Send STARTTLS first"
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
        self._declared = int(size)
        protocol = "UTF8" * ("SMTPUTF8" in path.parameters) + "LMTP" + "S" * self._secure
        return self._handler.mail(path.address, protocol)

    def _lacks_tls(self) -> bool:
        wanted = self._settings.require_tls or self._settings.client_ca
        return bool(wanted and not self._secure and not self._is_local)

    @syntax("STARTTLS")
    async def smtp_STARTTLS(self, arg: str) -> None:
        if arg or self._secure or not self._tls:
            return await self.push("501 5.5.4 Syntax: STARTTLS" if arg else "503 5.5.1 TLS is on")
        await self.push("220 2.0.0 Ready for TLS")
        self._handler.greet("")  # RFC 3207 4.2: all that was said is forgotten
        self._secure = True
        try:
            await self.wire.start_tls(self._tls)
        except OSError as error:
            logs.event("no TLS", logging.WARNING, cause=str(error) or type(error).__name__)
            raise EOFError from error

    @syntax("RCPT TO:<address> [parameters]")
    async def smtp_RCPT(self, arg: str | None) -> None:
        if not self._handler.origin:
            await self.push("503 5.5.1 Send MAIL first")
        elif self._handler.receiver:
            await self.push("503 5.5.1 The message has begun")
        elif not (path := envelope.parse_path("TO", arg)):
            await self.push("501 5.1.3 Syntax: RCPT TO:<address>")
        elif path.unknown:
            await self.push("555 5.5.4 Unsupported parameter")
        elif len(self._handler.recipients) >= MAX_RECIPIENTS:
            await self.push("452 4.5.3 Too many recipients")
        else:
            if not (reply := await self._handler.rcpt(path.address, self._declared)).startswith(
                "2"
            ):
                self._handler.shared.counters.count_replies("recipient", [reply])
            await self.push(reply)

    @syntax("DATA")
    async def smtp_DATA(self, arg: str) -> None:
        if not self._handler.recipients:
            return await self.push("503 5.5.1 No valid recipients")  # RFC 2033 4.2
        if arg:
            return await self.push("501 5.5.4 Syntax: DATA")
        if self._handler.receiver:
            return await self.push("503 5.5.1 The message has begun with BDAT")  # RFC 3030 2
        await self.push("354 End with <CR><LF>.<CR><LF>")
        receiver, reader = self._handler.begin(), DataReader()
        await self.wire.flush()
        while reader.rest is None:
            await receiver.add(reader.feed(await self.wire.block()))
        self.wire.unread(reader.rest)
        await self._finish()

    async def _finish(self) -> None:
        for reply in await self._handler.finish():
            await self.push(reply)
        await self.wire.flush()

    @syntax("BDAT size [LAST]")
    async def smtp_BDAT(self, arg: str | None) -> None:
        if not (found := _CHUNK.fullmatch(arg or "")):
            self._done = True  # nobody knows where the chunk ends, and it must not be obeyed
            return await self.push("501 5.5.4 Syntax: BDAT size [LAST]")
        receiver = self._handler.begin() if self._handler.recipients else None
        left = int(found[1])
        while left:  # RFC 3030 2: even a chunk that is refused is read
            block = await self.wire.block()
            self.wire.unread(block[left:])
            left -= len(block := block[:left])
            if receiver:
                await receiver.add(block)
        if receiver:
            return await (self._finish() if found[2] else self.push("250 2.0.0 Chunk taken"))
        if not (found[2] and self._handler.origin):  # RFC 2033 4.3: no recipient, so no reply
            await self.push("503 5.5.1 No valid recipients")
        self._handler.reset()  # a later chunk must not pass for the whole message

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
