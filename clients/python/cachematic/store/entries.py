"""The Redis half of the lease recipe."""

import os
from collections.abc import Sequence

from ..errors import Unavailable
from ..runtime import Runtime
from .router import Router, slot_of
from .wire import Command

LEASE = b"\0lease:"
MAINTAINED = b"["  # No stored form of a client's begins so.

# Each script may run twice when a connection breaks, to the same effect.
# KEYS: heartbeat, entry. ARGV: lease, milliseconds, a value that may be replaced.
_ACQUIRE = rb"""
if redis.call('EXISTS', KEYS[1]) == 0 then return false end
local held = redis.pcall('GET', KEYS[2])
if type(held) == 'string' and held ~= ARGV[3] then
  if held:sub(1, 7) ~= '\0lease:' or redis.call('PTTL', KEYS[2]) ~= -1 then return held end
end
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
return held == ARGV[3] and ARGV[1] .. '+' or ARGV[1]
"""

# KEYS: entry. ARGV: lease, then the value and the options of its SET, or nothing to give the lease up.
_SETTLE = b"""
if redis.pcall('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if #ARGV == 1 then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], unpack(ARGV, 2)) end
return 1
"""


def new_lease() -> bytes:
    return LEASE + os.urandom(16).hex().encode()


def _milliseconds(seconds: float) -> int:
    return max(1, int(seconds * 1000))


class Entries:
    """The entries of one namespace. Every call raises Unavailable if Redis fails or the heartbeat is absent."""

    def __init__(self, router: Router, namespace: str) -> None:
        self.router = router
        self.namespace = namespace
        self.channel = namespace.encode()
        self.channel_slot = slot_of(self.channel)
        self._prefix = self.channel + b":"
        self._heartbeats: dict[int, bytes] = {}
        self._searched = 0

    def name(self, key: str) -> bytes:
        return self._prefix + key.encode()

    def _heartbeat(self, name: bytes) -> tuple[int, bytes]:
        """The slot of an entry, and the heartbeat that vouches for it."""
        if not self.router.clustered:
            return 0, self.channel
        slot = slot_of(name)
        # Threads may repeat a number here, but none can skip one, so the smallest is always found first.
        number = self._searched
        while slot not in self._heartbeats:
            candidate = b"%s\0hb:{%d}" % (self._prefix, number)
            self._heartbeats.setdefault(slot_of(candidate), candidate)
            self._searched = number = number + 1
        return slot, self._heartbeats[slot]

    def _no_heartbeat(self) -> Unavailable:
        self.router.doubt_topology()
        return Unavailable(f"Redis has no heartbeat for the namespace {self.namespace!r}; see cachematic.status")

    async def read(self, io: Runtime, keys: Sequence[str]) -> list[bytes | None]:
        names = [self._prefix + key.encode() for key in keys]
        if not self.router.clustered:
            reply = await self.router.ask(io, 0, (b"MGET", self.channel, *names))
            if reply[0] is None:
                raise self._no_heartbeat()
            return reply[1:]
        requests = [(slot, (b"MGET", heartbeat, name)) for name in names for slot, heartbeat in [self._heartbeat(name)]]
        replies = await self.router.run(io, requests)
        if any(heartbeat is None for heartbeat, _ in replies):
            raise self._no_heartbeat()
        return [stored for _, stored in replies]

    async def acquire(self, io: Runtime, key: str, lease: bytes, seconds: float, replacing: bytes | None) -> bytes:
        """Takes the lease if the entry is absent or is still `replacing`. Returns what the entry holds afterwards.

        That is the lease with a "+" after it if the lease took the place of `replacing`.
        """
        name = self.name(key)
        slot, heartbeat = self._heartbeat(name)
        command: Command = (b"EVAL", _ACQUIRE, 2, heartbeat, name, lease, _milliseconds(seconds),
                            *([] if replacing is None else [replacing]))
        held = await self.router.ask(io, slot, command)
        if held is None:
            raise self._no_heartbeat()
        return held

    async def settle(self, io: Runtime, key: str, lease: bytes, stored: bytes | None, ttl: float | None = None) -> bool:
        """Replaces the lease by `stored`, or removes it. False if the lease was no longer there."""
        name = self.name(key)
        value: list[bytes | int] = [] if stored is None else [stored, b"PX", _milliseconds(ttl)] if ttl else [stored]
        return bool(await self.router.ask(io, slot_of(name), (b"EVAL", _SETTLE, 1, name, lease, *value)))

    async def heartbeat_left(self, io: Runtime) -> float:
        """For how many more seconds the namespace's heartbeat will last."""
        left = await self.router.ask(io, self.channel_slot, (b"PTTL", self.channel))
        if left == -2:
            raise self._no_heartbeat()
        return left / 1000 if left >= 0 else float("inf")
