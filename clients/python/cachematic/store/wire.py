"""Connections to Redis servers, blocking or asyncio, from redis-py."""

import asyncio
import contextlib
import os
from collections.abc import AsyncGenerator, Sequence
from typing import Any, cast

import redis.asyncio.connection
import redis.connection
from redis.exceptions import RedisError, ResponseError

from ..errors import ConfigurationError
from ..runtime import Runtime, keep_inherited, reset_on_fork
from .url import Address, Login, Tls

Command = Sequence[bytes | str | int]
FAILURES = (RedisError, OSError)

_MAX_IDLE = 64


def _packed(commands: Sequence[Command]) -> list[bytes]:
    """redis-py's own takes a third of the client's time for a round trip."""
    parts = []
    for command in commands:
        parts.append(b"*%d\r\n" % len(command))
        for word in command:
            data = word if isinstance(word, bytes) else str(word).encode()
            parts.append(b"$%d\r\n%b\r\n" % (len(data), data))
    return [b"".join(parts)]


class BlockingWire:
    def __init__(self, connection: Any) -> None:
        self.connection = connection

    async def send(self, commands: Sequence[Command]) -> None:
        self.connection.send_packed_command(_packed(commands))

    async def receive(self) -> Any:
        """An error reply is returned, not raised: the connection is still in step."""
        try:
            return self.connection.read_response()
        except ResponseError as error:
            return error

    def ask(self, command: Command) -> Any:
        """`send` and `receive`. Whatever cuts it short closes the connection."""
        try:
            self.connection.send_packed_command(_packed((command,)), False)
            return self.connection.read_response()
        except ResponseError as error:
            return error
        except BaseException:
            self.connection.disconnect()
            raise

    async def close(self) -> None:
        self.connection.disconnect()


class AsyncWire:
    """Keeps its own time limit, since redis-py's uses wait_for(), which can swallow a cancellation."""

    def __init__(self, connection: Any, timeout: float) -> None:
        self.connection = connection
        self._timeout = timeout

    async def send(self, commands: Sequence[Command]) -> None:
        async with asyncio.timeout(self._timeout):
            await self.connection.send_packed_command(_packed(commands))

    async def receive(self) -> Any:
        try:
            async with asyncio.timeout(self._timeout):
                return await self.connection.read_response()
        except ResponseError as error:
            return error

    async def close(self) -> None:
        with contextlib.suppress(*FAILURES):
            await self.connection.disconnect()


Wire = BlockingWire | AsyncWire
Idle = dict[Address, list[Wire]]


class Wires:
    """Makes connections and keeps the idle ones. Each event loop has its own, which are closed when it shuts down."""

    def __init__(self, tls: Tls | None, timeout: float) -> None:
        self._timeout = timeout
        self._tls: dict[str, Any] = {}
        if tls:
            for path in (tls.ca_file, tls.cert_file, tls.key_file):
                if path and not os.access(path, os.R_OK):
                    raise ConfigurationError(f"the TLS file {path} cannot be read")
            self._tls = {"ssl_ca_certs": tls.ca_file, "ssl_certfile": tls.cert_file,
                         "ssl_keyfile": tls.key_file or tls.cert_file,
                         "ssl_cert_reqs": "required" if tls.verify else "none", "ssl_check_hostname": tls.verify}
        self._blocking: Idle = {}
        self._loops: dict[asyncio.AbstractEventLoop, tuple[Idle, AsyncGenerator[None, None]]] = {}
        reset_on_fork(self)

    def after_fork(self) -> None:
        keep_inherited((self._blocking, self._loops))
        self._blocking, self._loops = {}, {}

    def new(self, io: Runtime, address: Address, login: Login, db: int) -> Wire:
        """It connects at its first `send`."""
        module: Any = redis.connection if io.blocking else redis.asyncio.connection
        options: dict[str, Any] = {"db": db, "username": login.username, "password": login.password,
                                   "socket_timeout": self._timeout if io.blocking else None}
        if not address[1]:
            connection = module.UnixDomainSocketConnection(path=address[0], **options)
        else:
            kind = module.SSLConnection if self._tls else module.Connection
            connection = kind(host=address[0], port=address[1], socket_connect_timeout=self._timeout,
                              **options, **self._tls)
        return BlockingWire(connection) if io.blocking else AsyncWire(connection, self._timeout)

    def take(self, address: Address) -> BlockingWire | None:
        """An idle blocking connection, if there is one."""
        try:
            return cast(BlockingWire, self._blocking[address].pop())
        except (KeyError, IndexError):
            return None

    def give_back(self, address: Address, wire: BlockingWire) -> None:
        spare = self._blocking.setdefault(address, [])
        if len(spare) < _MAX_IDLE:
            spare.append(wire)
        else:
            wire.connection.disconnect()

    async def idle(self, io: Runtime) -> Idle:
        if io.blocking:
            return self._blocking
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            keeper = self._keep(loop)
            self._loops[loop] = {}, keeper
            await anext(keeper)
        return self._loops[loop][0]

    async def _keep(self, loop: asyncio.AbstractEventLoop) -> AsyncGenerator[None, None]:
        # A loop that shuts down closes its suspended generators; it offers no other hook.
        try:
            yield
        finally:
            if loop in self._loops:
                await self.close(self._loops.pop(loop)[0])

    @staticmethod
    async def put(idle: Idle, address: Address, wire: Wire) -> None:
        spare = idle.setdefault(address, [])
        if len(spare) < _MAX_IDLE:
            spare.append(wire)
        else:
            await wire.close()

    @staticmethod
    async def close(idle: Idle, only: Address | None = None) -> None:
        for address in [only] if only else list(idle):
            spare = idle.pop(address, [])
            with contextlib.suppress(IndexError):  # Another thread may be taking from the same list.
                while True:
                    await spare.pop().close()
