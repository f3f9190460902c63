"""A family of query results that the server keeps up to date in Redis."""

import datetime
import decimal
import string
import time
import uuid
from typing import Any

from . import keys
from .codec import MISSING, decode_json
from .database import scope, sources
from .database.link import IDLE, Link
from .database.statements import with_placeholders
from .engine import PASSES, Bypass, Engine, note
from .errors import ConfigurationError, Uncacheable, UnstableArgument
from .reports import Reporter
from .runtime import ASYNCIO, BLOCKING, Runtime, run
from .store.entries import MAINTAINED

_AS_TEXT = (str, int, float, decimal.Decimal, datetime.date, datetime.time, uuid.UUID)
_MAX_TRACKED = 100_000
_REDECLARE_PAUSE = 1.0
_KEEP = "SELECT cachematic.keep_maintained(%s::text[], %s::text::interval)"


def _parsed(key: str) -> tuple[list[int], list[str]]:
    """The argument that each field stands for, or -1 unless it is a plain one; and the text around the fields."""
    positions: list[int] = []
    literals = [""]
    for literal, field, spec, conversion in string.Formatter().parse(key):
        literals[-1] += literal
        if field is not None:
            plain = not (spec or conversion) and (not field or field.isdecimal())
            positions.append(int(field or len(positions)) if plain else -1)
            literals.append("")
    return positions, literals


class Maintained:
    """Call it with the query's arguments, or await `aio`, for the rows as a list of dicts.

    A connection or session may be passed among the arguments, as to a cached function.
    """

    def __init__(self, engine: Engine, reporter: Reporter, key: str, query: str, idle: float | None) -> None:
        fields, literals = _parsed(keys.checked(key))
        self._query = query.strip().rstrip(";")
        sql, self._order = with_placeholders(self._query)
        self._arity = max(self._order, default=-1) + 1
        if set(fields) != set(range(self._arity)) or -1 in self._order:
            raise ConfigurationError(f"the key {key!r} must have a {{}} for each of the query's {self._arity} "
                                     "arguments, $1 and up")
        self._direct = f"SELECT coalesce(jsonb_agg(maintained.*), '[]')::text FROM (\n{sql}\n) AS maintained"
        self._engine = engine
        self._reporter = reporter
        self._key = key
        self._separators = list(zip(fields, literals[1:-1]))
        self._name = key.partition("{")[0].partition(":")[0] or key
        self._idle = idle
        self._read: set[str] = set()
        self._renewed_at = 0.0
        self._declared_at: dict[str, float] = {}
        if idle:
            reporter.chores.append(self._renew)

    def __call__(self, *args: Any) -> list[dict[str, Any]]:
        return run(self._get(BLOCKING, args))

    async def aio(self, *args: Any) -> list[dict[str, Any]]:
        return await self._get(ASYNCIO, args)

    def key(self, *args: Any) -> str:
        return keys.checked(self._key.format(*self._texts(args)))

    def _texts(self, args: tuple[Any, ...]) -> list[str]:
        values = [value for value in args if type(value) in keys.PLAIN or not sources.is_handle(value)]
        if len(values) != self._arity:
            raise TypeError(f"{self._key} takes {self._arity} arguments, not {len(values)}")
        for value in values:
            if not isinstance(value, _AS_TEXT):
                raise UnstableArgument(f"an argument of {self._key} must be text, a number, a date, a time or a UUID, "
                                       f"not a {type(value).__qualname__}")
        texts = [str(value).lower() if isinstance(value, bool) else str(value) for value in values]
        # Otherwise ("a:b", "c") and ("a", "b:c") would share a key.
        for position, literal in self._separators:
            if not literal or (texts[position] + literal).find(literal) < len(texts[position]):
                raise ConfigurationError(f"the key {self._key!r} does not keep the arguments {texts} apart")
        return texts

    async def _get(self, io: Runtime, args: tuple[Any, ...]) -> list[dict[str, Any]]:
        engine, outer, started = self._engine, scope.current(), time.perf_counter()
        texts = self._texts(args)
        key = keys.checked(self._key.format(*texts))
        handle = next(filter(sources.is_handle, args), None) if len(args) > len(texts) else None
        source = engine.source(io, None if handle is None else sources.source_of(handle))
        try:
            if engine.mode in ("off", "observe"):
                raise Bypass(f"the mode is {engine.mode}")
            entries = await engine.check(io, source, outer)
            stored, = await engine.read(io, entries, [key], not outer)
            if source and not outer and source.in_transaction():
                await engine.check_own_writes(io, source)
            rows = decode_json(stored) if stored and stored.startswith(MAINTAINED) else MISSING
            if self._idle and key not in self._read and len(self._read) < _MAX_TRACKED:
                self._read.add(key)
                self._reporter.start(self._idle / 4)
            if rows is not MISSING:
                if outer:
                    outer.inner_hits.add(key)
                self._reporter.hit(self._name, key, time.perf_counter() - started)
                note(key, "hit")
                return rows
            if outer:
                raise Bypass("a scope cannot declare it, as that is a write")
            await self._declare(io, source or engine.required_source(io), key, texts)
            note(key, "miss")
        except PASSES as why:
            note(key, "bypass", engine.explain(self._name, why))
        # Running the query is as quick as waiting for the server to run it.
        async with (source or engine.required_source(io)).lend(io) as link:
            scope.note_statement(link.raw, False)  # No hook sees the client's own cursor on a session.
            text, = await link.row(self._direct, [texts[index] for index in self._order], several=True)
        return decode_json(text.encode())

    async def _declare(self, io: Runtime, source: sources.Source, key: str, texts: list[str]) -> None:
        now = time.monotonic()
        if now < self._declared_at.get(key, float("-inf")) + _REDECLARE_PAUSE:
            return
        if source.manages_transaction():
            # The caller's transaction must not become one that has written.
            separate = source.separate() or self._engine.separate(io)
            if not separate:
                raise Uncacheable("it cannot be declared inside the caller's transaction; give the cache a database")
            source = separate
        async with source.lend(io) as link:
            idle = link.status() == IDLE
            try:
                if not self._idle or (await link.row(_KEEP, [[key], f"{self._idle} s"], apart=True))[0]:
                    await link.row("SELECT cachematic.maintain(%s::text, %s::text, VARIADIC %s::text[])",
                                   [key, self._query, texts], apart=True)
                    if self._idle:
                        await link.row(_KEEP, [[key], f"{self._idle} s"], apart=True)
                if idle and link.status() != IDLE:
                    await link.commit()
            except Exception:
                if idle and link.status() != IDLE:
                    await link.rollback()
                raise
        if len(self._declared_at) >= _MAX_TRACKED:
            self._declared_at.clear()
        self._declared_at[key] = now

    async def _renew(self, link: Link) -> None:
        assert self._idle
        if self._read and time.monotonic() > self._renewed_at + self._idle / 5:
            read, self._read, self._renewed_at = list(self._read), set(), time.monotonic()
            await link.row(_KEEP, [read, f"{self._idle} s"], apart=True)
