"""One client, from the greeting to the end: read each command, and see that it is answered."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, suppress

from lmtp_deliver.auth.sasl import Credentials
from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.imap import dispatch, errors, guard
from lmtp_deliver.imap.channel import LIMIT, Channel
from lmtp_deliver.imap.commands import append, idle, login
from lmtp_deliver.imap.errors import BadError, ByeError, NoError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.imap.watcher import Watcher
from lmtp_deliver.runtime import logs
from lmtp_deliver.runtime.client_stream import BLOCK, HANDSHAKE_SECONDS, ClientStream
from lmtp_deliver.runtime.metrics import Counters
from lmtp_deliver.text.charsets import decode_bytes
from lmtp_deliver.users.directory import User

_MOST_BEFORE_LOGIN = 30  # commands
_CLOSING_SECONDS = 30  # asyncio gives up then
_HASHING_AT_ONCE = 2  # Argon2 takes 64 MB


class Shared:
    """What the connections of one worker have in common."""

    def __init__(self, backend: Backend, tls: ssl.SSLContext | None, counters: Counters) -> None:
        self.backend = backend
        self.tls = tls
        self.counters = counters
        self.guard = guard.Guard(backend.settings.imap)
        self.watcher = Watcher()
        self.hashing = ThreadPoolExecutor(_HASHING_AT_ONCE)


class Connection:
    def __init__(self, shared: Shared, begins_with_tls: bool) -> None:
        self._shared = shared
        self._settings = shared.backend.settings.imap
        self._is_secure = begins_with_tls
        self._wire: ClientStream | None = None
        self._stopping = False
        self._timeout: asyncio.Timeout | None = None
        self._place = ExitStack()
        self._loop = asyncio.get_running_loop()
        self._login_by = self._loop.time() + self._settings.login_timeout

    def stop(self) -> None:
        """A change that is being written is finished and answered."""
        self._stopping = True
        if self._wire:
            self._wire.end_by(self._loop.time())
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(self._loop.time())

    @asynccontextmanager
    async def _until(self, deadline: float) -> AsyncIterator[None]:
        """For the waits that the wire does not time. A stop ends them too."""
        if self._stopping or self._loop.time() >= deadline:
            raise TimeoutError
        try:
            async with asyncio.timeout_at(deadline) as self._timeout:
                yield
        finally:
            self._timeout = None

    async def serve(self, client: socket.socket) -> None:
        self._address = None if client.family == socket.AF_UNIX else client.getpeername()[0]
        self._network = guard.network_of(self._address)
        protocol = asyncio.StreamReaderProtocol(asyncio.StreamReader(BLOCK), self._on_connect)
        tls = self._shared.tls if self._is_secure else None
        with self._place:
            try:
                self._take_place(None)
            except ByeError as error:
                client.send(b"" if tls else errors.line(b"* BYE", error), socket.MSG_DONTWAIT)
                return client.close()
            seconds = HANDSHAKE_SECONDS if tls else None
            async with self._until(self._login_by):
                await self._loop.connect_accepted_socket(
                    lambda: protocol, client, ssl=tls, ssl_handshake_timeout=seconds
                )
            await self._talk()

    def _take_place(self, account: str | None) -> None:
        self._place.close()
        try:
            client = self._network and (account or self._network)
            self._place.enter_context(self._shared.guard.place(client))
        except ByeError as error:
            who = {"client": self._address, "user": account}
            logs.event("turned away", logging.WARNING, **who, reply=error)
            raise

    def _on_connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer, self._wire = writer, ClientStream(reader, writer, self._settings.idle_timeout)

    async def _talk(self) -> None:
        wire = self._wire
        assert wire
        offers_tls = bool(self._shared.tls) and not self._is_secure
        self._session = Session(
            self._shared.backend, self._is_secure or not self._network, offers_tls
        )
        self._channel = Channel(wire)
        wire.end_by(self._login_by)
        wire.send(b"* OK [%s] lmtp-deliver ready\r\n" % self._session.capabilities())
        try:
            with suppress(EOFError, OSError):
                if farewell := await self._converse():
                    wire.send(errors.line(b"* BYE", farewell))
                await wire.flush()
        finally:
            wire.close()
            self._writer.close()
        with suppress(OSError):  # TLS keeps the socket until the client agrees, so it still counts
            async with self._until(self._loop.time() + _CLOSING_SECONDS):
                await self._writer.wait_closed()

    async def _converse(self) -> str | None:
        count = 0
        try:
            while not (self._session.is_over or self._stopping):
                if (count := count + 1) > _MOST_BEFORE_LOGIN and not self._session.user:
                    return "Too many commands before login"
                await self._command()
        except ByeError as error:
            return str(error)
        except TimeoutError:
            if not self._stopping:
                return "Idle for too long" if self._session.user else "Too slow to log in"
        return None if self._session.is_over else "[UNAVAILABLE] Shutting down"

    async def _command(self) -> None:
        channel, session = self._channel, self._session
        request = Request(await channel.command_line())
        try:
            handler = dispatch.admit(session, request).handler
            await self._read_literals(request)
            handler = handler or await self._in_dialogue(request)
        except (ByeError, EOFError, TimeoutError, ssl.SSLError, ConnectionError):
            raise
        except Exception as error:
            return await channel.refuse(errors.response(request.label, error, session.name))
        if handler:
            await channel.send_all(dispatch.run(session, request, handler))

    async def _read_literals(self, request: Request) -> None:
        channel = self._channel
        while True:
            is_message = request.name == "APPEND" and append.has_reached_message(request)
            size = None if is_message else channel.announced
            if request.size + (size or 0) > channel.limit:
                raise BadError("[TOOBIG] The command is too long")
            if size is None:
                return
            request.extend(b"\r\n")
            await channel.literal(request.extend)
            request.extend(await channel.command_line())

    async def _in_dialogue(self, request: Request) -> dispatch.Handler | None:
        """The commands that wait for the client. Those that return nothing have answered."""
        if request.name == "APPEND":
            await append.append(self._session, request, self._channel)
        elif request.name == "IDLE":
            await idle.idle(self._session, request, self._channel, self._shared.watcher)
        elif request.name == "STARTTLS":
            await self._start_tls(request)
            return None
        else:
            await self._log_in(await login.credentials(request, self._channel))
            request.code = self._session.capabilities()
        return dispatch.carried_out

    async def _start_tls(self, request: Request) -> None:
        request.end()
        if not (self._session.offers_tls and self._shared.tls):
            raise BadError("TLS is in use already" if self._is_secure else "TLS is not set up")
        self._channel.wire.send(b"%s OK Begin TLS now\r\n" % request.label)
        async with self._until(self._login_by):
            await self._channel.wire.start_tls(self._shared.tls)
        self._is_secure, self._session.is_private, self._session.offers_tls = True, True, False

    async def _log_in(self, given: Credentials) -> None:
        async with self._until(self._login_by):
            user = await self._verified(given)
        self._take_place(user.account)
        logs.event("login", client=self._address, user=user.account, tls=self._is_secure or None)
        self._session.user, self._channel.limit = user, LIMIT
        self._channel.wire.end_by(self._loop.time() if self._stopping else None)

    async def _verified(self, given: Credentials) -> User:
        shared, loop = self._shared, self._loop
        async with shared.guard.turn(self._network):
            answer_at = loop.time() + self._settings.failure_delay
            user = await loop.run_in_executor(shared.hashing, login.log_in, shared.backend, given)
            shared.counters.add("login succeeded" if user else "login failed")
            if user:
                return user
            shared.guard.note_failure(self._network, given.user, given.password)
        name = decode_bytes(given.user[:255])
        logs.event("login failed", logging.WARNING, client=self._address, user=name)
        await asyncio.sleep(answer_at - loop.time())
        raise NoError("[AUTHENTICATIONFAILED] Wrong user or password")
