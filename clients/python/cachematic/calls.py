"""The course of a cached call: hit, miss, audit, observation, or none of them."""

import random
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from . import keys
from .codec import MISSING, pickled
from .database import scope
from .database.scope import Scope
from .database.sources import Source
from .engine import PASSES, Engine, note
from .errors import Uncacheable, UnstableArgument, log
from .fill import Fill
from .options import Policy
from .reports import Reporter
from .runtime import Runtime
from .store.entries import LEASE, Entries


class Call(NamedTuple):
    key: str
    compute: Callable[[Scope | None], Awaitable[Any]]  # Given its own scope, if it has one.
    on_hit: Callable[[], None] | None = None


class Caller:
    """Serves the calls of one function."""

    def __init__(self, engine: Engine, reporter: Reporter, policy: Policy) -> None:
        self.engine = engine
        self.policy = policy
        self._reporter = reporter

    async def serve(self, io: Runtime, source: Source | None, calls: Sequence[Call]) -> list[Any]:
        """The values of `calls`. All the hits among them cost one round trip together."""
        engine, policy = self.engine, self.policy
        # A cache that serves nothing overrides any function's own mode.
        mode = engine.mode if engine.mode in ("off", "observe") and policy.mode != "off" else policy.mode or engine.mode
        if mode != "on" and not (mode == "auto" and self._reporter.advises(policy.name)):
            if mode == "off":
                return [await self.bypass(source, call, "the mode is off") for call in calls]
            return [await self._observe(source, call) for call in calls]

        started, outer = time.perf_counter(), scope.current()
        try:
            entries = await engine.check(io, source, outer)
            found = await engine.read(io, entries, [call.key for call in calls], policy.local and not outer)
            values = [MISSING if stored is None else policy.codec.decode(entries.name(call.key), stored)
                      for call, stored in zip(calls, found)]
            if source and not outer and source.in_transaction() and any(value is not MISSING for value in values):
                await engine.check_own_writes(io, source)
        except PASSES as why:
            reason = engine.explain(policy.name, why)
        else:
            seconds = (time.perf_counter() - started) / len(calls)
            for index, call in enumerate(calls):
                # A value with a ttl may read the clock, and is allowed to differ.
                if values[index] is MISSING or (
                        policy.audit and source and not outer and not policy.ttl and random.random() < policy.audit):
                    values[index] = await self._miss(io, entries, source, outer, call, found[index], values[index])
                else:
                    self._hit(call, outer, seconds)
            return values
        return [await self.bypass(source, call, reason) for call in calls]

    def _hit(self, call: Call, outer: Scope | None, seconds: float) -> None:
        if outer:
            outer.inner_hits.add(call.key)
        if call.on_hit:
            call.on_hit()
        self._reporter.hit(self.policy.name, call.key, seconds)
        note(call.key, "hit")

    async def _run(self, source: Source | None, call: Call) -> Any:
        if source is None:
            return await call.compute(None)
        with self.engine.bound(source):
            return await call.compute(None)

    async def bypass(self, source: Source | None, call: Call, reason: str) -> Any:
        """Inside a scope this is sound too, as the reads are then that scope's."""
        value = await self._run(source, call)
        note(call.key, "bypass", reason)
        return self.policy.codec.like_a_hit(value)

    async def _observe(self, source: Source | None, call: Call) -> Any:
        started = time.perf_counter()
        value = await self._run(source, call)
        seconds = time.perf_counter() - started
        note(call.key, "bypass", "it is being observed")
        value, payload = self.policy.codec.sample(value)
        if payload is not None:
            self._reporter.miss(self.policy.name, call.key, seconds, payload)
        return value

    async def _miss(self, io: Runtime, entries: Entries, source: Source | None, outer: Scope | None, call: Call,
                    stored: bytes | None, audited: Any) -> Any:
        """An audit is a miss that replaces a good value, `audited`, and compares the new one with it."""
        engine, policy = self.engine, self.policy
        source = source or engine.required_source(io)
        if engine.local and stored is not None:
            engine.local.drop([call.key])
        running = False
        try:
            async with Fill(engine, io, entries, policy, call.key, source, outer) as fill:
                await fill.claim()
                replacing = None if stored is None or stored.startswith(LEASE) else stored
                while (replacing := await fill.lease(replacing)) is not None:
                    started = time.perf_counter()
                    if (value := policy.codec.decode(entries.name(call.key), replacing)) is not MISSING:
                        if not outer:
                            await engine.check_own_writes(io, source)
                        self._hit(call, outer, time.perf_counter() - started)
                        return value
                if fill.replaced != stored:
                    audited = MISSING  # It was dropped meanwhile, so it may well differ.
                async with fill.scope() as opened:
                    running = True
                    opened.uncached_inside = audited is not MISSING
                    started = time.perf_counter()
                    value = await call.compute(opened)
                    seconds = time.perf_counter() - started
                    try:
                        fresh, unstorable = fill.encode(value), None
                    except Uncacheable as why:
                        fresh, unstorable = b"", engine.explain(policy.name, why)
                refusal = fill.refusal or unstorable
                note(call.key, "refused" if refusal else "miss", refusal)
                if unstorable:
                    return value
                # The caller gets what a hit would give, so that no fault shows only once the cache is warm.
                copy = policy.codec.decode(entries.name(call.key), fresh)
                if copy is MISSING:
                    engine.explain(policy.name, Uncacheable("its result cannot be read back from its stored form"))
                    return value
                if audited is not MISSING and not refusal:
                    await self._audit(io, source, fill, call.key, fresh, fresh == stored or _same(audited, copy))
                else:
                    await fill.store(fresh)
                    self._reporter.miss(policy.name, call.key, seconds, policy.codec.payload(fresh))
                return copy
        except PASSES as why:
            if running:
                raise
            reason = engine.explain(policy.name, why)
        return await self.bypass(source, call, reason)

    async def _audit(self, io: Runtime, source: Source, fill: Fill, key: str, fresh: bytes, same: bool) -> None:
        # If a write explains the difference, its drop has removed the lease by the time that sync() returns.
        synced = same or await self.engine.sync(io, source, self.engine.sync_timeout)
        mismatch = await fill.store(fresh) and synced and not same
        if mismatch:
            log.error("audit: the entry %r differed from what %s computes, and no write explains it",
                      key, self.policy.name)
        self._reporter.audit(self.policy.name, key, mismatch)


def _same(old: Any, new: Any) -> bool:
    """By contents: == is too lenient with model instances, and too strict with objects that do not define it."""
    def contents(value: Any) -> Any:
        reduced = value.__reduce_ex__(2)
        return reduced if isinstance(reduced, str) else [list(part or ()) if index > 2 else part
                                                         for index, part in enumerate(reduced[1:5], 1)]

    try:
        return keys.stable_form(old, otherwise=contents) == keys.stable_form(new, otherwise=contents)
    except (UnstableArgument, TypeError):
        return pickled(old) == pickled(new)
