"""One client, from the greeting to the close: read each command, and see that it is answered."""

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
from lmtp_deliver.imap.channel import LIMIT_AFTER_LOGIN, Channel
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

_MAX_COMMANDS_BEFORE_LOGIN = 30
_MAX_LOGGED_NAME_BYTES = 255
_TLS_SHUTDOWN_SECONDS = 30  # asyncio gives up on a TLS shutdown after this long.
_PASSWORD_THREADS = 2  # Each Argon2 hash takes 64 MB.


class Shared:
    """Holds what the connections of one worker have in common."""

    def __init__(self, backend: Backend, tls: ssl.SSLContext | None, counters: Counters) -> None:
        self.backend = backend
        self.tls = tls
        self.counters = counters
        self.guard = guard.Guard(backend.settings.imap)
        self.watcher = Watcher()
        self.suspect_guids: set[str] = set()
        self.password_threads = ThreadPoolExecutor(_PASSWORD_THREADS)


class Connection:
    """Serves one IMAP client. All its methods run on the event loop."""

    # These are set as serve() gets the connection going.
    _address: str | None  # None on a Unix socket
    _network: str | None  # None for any local client
    _writer: asyncio.StreamWriter
    _session: Session
    _channel: Channel

    def __init__(self, shared: Shared, begins_with_tls: bool) -> None:
        self._shared = shared
        self._settings = shared.backend.settings.imap
        self._uses_tls = begins_with_tls
        self._stream: ClientStream | None = None
        self._stopping = False
        self._timeout: asyncio.Timeout | None = None
        self._slot = ExitStack()  # holds this connection's count in the Guard
        self._loop = asyncio.get_running_loop()
        self._login_deadline = self._loop.time() + self._settings.login_timeout

    def stop(self) -> None:
        """Make serve() say BYE and return. A change that is being written is answered first."""
        self._stopping = True
        if self._stream:
            self._stream.set_deadline(self._loop.time())
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(self._loop.time())

    @asynccontextmanager
    async def _time_limit(self, deadline: float) -> AsyncIterator[None]:
        """Raise TimeoutError in the block at the deadline, or as soon as stop() is called.

        This is for the waits that ClientStream does not time.
        """
        if self._stopping or self._loop.time() >= deadline:
            raise TimeoutError
        try:
            async with asyncio.timeout_at(deadline) as timeout:
                self._timeout = timeout
                yield
        finally:
            self._timeout = None

    async def serve(self, client: socket.socket) -> None:
        """Talk IMAP on an accepted socket until the connection ends."""
        self._address = None if client.family == socket.AF_UNIX else client.getpeername()[0]
        self._network = guard.network_of(self._address)
        protocol = asyncio.StreamReaderProtocol(asyncio.StreamReader(BLOCK), self._on_connect)
        tls = self._shared.tls if self._uses_tls else None
        with self._slot:
            try:
                self._take_slot(account=None)
            except ByeError as error:
                # A client on the TLS port could not read a BYE before the handshake.
                refusal = b"" if tls else errors.status_line(b"* BYE", error)
                client.send(refusal, socket.MSG_DONTWAIT)
                client.close()
                return
            handshake_seconds = HANDSHAKE_SECONDS if tls else None
            async with self._time_limit(self._login_deadline):
                await self._loop.connect_accepted_socket(
                    lambda: protocol, client, ssl=tls, ssl_handshake_timeout=handshake_seconds
                )
            await self._run_session()

    def _take_slot(self, account: str | None) -> None:
        """Count the connection against the account, or before login against the client's network.

        The slot that it had is given up. Local clients have no limit.
        """
        self._slot.close()
        counted_as = (account or self._network) if self._network else None
        try:
            self._slot.enter_context(self._shared.guard.connection_slot(counted_as))
        except ByeError as error:
            logs.event(
                "turned away", logging.WARNING, client=self._address, user=account, reply=error
            )
            raise

    def _on_connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._stream = ClientStream(reader, writer, self._settings.idle_timeout)

    async def _run_session(self) -> None:
        """Greet the client, serve its commands, and close the connection."""
        stream = self._stream
        assert stream
        self._session = Session(
            self._shared.backend,
            allows_password=self._uses_tls or not self._network,
            offers_tls=bool(self._shared.tls) and not self._uses_tls,
            suspect_guids=self._shared.suspect_guids,
        )
        self._channel = Channel(stream)
        stream.set_deadline(self._login_deadline)
        stream.send(b"* OK [%s] lmtp-deliver ready\r\n" % self._session.capabilities())
        try:
            with suppress(EOFError, OSError):
                if bye_text := await self._command_loop():
                    stream.send(errors.status_line(b"* BYE", bye_text))
                await stream.flush()
        finally:
            stream.close()
            self._writer.close()
        # With TLS the socket stays open until the client agrees to close. Wait for that, so that
        # the connection counts against the limits for as long as it has a socket.
        with suppress(OSError):
            async with self._time_limit(self._loop.time() + _TLS_SHUTDOWN_SECONDS):
                await self._writer.wait_closed()

    async def _command_loop(self) -> str | None:
        """Serve commands until the session ends. Return the text of the BYE, if one is owed."""
        commands = 0
        try:
            while not (self._session.is_logged_out or self._stopping):
                commands += 1
                if commands > _MAX_COMMANDS_BEFORE_LOGIN and not self._session.user:
                    return "Too many commands before login"
                await self._serve_command()
        except ByeError as error:
            return str(error)
        except TimeoutError:
            if not self._stopping:
                return "Idle for too long" if self._session.user else "Too slow to log in"
        return None if self._session.is_logged_out else "[UNAVAILABLE] Shutting down"

    async def _serve_command(self) -> None:
        channel = self._channel
        session = self._session
        request = Request(await channel.command_line())
        try:
            handler = dispatch.admit(session, request).handler
            await self._read_literals(request)
            if not handler:
                handler = await self._run_interactive(request)
        except (ByeError, EOFError, TimeoutError, ssl.SSLError, ConnectionError):
            raise
        except Exception as error:
            await channel.refuse(errors.response(request.tag, error, session.account_name))
            return
        if handler:
            await channel.send_all(dispatch.run(session, request, handler))

    async def _read_literals(self, request: Request) -> None:
        """Read the rest of the command into the request.

        The message of an APPEND is left unread, since it is streamed and has a limit of its own.
        """
        channel = self._channel
        while True:
            is_message = request.name == "APPEND" and append.has_reached_message(request)
            literal_size = None if is_message else channel.literal_size
            if request.size + (literal_size or 0) > channel.limit:
                raise BadError("[TOOBIG] The command is too long")
            if literal_size is None:
                return
            request.extend(b"\r\n")
            await channel.read_literal(request.extend)
            request.extend(await channel.command_line())

    async def _run_interactive(self, request: Request) -> dispatch.Handler | None:
        """Carry out a command that has to wait for the client.

        Return the handler for dispatch.run(), or None if the tagged response has been sent.
        """
        if request.name == "APPEND":
            await append.append(self._session, request, self._channel)
        elif request.name == "IDLE":
            await idle.idle(self._session, request, self._channel, self._shared.watcher)
        elif request.name == "STARTTLS":
            await self._start_tls(request)
            return None
        else:  # LOGIN or AUTHENTICATE
            credentials = await login.read_credentials(request, self._channel)
            await self._log_in(credentials)
            request.response_code = self._session.capabilities()
        return dispatch.already_done

    async def _start_tls(self, request: Request) -> None:
        request.expect_end()
        if not (self._session.offers_tls and self._shared.tls):
            raise BadError("TLS is in use already" if self._uses_tls else "TLS is not set up")
        self._channel.stream.send(b"%s OK Begin TLS now\r\n" % request.tag)
        async with self._time_limit(self._login_deadline):
            await self._channel.stream.start_tls(self._shared.tls)
        self._uses_tls = True
        self._session.allows_password = True
        self._session.offers_tls = False

    async def _log_in(self, credentials: Credentials) -> None:
        async with self._time_limit(self._login_deadline):
            user = await self._authenticate(credentials)
        self._take_slot(user.account)
        logs.event("login", client=self._address, user=user.account, tls=self._uses_tls or None)
        self._session.user = user
        self._channel.limit = LIMIT_AFTER_LOGIN
        # Lift the login deadline, but do not undo a stop() that came during the login.
        self._channel.stream.set_deadline(self._loop.time() if self._stopping else None)

    async def _authenticate(self, credentials: Credentials) -> User:
        """Return the user, or raise NoError `imap.failure_delay` after the check began."""
        shared = self._shared
        async with shared.guard.login_attempt(self._network):
            refuse_at = self._loop.time() + self._settings.failure_delay
            user = await self._loop.run_in_executor(
                shared.password_threads, login.log_in, shared.backend, credentials
            )
            shared.counters.add("login succeeded" if user else "login failed")
            if user:
                return user
            shared.guard.note_failure(self._network, credentials.user, credentials.password)
        name = decode_bytes(credentials.user[:_MAX_LOGGED_NAME_BYTES])
        logs.event("login failed", logging.WARNING, client=self._address, user=name)
        await asyncio.sleep(refuse_at - self._loop.time())
        raise NoError("[AUTHENTICATIONFAILED] Wrong user or password")
