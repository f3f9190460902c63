"""Sends each command to the server that should have it: a single one, Sentinel's primary, or a cluster's shard.

redis-py's own clients retry and sleep for seconds, where a cache has to give up at once, and its asyncio client can
give the reply of a cancelled command to the next caller. So only its connections are used.
"""

import contextlib
import time
from binascii import crc_hqx
from collections.abc import Sequence
from typing import Any, NoReturn

from redis import exceptions

from ..errors import ConfigurationError, Unavailable
from ..runtime import Runtime
from .url import Address, RedisUrl, Tls
from .wire import FAILURES, Command, Idle, Wire, Wires

SLOTS = 16384

_ATTEMPTS = 4
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 4.0
_DISCOVERY_PAUSE = 0.5


def slot_of(name: bytes) -> int:
    tag, closed, _ = name.partition(b"{")[2].partition(b"}")
    return crc_hqx(tag if closed and tag else name, 0) % SLOTS


class _Broken(Exception):
    """An idle connection turned out to be closed, which says nothing about the server."""


class Router:
    def __init__(self, url: RedisUrl, tls: Tls | None, timeout: float) -> None:
        if tls and not url.tls:
            raise ConfigurationError("TLS options were given, but the Redis URL does not start with rediss")
        self.clustered = url.kind == "cluster"
        self._url = url
        self._wires = Wires((tls or Tls()) if url.tls else None, timeout)
        self._discovers = url.kind in ("cluster", "sentinel")
        self._primary = None if self._discovers else url.addresses[0]
        self._shards: list[Address | None] = [None] * SLOTS if self.clustered else []
        self._outdated = self._discovers
        self._discovered_at = float("-inf")
        self._discovery_error = "no primary is known"
        self._paused: dict[Address, tuple[float, float, str]] = {}  # Until when, for how long, and why.

    def doubt_topology(self) -> None:
        """Has the next command ask again where the primaries are."""
        self._outdated = self._discovers

    async def close(self, io: Runtime) -> None:
        await Wires.close(await self._wires.idle(io))

    async def locate(self, io: Runtime, slot: int) -> Address:
        if self._outdated and time.monotonic() > self._discovered_at + _DISCOVERY_PAUSE:
            await self._discover(io)
        address = self._shards[slot] if self.clustered else self._primary
        if address is None:
            self.doubt_topology()
            raise Unavailable(self._discovery_error)
        return address

    async def connect(self, io: Runtime, address: Address) -> Wire:
        wire = self._wires.new(io, address, self._url.login, self._url.db)
        if self._url.kind == "sentinel":
            # A demoted primary closes its connections and then answers reads, behind the new primary.
            try:
                await wire.send([("ROLE",)])
                role = await wire.receive()
                if not isinstance(role, list) or role[0] != b"master":
                    raise exceptions.ConnectionError(role if isinstance(role, Exception) else "it is not a primary")
            except BaseException:
                await wire.close()
                raise
        return wire

    async def ask(self, io: Runtime, slot: int, command: Command) -> Any:
        """`run` for one command, which goes straight to an idle connection while nothing is amiss."""
        address = self._shards[slot] if self.clustered else self._primary
        if io.blocking and address and not (self._outdated or self._paused) and (wire := self._wires.take(address)):
            try:
                reply = wire.ask(command)
            except FAILURES as error:
                with contextlib.suppress(_Broken):
                    await self._fail(await self._wires.idle(io), address, True, error)
            else:
                self._wires.give_back(address, wire)
                if not isinstance(reply, Exception):
                    return reply
        return (await self.run(io, [(slot, command)]))[0]

    async def run(self, io: Runtime, requests: Sequence[tuple[int, Command]]) -> list[Any]:
        """The replies to (slot, command) pairs, in one round trip unless a slot has moved. Raises Unavailable."""
        replies: list[Any] = [None] * len(requests)
        todo: dict[int, Address | None] = dict.fromkeys(range(len(requests)))  # With the target of an ASK.
        for _ in range(_ATTEMPTS):
            work: dict[Address, list[tuple[int, Command]]] = {}
            for index, asked in todo.items():
                slot, command = requests[index]
                batch = work.setdefault(asked or await self.locate(io, slot), [])
                if asked:
                    batch.append((-1, ("ASKING",)))
                batch.append((index, command))
            try:
                answers = await self._exchange(io, work)
            except _Broken:
                continue
            todo = {}
            for address, index, reply in answers:
                if isinstance(reply, Exception):
                    todo[index] = self._redirect(address, requests[index][0], reply)
                replies[index] = reply
            if not todo:
                return replies
        raise Unavailable("Redis keeps redirecting or closing its connections")

    def _redirect(self, source: Address, slot: int, error: Exception) -> Address | None:
        # Later versions of redis-py turn the first word into a class.
        prefix = {"MovedError": "MOVED ", "AskError": "ASK "}.get(type(error).__name__, "")
        words = f"{prefix}{error}".split()
        if len(words) != 3 or words[0] not in ("MOVED", "ASK"):
            self.doubt_topology()
            raise Unavailable(f"Redis answered: {error}")
        if not self.clustered:
            raise Unavailable("this Redis is part of a cluster; use a redis+cluster:// URL")
        host, _, port = words[2].rpartition(":")
        target = (host or source[0], int(port))
        if words[0] == "ASK":
            return target
        self._shards[slot] = target
        self.doubt_topology()
        return None

    async def _exchange(self, io: Runtime,
                        work: dict[Address, list[tuple[int, Command]]]) -> list[tuple[Address, int, Any]]:
        idle = await self._wires.idle(io)
        busy: dict[Address, tuple[Wire, bool]] = {}
        answers = []
        reused = False
        try:
            for address, batch in work.items():
                if self._paused:
                    self._respect_pause(address)
                try:
                    wire, reused = idle[address].pop(), True
                except (KeyError, IndexError):
                    reused = False
                    wire = await self.connect(io, address)
                busy[address] = wire, reused
                await wire.send([command for _, command in batch])
            for address, batch in work.items():
                wire, reused = busy[address]
                for index, _ in batch:
                    reply = await wire.receive()
                    if index >= 0:
                        answers.append((address, index, reply))
                del busy[address]
                await Wires.put(idle, address, wire)
                self._paused.pop(address, None)
            return answers
        except FAILURES as error:
            await self._fail(idle, address, reused, error)
        finally:
            # A connection with a reply outstanding must never be used again.
            for wire, _ in busy.values():
                await wire.close()

    async def _fail(self, idle: Idle, address: Address, reused: bool, error: Exception) -> NoReturn:
        self.doubt_topology()
        await Wires.close(idle, address)
        if reused and not isinstance(error, (TimeoutError, exceptions.TimeoutError)):
            self._paused.pop(address, None)
            raise _Broken from None
        raise self._pause(address, error) from None

    def _respect_pause(self, address: Address) -> None:
        """Once a pause is over, one caller tries the server; the others go on without it meanwhile."""
        if pause := self._paused.get(address):
            until, length, why = pause
            now = time.monotonic()
            if now < until:
                self.doubt_topology()
                raise Unavailable(why)
            self._paused[address] = now + length, min(2 * length, _LONGEST_PAUSE), why

    def _pause(self, address: Address, error: Exception) -> Unavailable:
        place = f"{address[0]}:{address[1]}" if address[1] else address[0]
        # redis-py's asyncio connections leave the text of an OSError out of their own.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        why = f"Redis at {place} failed: {str(cause) or 'it did not answer in time'}"
        length = self._paused.get(address, (0.0, _FIRST_PAUSE, ""))[1]
        self._paused[address] = time.monotonic() + length, length, why
        return Unavailable(why)

    async def _discover(self, io: Runtime) -> None:
        known = dict.fromkeys(filter(None, self._shards))
        if known or self._primary:
            self._discovered_at = time.monotonic()  # Others can go on with what is known.
        for address in {**known, **dict.fromkeys(self._url.addresses)}:
            try:
                self._respect_pause(address)
                await self._ask_topology(io, address)
            except Unavailable as error:
                self._discovery_error = str(error)
            except FAILURES as error:
                self._discovery_error = str(self._pause(address, error))
            else:
                self._paused.pop(address, None)
                self._outdated = False
                break
        self._discovered_at = time.monotonic()

    async def _ask_topology(self, io: Runtime, address: Address) -> None:
        url = self._url
        wire = self._wires.new(io, address, url.login if self.clustered else url.sentinel_login, 0)
        try:
            await wire.send([("CLUSTER", "SLOTS") if self.clustered
                             else ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", url.service)])
            reply = await wire.receive()
        finally:
            await wire.close()
        if isinstance(reply, Exception):
            raise reply
        if not reply:
            raise exceptions.ConnectionError(
                "it knows of no shards" if self.clustered else f"it does not know the service {url.service!r}")
        if not self.clustered:
            self._primary = reply[0].decode(), int(reply[1])
            return
        shards: list[Address | None] = [None] * SLOTS
        for first, last, (host, port, *_), *_ in reply:
            shards[first:last + 1] = [(host.decode() if host else address[0], port)] * (last + 1 - first)
        self._shards = shards
