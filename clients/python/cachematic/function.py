"""What `@cache.cached` makes of a function."""

import asyncio
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

from . import arguments
from .arguments import KeyMaker
from .calls import Call, Caller
from .database.scope import Scope
from .database.sources import Source, source_of
from .engine import Engine
from .errors import ConfigurationError, Uncacheable
from .refresh import Refresher
from .runtime import ASYNCIO, BLOCKING, Runtime, call_blocking, run

P = ParamSpec("P")
R = TypeVar("R")


async def invalidate(engine: Engine, io: Runtime, source: Source | None, key: str) -> None:
    source = engine.required_source(io, source)
    async with source.lend(io) as link:
        await link.row("SELECT cachematic.invalidate(%s::text)", [key], apart=True)
    if trail := source.trail():
        trail.note_write()
    if not source.manages_transaction():
        await engine.sync_writes(io, source)


class Plan:
    """How one function is called through the cache."""

    def __init__(self, function: Callable[..., Any], caller: Caller, key: KeyMaker,
                 database: Callable[..., Any] | None = None, refresher: Refresher | None = None) -> None:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise ConfigurationError(f"{caller.policy.name} is a generator, which would read after its scope has "
                                     "ended; make it return a list")
        self.function = function
        self.io = ASYNCIO if inspect.iscoroutinefunction(function) else BLOCKING
        self.key = key
        self.caller = caller
        self._database = database
        self._refresher = refresher

    def _call(self, key: str, args: tuple[Any, ...], kwargs: dict[str, Any],
              on_hit: Callable[[], None] | None = None) -> Call:
        return Call(key, functools.partial(self._compute, key, args, kwargs), on_hit)

    async def _compute(self, key: str, args: tuple[Any, ...], kwargs: dict[str, Any], scope: Scope | None) -> Any:
        # Other tasks have run since the key was made.
        if scope and not self.io.blocking and self.key(args, kwargs) != key:
            scope.refuse("its arguments were changed while it waited")
        if scope and arguments.stand_ins:
            args, kwargs = arguments.freshened((args, kwargs), not self.key.explicit, depth=-1)
        if self.io.blocking:
            return call_blocking(self.function, args, kwargs)
        return await self.function(*args, **kwargs)

    def _source(self, args: tuple[Any, ...], kwargs: dict[str, Any], mapped: Sequence[Any] = ()) -> Source | None:
        among = arguments.source_among((*args, *mapped) if mapped else args, kwargs)
        if not self._database:
            return among
        named = source_of(self._database(*args, **kwargs))
        if among and among.shared() != named.shared():
            raise Uncacheable("its arguments bring another connection or session than its `database`, and a scope "
                              "sees only one")
        return named

    def prepare(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Source | None, Call]:
        """Raises UnstableArgument, Uncacheable or ConfigurationError, before anything has run."""
        mapped: list[Any] = []
        key = self.key(args, kwargs, mapped)
        if mapped and not self.io.blocking:
            raise Uncacheable("its key holds a SQLAlchemy instance, which an async function cannot load again")
        given = self._source(args, kwargs, mapped)
        return self.caller.engine.source(self.io, given), self._call(
            key, args, kwargs, self._heat(key, args, kwargs, given))

    async def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        caller = self.caller
        try:
            source, call = self.prepare(args, kwargs)
        except Uncacheable as why:
            reason = caller.engine.explain(caller.policy.name, why)
        else:
            return (await caller.serve(self.io, source, [call]))[0]
        return await caller.bypass(None, self._call(self.key(args, kwargs), args, kwargs), reason)

    async def call_many(self, batch: list[tuple[Any, ...]]) -> list[Any]:
        try:
            prepared = [self.prepare(args, {}) for args in batch]
        except Uncacheable:
            prepared = []
        if len({source and source.shared() for source, _ in prepared}) != 1:
            return [await self.call(args, {}) for args in batch]
        return await self.caller.serve(self.io, prepared[0][0], [call for _, call in prepared])

    async def invalidate(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        await invalidate(self.caller.engine, self.io, self._source(args, kwargs), self.key(args, kwargs))

    def _heat(self, key: str, args: tuple[Any, ...], kwargs: dict[str, Any],
              given: Source | None) -> Callable[[], None] | None:
        refresher, caller = self._refresher, self.caller
        if not refresher:
            return None
        if given:
            caller.engine.warnings.once(f"{caller.policy.name} is not recomputed in the background: its arguments "
                                        "bring a connection, which only the caller may use")
            return None
        loop = None if self.io.blocking else asyncio.get_running_loop()

        async def again() -> None:
            if self.key(args, kwargs) == key:  # The caller may have changed its arguments since.
                source = caller.engine.background() if self.io.blocking else caller.engine.separate(self.io)
                await caller.serve(self.io, source, [self._call(key, args, kwargs)])

        def recompute() -> None:
            if loop is None:
                run(again())
            elif loop.is_running():
                # This thread's context, which the task inherits, has no scope or connection in it.
                asyncio.run_coroutine_threadsafe(again(), loop).result(caller.policy.lease)

        return functools.partial(refresher.hit, key, recompute)


class CachedFunction(Generic[P, R]):
    """Calls like the function. If that is async, so are `get_many` and `invalidate`."""

    __name__: str
    __qualname__: str

    def __init__(self, plan: Plan) -> None:
        functools.update_wrapper(self, plan.function)
        # With these, inspect.iscoroutinefunction() answers as it would for the function.
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(self, name, getattr(plan.function, name, None))
        self._plan = plan
        self._bound: tuple[Any, ...] = ()

    def __get__(self, instance: Any, owner: Any = None) -> "CachedFunction[..., R]":
        if instance is None or self._bound:
            return self
        method: CachedFunction[..., R] = object.__new__(type(self))
        vars(method).update(vars(self), _bound=(instance,), __wrapped__=self._plan.function.__get__(instance))
        return method

    def __reduce__(self) -> Any:
        return (getattr, (self._bound[0], self.__name__)) if self._bound else self.__qualname__

    def __repr__(self) -> str:
        return f"<cached {self._plan.function!r}>"

    def _finish(self, coroutine: Any) -> Any:
        return run(coroutine) if self._plan.io.blocking else coroutine

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._finish(self._plan.call(self._bound + args, kwargs))

    def uncached(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Calls the function itself."""
        return self._plan.function(*self._bound, *args, **kwargs)

    def key(self, /, *args: P.args, **kwargs: P.kwargs) -> str:
        """The key of this call's entry, without the namespace."""
        return self._plan.key(self._bound + args, kwargs)

    def invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Drops this call's entry: at once, or inside a transaction when that commits."""
        return self._finish(self._plan.invalidate(self._bound + args, kwargs))

    def get_many(self, calls: Iterable[Any]) -> Any:
        """A list of results, with all the hits from one round trip. A call is a tuple of arguments, or a lone one."""
        batch = [self._bound + (call if type(call) is tuple else (call,)) for call in calls]
        return self._finish(self._plan.call_many(batch))
