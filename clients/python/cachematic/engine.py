"""What all calls of one cache share, and the decision whether a call may use the cache at all."""

import contextlib
import contextvars
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .database import scope
from .database.link import FAILED, IDLE, Link
from .database.scope import Scope, Server
from .database.sources import Source
from .errors import ConfigurationError, Unavailable, Uncacheable, Warnings, log
from .options import Mode
from .runtime import BLOCKING, Runtime, reset_on_fork, run
from .store.entries import LEASE, Entries
from .store.local import LocalTier
from .store.router import Router
from .store.subscription import Subscription

_OUTAGE_WARNING_GAP = 30.0
_NAMESPACE_RETRY = 2.0


class Event(NamedTuple):
    """What became of one call. A miss computed the value for the cache; a bypass ran as if there were none."""

    key: str
    outcome: Literal["hit", "miss", "refused", "bypass"]
    reason: str | None = None


events: contextvars.ContextVar[list[Event] | None] = contextvars.ContextVar("cachematic.events", default=None)


class Bypass(Exception):
    """The function should simply run. The reason is a normal one, and is not logged."""


PASSES = (Bypass, Uncacheable, Unavailable)


@dataclass
class _Binding:
    engine: "Engine"
    source: Source | None  # None once it has ended; a task that began inside it may still hold it.
    earlier: "_Binding | None"


_binding: contextvars.ContextVar[_Binding | None] = contextvars.ContextVar("cachematic.binding", default=None)


class Engine:
    def __init__(self, router: Router, sources: Sequence[Source], namespace: str | None, mode: Mode, timeout: float,
                 max_staleness: float, local_bytes: int, max_value_bytes: int, watch_psycopg2: bool) -> None:
        self.router = router
        self.sources = sources
        self.mode = mode
        self.max_value_bytes = max_value_bytes
        self.watch_psycopg2 = watch_psycopg2
        self.server = Server(max_staleness)
        self.warnings = Warnings()
        self.local = LocalTier(local_bytes) if local_bytes else None
        self.drop_listeners: list[Callable[[list[str]], None]] = [self._update_local] if self.local else []
        self.entries: Entries | None = None
        self.subscription: Subscription | None = None
        self.namespaces: dict[str, str | None] = {}  # By the name of the database.
        self.refusals_in_a_row: dict[str, int] = {}
        self.sync_timeout = max(1.0, timeout)  # For a sync() that the application did not ask for.
        self._timeout = timeout
        self._ask_namespace_at = self._distrust_until = self._outage_warned_at = float("-inf")
        self.in_outage = False
        self._named: dict[str, tuple[Entries, Subscription]] = {}
        if namespace is not None:
            self._use_namespace(namespace)
        reset_on_fork(self)

    def after_fork(self) -> None:
        _binding.set(None)

    def _use_namespace(self, namespace: str) -> None:
        entries = Entries(self.router, namespace)
        subscription = Subscription(entries, lambda: self.server.max_staleness, self._heard_drop, self._heard_flush)
        # Threads that get here together must all end up with the same pair.
        entries, self.subscription = self._named.setdefault("", (entries, subscription))
        self.entries = entries

    def _heard_drop(self, keys: list[str]) -> None:
        for listener in self.drop_listeners:
            listener(keys)

    def _update_local(self, keys: list[str]) -> None:
        assert self.local and self.entries
        if kept := self.local.drop_or_keep(keys):
            fresh: dict[str, bytes | None] = {}
            try:
                fresh = dict(zip(kept, run(self.entries.read(BLOCKING, list(kept)))))
            finally:
                self.local.update(kept, fresh)

    def _heard_flush(self) -> None:
        if self.local:
            self.local.flush()

    def source(self, io: Runtime, given: Source | None = None) -> Source | None:
        """The call's own, or else that of the cached call or connection block that it is in, or else the cache's."""
        if given:
            given = given.resolve()
            if not given.serves(io):
                raise ConfigurationError("a blocking function was given an asyncio connection" if io.blocking
                                         else "an async function needs an asyncio connection of psycopg 3")
            return given
        binding = _binding.get()
        while binding:
            if binding.engine is self and binding.source and binding.source.serves(io):
                return binding.source
            binding = binding.earlier
        for source in self.sources:
            if (source := source.resolve()).serves(io):
                return source
        return None

    def required_source(self, io: Runtime, given: Source | None = None) -> Source:
        if source := self.source(io, given):
            return source
        raise ConfigurationError(f"there is no {'blocking' if io.blocking else 'asyncio'} connection to use; give the "
                                 "cache a database, or pass a connection or session")

    def background(self) -> Source | None:
        return next(filter(None, (source.background() for source in self.sources)), None)

    def separate(self, io: Runtime) -> Source | None:
        """A source whose connections are none of the caller's."""
        apart = (source.separate() for source in self.sources)
        return next((source for source in apart if source and source.serves(io)), None)

    @contextlib.contextmanager
    def bound(self, source: Source) -> Iterator[None]:
        binding = _Binding(self, source, _binding.get())
        token = _binding.set(binding)
        try:
            yield
        finally:
            binding.source = None
            with contextlib.suppress(ValueError):  # A web framework's dependency may end in another context.
                _binding.reset(token)

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime, source: Source) -> AsyncIterator[Link]:
        """A connection, which the calls made meanwhile use too."""
        async with source.lend(io) as link:
            with self.bound(source.holding(link)):
                yield link

    async def check(self, io: Runtime, source: Source | None, outer: Scope | None) -> Entries:
        """Raises Bypass, Uncacheable or Unavailable unless the cache may be read for this caller."""
        if source and (name := source.database_name()) and self.entries and (
                self.namespaces.get(name) != self.entries.namespace):
            await self._check_database(io, source, name)
        entries = self.entries or await self._learn_namespace(io, source)
        if source and source.has_unsent_writes():
            raise Bypass("the session has changes that are not flushed")
        if outer:
            if outer.namespace != entries.namespace:
                raise Bypass("it was called inside a scope of another namespace")
            if outer.outermost.may_have_written or outer.outermost.uncached_inside:
                raise Bypass("it was called inside a scope that may have written, or is being audited")
        elif source and (trail := source.trail()) and trail.unsynced:
            await self.check_own_writes(io, source)
            await self.sync_writes(io, source)
        if self._distrust_until > time.monotonic():
            raise Bypass("a sync() failed a moment ago")
        return entries

    async def check_own_writes(self, io: Runtime, source: Source | None) -> None:
        """Raises Bypass in a transaction that must not be given a hit. Not for use inside a scope."""
        if source and source.in_transaction():
            trail = source.trail()
            if trail is None or trail.suspect:
                async with source.lend(io) as link:
                    if await scope.sees_own_writes(link):
                        raise Bypass(scope.OWN_WRITES)
                if trail:
                    trail.suspect = False

    async def _ask_namespace(self, io: Runtime, source: Source) -> str | None:
        async with source.lend(io) as link:
            if link.status() == FAILED:
                raise Bypass("the transaction has failed")
            namespace, = await link.row("SELECT current_setting('cachematic.namespace', true)", apart=True)
            self.namespaces[link.database_name()] = namespace
            return namespace

    async def _learn_namespace(self, io: Runtime, source: Source | None) -> Entries:
        if time.monotonic() > self._ask_namespace_at:
            if namespace := await self._ask_namespace(io, source or self.required_source(io)):
                self._use_namespace(namespace)
            self._ask_namespace_at = time.monotonic() + _NAMESPACE_RETRY
        if not self.entries:
            raise Unavailable("the server has not loaded the extension; add cachematic to shared_preload_libraries")
        return self.entries

    async def _check_database(self, io: Runtime, source: Source, name: str) -> None:
        assert self.entries
        if name not in self.namespaces:
            self.namespaces[name] = await self._ask_namespace(io, source)
        if self.namespaces[name] != self.entries.namespace:
            raise Uncacheable(f"its database has the namespace {self.namespaces[name]!r}, but the cache has "
                              f"{self.entries.namespace!r}")

    async def read(self, io: Runtime, entries: Entries, keys: Sequence[str], local: bool) -> list[bytes | None]:
        """`local` must be false inside a scope: depend_on() vouches only for what Redis held after the scope began."""
        tier = self.local
        if not (local and tier and self.subscription and self.subscription.trusted()):
            found = await entries.read(io, keys)
            self.in_outage = False
            return found
        found = [tier.get(key) for key in keys]
        if None not in found:
            return found
        tickets = {index: tier.ticket(key) for index, key in enumerate(keys) if found[index] is None}
        try:
            for index, stored in zip(tickets, await entries.read(io, [keys[index] for index in tickets])):
                found[index] = stored
            self.in_outage = False
        finally:
            for index, ticket in tickets.items():
                stored = found[index]
                tier.redeem(keys[index], ticket, None if stored is None or stored.startswith(LEASE) else stored)
        return found

    def explain(self, name: str, why: Exception) -> str:
        """Logs why a call goes past the cache, if that is news."""
        if isinstance(why, Uncacheable):
            self.warnings.once(f"{name} is not cached: {why}")
        elif isinstance(why, Unavailable):
            now = time.monotonic()
            if not self.in_outage and now > self._outage_warned_at + _OUTAGE_WARNING_GAP:
                self._outage_warned_at = now
                log.warning("running without the cache: %s", why)
            self.in_outage = True
        return str(why)

    async def sync(self, io: Runtime, source: Source, timeout: float) -> bool:
        trail, synced, distrusted = source.trail(), False, self._distrust_until
        try:
            async with source.lend(io) as link:
                committed = link.status() == IDLE
                synced, = await link.row("SELECT cachematic.sync(%s::text::interval)", [f"{timeout:.3f} s"], apart=True)
            if trail and committed:
                trail.unsynced = False
        finally:
            if not synced:
                self._distrust()
        if synced:
            if self.local and self.subscription:
                await self.subscription.drain(io, self._timeout)
            if self._distrust_until == distrusted:
                self._distrust_until = float("-inf")
        return bool(synced)

    def _distrust(self) -> None:
        # After this long, a heartbeat vouches for every commit so far.
        self._distrust_until = time.monotonic() + self.server.max_staleness

    async def sync_writes(self, io: Runtime, source: Source) -> None:
        """The sync() after a framework's writes, which neither fails nor waits for an invalidator that is down."""
        try:
            entries = self.entries or await self._learn_namespace(io, source)
            await entries.heartbeat_left(io)
            await self.sync(io, source, self.sync_timeout)
        except Exception as error:
            self._distrust()
            self.explain("", error if isinstance(error, Unavailable) else Unavailable(f"sync() failed: {error}"))
        if trail := source.trail():
            trail.unsynced = False


def note(key: str, outcome: Literal["hit", "miss", "refused", "bypass"], reason: str | None = None) -> None:
    if (trace := events.get()) is not None:
        trace.append(Event(key, outcome, reason))
