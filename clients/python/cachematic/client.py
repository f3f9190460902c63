"""The public face of the client."""

import contextlib
import dataclasses
import inspect
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar, overload

from . import arguments, function, keys, options
from .block import ScopeBlock
from .calls import Caller
from .codec import MISSING, JsonCodec
from .database import scope, watch
from .database.sources import Source, source_of
from .engine import PASSES, Bypass, Engine, Event, events, note
from .errors import ConfigurationError
from .function import CachedFunction, Plan
from .maintained import Maintained
from .observe import Observation
from .options import CodecName, Duration, Mode, Policy, VaryOption
from .refresh import Refresher
from .reports import Reporter, user_session
from .runtime import ASYNCIO, BLOCKING, Runtime, run
from .store.router import Router
from .store.url import Tls, parse

P = ParamSpec("P")
R = TypeVar("R")


def _given(database: Any) -> Source | None:
    return None if database is None else source_of(database)


class Cachematic:
    """The cache of one database. It connects when first used, and may be shared by threads, tasks and forks.

    docs/python.md describes every option.
    """

    def __init__(self, redis_url: str = "redis://127.0.0.1:6379/0", database: Any = None, *,
                 async_database: Any = None, namespace: str | None = None, secret: str | bytes | None = None,
                 codec: CodecName = "json", vary: VaryOption = (), mode: Mode = "on", audit: float = 0.0,
                 lease: Duration = 10.0, timeout: Duration = 0.25, local_bytes: int = 0,
                 max_value_bytes: int = 16 * 2**20, max_staleness: Duration = 5.0,
                 report_interval: Duration | None = 5.0, tls: Tls | None = None, watch_psycopg2: bool = True) -> None:
        timeout = options.seconds("timeout", timeout)
        self._secret = secret.encode() if isinstance(secret, str) else secret
        self._vary = options.vary_functions(vary)
        self._defaults = Policy("", options.codec_named(codec, self._secret), options.seconds("lease", lease),
                                audit=options.share("audit", audit))
        self._engine = Engine(
            Router(parse(redis_url), tls, timeout), list(filter(None, map(_given, (database, async_database)))),
            None if namespace is None else keys.checked(namespace), options.checked_mode(mode), timeout,
            options.seconds("max_staleness", max_staleness), options.size("local_bytes", local_bytes),
            options.size("max_value_bytes", max_value_bytes), watch_psycopg2)
        self._reporter = Reporter(
            self._engine, None if report_interval is None else options.seconds("report_interval", report_interval))
        self._refresher = Refresher(self._engine)
        self._closures: set[str] = set()
        self._targets: dict[tuple[str, object], Any] = {}
        self._blocking = Calls(self, BLOCKING)
        self.aio = Calls(self, ASYNCIO)
        watch.watch_loaded_libraries()

    def __enter__(self) -> "Cachematic":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def mode(self) -> Mode:
        return self._engine.mode

    @mode.setter
    def mode(self, mode: Mode) -> None:
        self._engine.mode = options.checked_mode(mode)

    def _policy(self, name: str, ttl: Duration | None = None, codec: CodecName | None = None,
                lease: Duration | None = None, audit: float | None = None, local: bool = True,
                mode: Mode | None = None) -> Policy:
        defaults = self._defaults
        return Policy(
            keys.checked(name), defaults.codec if codec is None else options.codec_named(codec, self._secret),
            defaults.lease if lease is None else options.seconds("lease", lease),
            None if ttl is None else options.seconds("ttl", ttl),
            defaults.audit if audit is None else options.share("audit", audit), local,
            None if mode is None else options.checked_mode(mode))

    def _caller(self, policy: Policy) -> Caller:
        return Caller(self._engine, self._reporter, policy)

    def _explicit(self, key: str) -> str:
        """`key` may come from a function's key(), and so have the cache's vary already."""
        suffix = arguments.suffix(None, self._vary)
        return keys.checked(keys.checked(key).removesuffix(suffix) + suffix)

    @overload
    def cached(self, target: Callable[P, R], /) -> CachedFunction[P, R]: ...

    @overload
    def cached(self, /, *, key: str | Callable[..., str] | None = ..., name: str | None = ...,
               version: int | str | None = ..., vary: VaryOption = ..., ttl: Duration | None = ...,
               codec: CodecName | None = ..., lease: Duration | None = ..., audit: float | None = ...,
               local: bool = ..., mode: Mode | None = ..., refresh: bool = ...,
               database: Callable[..., Any] | None = ...) -> Callable[[Callable[P, R]], CachedFunction[P, R]]: ...

    def cached(self, target: Any = None, /, *, key: str | Callable[..., str] | None = None, name: str | None = None,
               version: int | str | None = None, vary: VaryOption = (), ttl: Duration | None = None,
               codec: CodecName | None = None, lease: Duration | None = None, audit: float | None = None,
               local: bool = True, mode: Mode | None = None, refresh: bool = False,
               database: Callable[..., Any] | None = None) -> Any:
        """Caches a function or method, blocking or async, until a commit changes something that it read."""
        def decorate(target: Any) -> Any:
            if isinstance(target, (staticmethod, classmethod)):
                return type(target)(decorate(target.__func__))
            if not callable(target) or not hasattr(target, "__qualname__"):
                raise ConfigurationError(f"cached takes a function, and its options by name; it was given {target!r}")
            policy = self._policy(name or arguments.name_of(target), ttl, codec, lease, audit, local, mode)
            varies = options.vary_functions(vary) + self._vary
            if refresh and (varies or not self._engine.background()):
                raise ConfigurationError("refresh needs a cache with a connection string or pool, and cannot go with "
                                         "vary, since the background has no tenant or role")
            if key is None and name is None:
                self._refuse_twin(target, policy.name, version)
            watch.watch_loaded_libraries()
            maker = arguments.KeyMaker(target, policy.name, key, version, varies)
            return CachedFunction(Plan(target, self._caller(policy), maker, database,
                                       self._refresher if refresh else None))

        return decorate if target is None else decorate(target)

    def _refuse_twin(self, target: Any, name: str, version: object) -> None:
        """Two lambdas, or two closures, bound methods or wrappers of one definition, would share their entries."""
        own = arguments.unadapted(target)
        earlier = self._targets.get((name, version), own)
        twin = earlier is not own and inspect.unwrap(earlier) is inspect.unwrap(own)
        inner = getattr(target, "__closure__", None) and "<locals>" in name
        if inner or "<lambda>" in name or hasattr(target, "__self__"):
            twin = twin or name in self._closures
            self._closures.add(name)
        if twin:
            raise ConfigurationError(f"two cached functions are called {name}; give each a name or a key")
        self._targets[name, version] = own

    def scope(self, key: str, *, name: str | None = None, ttl: Duration | None = None, codec: CodecName | None = None,
              lease: Duration | None = None, database: Any = None) -> ScopeBlock:
        """A scope for `key` around a `with` or `async with` block. `get` reads what the block stores."""
        policy = self._policy(name or keys.checked(key).partition(":")[0] or key, ttl, codec, lease)
        return ScopeBlock(self._engine, self._reporter, policy, self._explicit(key), _given(database))

    def maintained(self, key: str, query: str, *, idle: Duration | None = 3600.0) -> Maintained:
        """A family such as ("wall:{}", "SELECT ... WHERE wall = $1"), each member declared when it is first read."""
        if self._vary:
            raise ConfigurationError("a maintained result is the same for every reader, so its cache cannot have vary")
        return Maintained(self._engine, self._reporter, key, query,
                          None if idle is None else options.seconds("idle", idle))

    def observe(self, include: str | Iterable[str], *, exclude: str | Iterable[str] = (),
                allow: str | Iterable[str] = ()) -> Observation:
        """Gathers figures on the functions that match. Those in `allow` are also cached whenever that is advised."""
        def plan_for(target: Callable[..., Any], name: str, allowed: bool) -> Plan:
            policy = dataclasses.replace(self._policy(name), mode="auto" if allowed else "observe")
            if isinstance(policy.codec, JsonCodec):
                policy = dataclasses.replace(policy, codec=JsonCodec(exact=True))
            return Plan(target, self._caller(policy), arguments.KeyMaker(target, name, None, None, self._vary))

        return Observation(plan_for, include, exclude, allow)

    @contextlib.contextmanager
    def connection(self) -> Iterator[Any]:
        """The connection or session of the cached call that this is inside, or else one from the cache's database."""
        block = self._blocking.connection()
        handle = run(block.__aenter__())
        try:
            yield handle
        except BaseException as error:
            run(block.__aexit__(type(error), error, error.__traceback__))
            raise
        run(block.__aexit__(None, None, None))

    def get(self, key: str, default: Any = None, *, codec: CodecName | None = None, database: Any = None) -> Any:
        """The value of an entry, or `default`."""
        return run(self._blocking.get(key, default, codec=codec, database=database))

    def get_many(self, keys: Iterable[str], *, codec: CodecName | None = None, database: Any = None) -> dict[str, Any]:
        """The values of those keys that have one, in one round trip."""
        return run(self._blocking.get_many(keys, codec=codec, database=database))

    def invalidate(self, key: str, *, database: Any = None) -> None:
        """Drops an entry: at once, or inside a transaction when that commits."""
        run(self._blocking.invalidate(key, database=database))

    def sync(self, timeout: Duration = 5.0, *, database: Any = None) -> bool:
        """Makes every commit so far visible to this process's cached calls. If false, they go past the cache."""
        return run(self._blocking.sync(timeout, database=database))

    def report(self, *, database: Any = None) -> None:
        """Sends the statistics now, and in auto mode fetches the advice."""
        run(self._blocking.report(database=database))

    def close(self) -> None:
        """Sends the last statistics, ends the client's threads and closes its idle connections."""
        self._refresher.close()
        self._reporter.close()
        if self._engine.subscription:
            self._engine.subscription.close()
        run(self._engine.router.close(BLOCKING))
        for source in self._engine.sources:
            source.close()

    @staticmethod
    @contextlib.contextmanager
    def session(identifier: object) -> Iterator[None]:
        """Says whose calls these are, so that the advice can tell which keys users share."""
        token = user_session.set(None if identifier is None else keys.digest(str(identifier)))
        try:
            yield
        finally:
            user_session.reset(token)

    @staticmethod
    @contextlib.contextmanager
    def trace() -> Iterator[list[Event]]:
        """Gives a list that gains an Event as each cached call in the block ends."""
        outer, trace = events.get(), list[Event]()
        token = events.set(trace)
        try:
            yield trace
        finally:
            events.reset(token)
            if outer is not None:
                outer += trace


class Calls:
    """`cache.aio`: the async forms of the calls of the same names."""

    def __init__(self, cache: Cachematic, io: Runtime) -> None:
        self._cache = cache
        self._engine = cache._engine
        self._io = io

    @contextlib.asynccontextmanager
    async def connection(self) -> AsyncIterator[Any]:
        async with self._engine.lend(self._io, self._engine.required_source(self._io)) as link:
            yield link.handle

    async def get(self, key: str, default: Any = None, *, codec: CodecName | None = None, database: Any = None) -> Any:
        return (await self.get_many([key], codec=codec, database=database)).get(key, default)

    async def get_many(self, keys: Iterable[str], *, codec: CodecName | None = None,
                       database: Any = None) -> dict[str, Any]:
        engine, io, outer, started = self._engine, self._io, scope.current(), time.perf_counter()
        wanted = {key: self._cache._explicit(key) for key in keys}
        decode, source = self._cache._policy("get", codec=codec).codec.decode, engine.source(io, _given(database))
        try:
            if engine.mode in ("off", "observe") or not wanted:
                raise Bypass
            entries = await engine.check(io, source, outer)
            found = await engine.read(io, entries, list(wanted.values()), not outer)
            if not outer and any(found):
                await engine.check_own_writes(io, source)
        except PASSES as why:
            engine.explain("get", why)
            return {}
        values, seconds = {}, (time.perf_counter() - started) / len(wanted)
        for (key, full), stored in zip(wanted.items(), found):
            if stored is not None and (value := decode(entries.name(full), stored)) is not MISSING:
                values[key] = value
                note(full, "hit")
                self._cache._reporter.hit(key.partition(":")[0] or key, full, seconds)
                if outer:
                    outer.inner_hits.add(full)
        return values

    async def invalidate(self, key: str, *, database: Any = None) -> None:
        await function.invalidate(self._engine, self._io, _given(database), self._cache._explicit(key))

    async def sync(self, timeout: Duration = 5.0, *, database: Any = None) -> bool:
        source = self._engine.required_source(self._io, _given(database))
        return await self._engine.sync(self._io, source, options.seconds("timeout", timeout))

    async def report(self, *, database: Any = None) -> None:
        async with self._engine.required_source(self._io, _given(database)).lend(self._io) as link:
            await self._cache._reporter.send(link)
