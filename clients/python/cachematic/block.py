"""`with cache.scope(key)`."""

import contextlib
import time
from typing import Any

from .database import scope
from .database.sources import Source
from .engine import PASSES, Bypass, Engine, note
from .errors import Uncacheable
from .fill import Fill
from .options import Policy
from .reports import Reporter
from .runtime import ASYNCIO, BLOCKING, Runtime, run


class ScopeBlock:
    """A scope around a `with` or `async with` block. The block always runs.

    connection: the connection or session to read from.
    admitted, refusal: after the block, whether its value may be cached, and if not, why.
    """

    def __init__(self, engine: Engine, reporter: Reporter, policy: Policy, key: str, source: Source | None) -> None:
        self.key = key
        self.connection: Any = None
        self.admitted = False
        self.refusal: str | None = None
        self._engine = engine
        self._reporter = reporter
        self._policy = policy
        self._source = source
        self._stored: bytes | None = None
        self._fill: Fill | None = None
        self._block: contextlib.AbstractAsyncContextManager[None] | None = None

    def store(self, value: Any) -> None:
        """Makes `value` the entry when the block ends, if the scope is admitted and the key has no value yet."""
        if self._block is None:
            raise RuntimeError("store() must be called inside the block")
        try:
            self._stored = self._fill.encode(value) if self._fill else None
        except Uncacheable as why:
            self._stored, self.refusal = None, self._engine.explain(self._policy.name, why)

    def __enter__(self) -> "ScopeBlock":
        return run(self._enter(BLOCKING))

    def __exit__(self, *failure: Any) -> None:
        run(self.__aexit__(*failure))

    async def __aenter__(self) -> "ScopeBlock":
        return await self._enter(ASYNCIO)

    async def __aexit__(self, *failure: Any) -> None:
        block, self._block = self._block, None
        assert block
        await block.__aexit__(*failure)

    async def _enter(self, io: Runtime) -> "ScopeBlock":
        if self._block:
            raise RuntimeError("this block is already open; call cache.scope() again")
        self.admitted, self.refusal, self._stored, self._fill = False, None, None, None
        block = self._around(io)
        await block.__aenter__()
        self._block = block
        return self

    @contextlib.asynccontextmanager
    async def _around(self, io: Runtime) -> Any:
        engine, outer = self._engine, scope.current()
        source = engine.required_source(io, self._source)
        try:
            if engine.mode in ("off", "observe"):
                raise Bypass(f"the mode is {engine.mode}")
            entries = await engine.check(io, source, outer)
            async with Fill(engine, io, entries, self._policy, self.key, source, outer) as fill:
                await fill.claim()
                await fill.lease_if_free()
                async with fill.scope() as opened:
                    self._fill, self.connection = fill, opened.link.handle
                    started = time.perf_counter()
                    yield
                    seconds = time.perf_counter() - started
                self.refusal = fill.refusal or self.refusal
                self.admitted = self.refusal is None
                note(self.key, "miss" if self.admitted else "refused", self.refusal)
                if self._stored is not None:
                    await fill.store(self._stored)
                    self._reporter.miss(self._policy.name, self.key, seconds, self._policy.codec.payload(self._stored))
                return
        except PASSES as why:
            if self._fill:
                raise
            self.refusal = engine.explain(self._policy.name, why)
        note(self.key, "bypass", self.refusal)
        async with engine.lend(io, source) as link:
            self.connection = link.handle
            yield
