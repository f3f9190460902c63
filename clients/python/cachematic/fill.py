"""A miss: the lease, the scope, and storing the value."""

import contextlib
import os
import time
from collections.abc import AsyncIterator, Hashable
from typing import Any

from .codec import MISSING
from .database import scope, watch
from .database.link import FAILED, IDLE, Link
from .database.scope import OwnWrites, Scope
from .database.sources import Source
from .engine import Bypass, Engine
from .errors import Unavailable, Uncacheable, log
from .options import Policy
from .runtime import Runtime
from .store.entries import LEASE, Entries, new_lease

_FIRST_PAUSE = 0.001
_LONGEST_PAUSE = 0.05
_REFUSALS_BEFORE_WARNING = 3

# Who may open the next scope on a connection, or inside a scope. Several caches can share a connection.
_turns: dict[Hashable, "Fill"] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_turns.clear)


class Fill:
    """Use `claim`, then `lease`, then `scope`, then `store`, all inside `async with`."""

    def __init__(self, engine: Engine, io: Runtime, entries: Entries, policy: Policy, key: str, source: Source,
                 outer: Scope | None) -> None:
        self.refusal: str | None = None
        self.replaced: bytes | None = None  # The value whose place the lease took.
        self._engine = engine
        self._io = io
        self._entries = entries
        self._policy = policy
        self._key = key
        self._source = source
        self._outer = outer
        self._token = new_lease()
        self._leased_at: float | None = None
        self._turn: Any = None

    async def __aenter__(self) -> "Fill":
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._turn is not None:
            _turns.pop(self._turn, None)
        if self._leased_at is not None:
            await self._io.finish(self._settle(None))

    async def claim(self) -> None:
        """Waits until no other task or thread has a scope open at this level of the connection.

        A backend's scopes are a stack, so two that overlapped would each get the other's reads. This comes before the
        lease, because the holder of the turn may need this very key.
        """
        outer = self._outer
        if outer and outer.encloses(self._key):
            raise Bypass("it was called inside a scope for the same key")
        if outer and outer.depth >= scope.MAX_DEPTH:
            raise Bypass(f"scopes nest at most {scope.MAX_DEPTH} deep")
        turn = outer or self._source.shared()
        if turn is not None:
            deadline, pause = time.monotonic() + self._policy.lease, _FIRST_PAUSE
            while _turns.setdefault(turn, self) is not self:
                if time.monotonic() > deadline:
                    raise Bypass("another scope is open on its connection")
                await self._io.sleep(pause)
                pause = min(1.2 * pause, _LONGEST_PAUSE / 5)
            self._turn = turn

    async def _try_lease(self, replacing: bytes | None) -> bytes | None:
        """None if the lease is ours, or else what the entry holds."""
        self._leased_at = time.monotonic()  # Set first, so that a cancelled request is undone too.
        held = await self._entries.acquire(self._io, self._key, self._token, self._policy.lease, replacing)
        if held.startswith(self._token):
            self.replaced = None if held == self._token else replacing
            return None
        self._leased_at = None
        return held

    async def lease(self, replacing: bytes | None) -> bytes | None:
        """None once the lease is ours; otherwise the value that another reader stored meanwhile."""
        deadline, pause = time.monotonic() + self._policy.lease, _FIRST_PAUSE
        holders: set[bytes] = set()
        while True:
            held = await self._try_lease(replacing)
            if held is None or not held.startswith(LEASE):
                return held
            if not holders and not self._outer:
                await self._engine.check_own_writes(self._io, self._source)  # The holder may be waiting for our locks.
            # Holders that store nothing would otherwise make their waiters run one after another.
            holders.add(held)
            if len(holders) > 2 or time.monotonic() > deadline:
                raise Bypass("another reader holds the lease")
            await self._io.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_PAUSE)

    async def lease_if_free(self) -> None:
        held = await self._try_lease(None)
        if held is not None and not held.startswith(LEASE) and (
                self._policy.codec.decode(self._entries.name(self._key), held) is MISSING):
            await self._try_lease(held)

    @contextlib.asynccontextmanager
    async def scope(self) -> AsyncIterator[Scope]:
        """Sets `refusal` on the way out. Raises Bypass, Uncacheable or Unavailable if no scope can be opened."""
        engine, io, outer = self._engine, self._io, self._outer
        watch.watch_loaded_libraries()
        async with engine.lend(io, self._source) as link:
            if outer and outer.closed:
                raise Bypass("the scope in which it was called has ended")
            if outer and link.raw is not outer.link.raw:
                raise Bypass("it uses another connection than the scope in which it was called")
            opened = await self._open(outer.link if outer else link)
            failed, unwatch, restore = True, None, None
            try:
                if engine.watch_psycopg2 and io.blocking and not self._source.trail():
                    unwatch = watch.watch_psycopg2()
                restore = opened.link.before_compute(outer is not None)
                yield opened
                failed = False
            finally:
                if unwatch:
                    unwatch()
                self.refusal = await opened.close(io, failed)
                if restore and not opened.outermost.may_have_written and not opened.link.released:
                    restore()
        self._explain(opened)

    async def _open(self, link: Link) -> Scope:
        engine, policy = self._engine, self._policy
        opened = Scope(link, self._key, self._entries.namespace, self._outer)
        idle = link.status() == IDLE
        try:
            await opened.open(self._io, engine.server, policy.name, policy.ttl)
        except OwnWrites:
            raise Bypass(scope.OWN_WRITES) from None
        except Uncacheable:
            raise
        except Exception as error:
            if link.status() == FAILED:
                if not idle:
                    raise  # The caller's transaction is lost, and the function would only hide the cause.
                await link.rollback()
            raise Unavailable(f"begin_scope() failed: {error}".splitlines()[0]) from None
        engine.namespaces[link.database_name()] = self._entries.namespace
        return opened

    def _explain(self, closed: Scope) -> None:
        """A scope that a write overtakes now and then is normal, so the server's refusals count only in a row."""
        name, counts = self._policy.name, self._engine.refusals_in_a_row
        if self.refusal is None:
            counts.pop(name, None)
            return
        counts[name] = counts.get(name, 0) + 1
        if closed.refusal or counts[name] >= _REFUSALS_BEFORE_WARNING:
            self._engine.warnings.once(f"{name} is not cached: {self.refusal}", f"{name} {closed.refusal}")
        else:
            log.debug("%s is not cached: %s", self._key, self.refusal)

    def encode(self, value: Any) -> bytes:
        stored = self._policy.codec.encode(self._entries.name(self._key), value)
        if len(stored) > self._engine.max_value_bytes:
            raise Uncacheable(f"its result takes more than max_value_bytes, {self._engine.max_value_bytes}")
        return stored

    async def store(self, stored: bytes) -> bool:
        """False if the scope was refused, or the entry has been dropped since the lease was taken."""
        if self.refusal is not None or self._leased_at is None:
            return False
        if time.monotonic() > self._leased_at + self._policy.lease:
            self._engine.warnings.once(f"{self._policy.name} is not cached: it took longer than its lease, "
                                       f"{self._policy.lease:g} s")
        return await self._settle(stored)

    async def _settle(self, stored: bytes | None) -> bool:
        try:
            done = await self._entries.settle(self._io, self._key, self._token, stored, self._policy.ttl)
        except Unavailable as error:
            self._engine.explain(self._policy.name, error)
            done = False
        self._leased_at = None
        return done
