"""Counts calls in memory. A thread sends the counts to cachematic.report() and fetches the advice."""

import contextvars
import json
import threading
import zlib
from collections.abc import Awaitable, Callable
from typing import Any

from .database.link import Link
from .engine import Engine
from .runtime import BLOCKING, reset_on_fork, run

_MAX_ROWS = 20_000  # Held between two reports. Calls for further keys are not counted.
_BATCH = 1000
_MAX_DIGESTS = 64

user_session: contextvars.ContextVar[str | None] = contextvars.ContextVar("cachematic.session", default=None)


class _Row:
    __slots__ = ("hits", "hit_seconds", "misses", "seconds", "bytes", "digests", "audits", "mismatches")

    def __init__(self) -> None:
        self.hits = self.misses = self.bytes = self.audits = self.mismatches = 0
        self.hit_seconds = self.seconds = 0.0
        self.digests: list[str] = []

    def figures(self) -> dict[str, Any]:
        return {name: value for name in self.__slots__ if (value := getattr(self, name))}


class Reporter:
    def __init__(self, engine: Engine, interval: float | None) -> None:
        self.chores: list[Callable[[Link], Awaitable[None]]] = []  # Also done at each report.
        self._counting = interval is not None
        self._engine = engine
        self._interval = interval or 5.0
        self._advised: frozenset[str] = frozenset()
        self._wants_advice = self._closed = False
        self.after_fork()
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._rows: dict[tuple[str, str, str | None], _Row] = {}
        self._thread: threading.Thread | None = None

    def start(self, within: float | None = None) -> None:
        """`within` asks for the chores to be done at least that often."""
        if within is not None and within < self._interval:
            self._interval = within
            self._wake.set()
        if self._thread is None:
            with self._lock:
                if self._thread is None:
                    self._thread = threading.Thread(target=self._work, name="cachematic reports", daemon=True)
                    if not self._closed and self._engine.background():
                        self._thread.start()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        if self._thread and self._thread.is_alive():
            self._thread.join()

    def _row(self, name: str, key: str) -> _Row:
        identity = name, key, user_session.get()
        row = self._rows.get(identity)
        if row is None:
            row = _Row()
            if len(self._rows) < _MAX_ROWS:
                self._rows[identity] = row
            if len(self._rows) == _MAX_ROWS // 2:
                self._wake.set()
        return row

    def hit(self, name: str, key: str, seconds: float) -> None:
        if self._counting:
            with self._lock:
                row = self._row(name, key)
                row.hits += 1
                row.hit_seconds += seconds
            if self._thread is None:
                self.start()

    def miss(self, name: str, key: str, seconds: float, payload: bytes) -> None:
        if self._counting:
            digest = f"{zlib.crc32(payload):08x}"
            with self._lock:
                row = self._row(name, key)
                row.misses += 1
                row.seconds += seconds
                row.bytes = len(payload)
                if len(row.digests) < _MAX_DIGESTS:
                    row.digests.append(digest)
            self.start()

    def audit(self, name: str, key: str, mismatch: bool) -> None:
        if self._counting:
            with self._lock:
                row = self._row(name, key)
                row.audits += 1
                row.mismatches += mismatch
            self.start()

    def advises(self, name: str) -> bool:
        self._wants_advice = True
        return name in self._advised

    async def send(self, link: Link) -> None:
        """Counts that fail to arrive are lost, rather than risk counting them twice."""
        with self._lock:
            rows, self._rows = list(self._rows.items()), {}
        for start in range(0, len(rows), _BATCH):
            batch = [{"key": key, "name": name, **({"session": session} if session else {}), **row.figures()}
                     for (name, key, session), row in rows[start:start + _BATCH]]
            await link.row("SELECT cachematic.report(%s::text::jsonb)", [json.dumps(batch)], apart=True)
        if self._wants_advice:
            names, = await link.row("SELECT array_agg(name) FROM cachematic.advice WHERE verdict = 'cache'", apart=True)
            self._advised = frozenset(names or ())

    def _work(self) -> None:
        last = False
        while not last:
            self._wake.wait(self._interval)
            self._wake.clear()
            last = self._closed
            try:
                if self._rows or (self.chores and not last):
                    run(self._round())
            except Exception as error:
                if not self._engine.in_outage:  # That has a warning of its own.
                    self._engine.warnings.once(f"statistics could not be reported: {error}", "reports")

    async def _round(self) -> None:
        source = self._engine.background()
        assert source
        async with source.lend(BLOCKING) as link:
            for chore in list(self.chores):
                await chore(link)
            await self.send(link)
