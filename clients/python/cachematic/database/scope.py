"""A scope on the server, from begin_scope() to the statement that closes it.

A scope sees only the statements of its own backend. Behind a transaction pooler a connection keeps its backend for
one transaction, so there the scope stays inside one. A scope that began in a transaction is refused if that
transaction ends first: it may have been rolled back, or have gone on with another backend.
"""

import contextlib
import contextvars
import os
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from ..errors import Uncacheable, log
from ..runtime import Runtime
from .link import ACTIVE, FAILED, GONE, IDLE, IN_TRANSACTION, Link
from .statements import savepoint

MAX_DEPTH = 128
OWN_WRITES = "the transaction has written, or keeps one snapshot"

_WAITS_FOR_STATEMENT = 200
_CHECK_INTERVAL = 5.0
_WROTE = "pg_current_xact_id_if_assigned() IS NOT NULL"
_OLD_SNAPSHOT = "current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"
_BEGIN = "cachematic.begin_scope(%s, %s, %s)"
_STARTED = "extract(epoch FROM now())::text"  # Tells one transaction from the next.
_ENDED = "the transaction in which its scope began ended inside it"
# The tests ride on the expression that opens the scope. Anywhere else they would count as reads of the server's state.
_BEGIN_OUTERMOST = f"""SELECT ARRAY[CASE
  WHEN current_setting('cachematic.namespace') <> %s THEN 'namespace'
  WHEN %s AND ({_WROTE} OR {_OLD_SNAPSHOT}) THEN 'transaction'
  WHEN NOT %s AND (pg_backend_pid() <> %s::bigint OR current_setting('cachematic.require_transaction')::bool)
    THEN 'pooler'
  ELSE {_BEGIN}::text END, {_STARTED}, current_setting('cachematic.namespace'),
  extract(epoch FROM current_setting('cachematic.max_staleness')::interval)::text]"""
_DEPEND = "(SELECT count(cachematic.depend_on(inner_key)) FROM unnest(%s::text[]) AS inner_key) < 0"
# With no scope open abort_scope() is an error, which would fail the caller's transaction.
_ABORT = "DO $$BEGIN PERFORM cachematic.abort_scope(); EXCEPTION WHEN SQLSTATE '55000' THEN END$$"

_innermost: contextvars.ContextVar["Scope | None"] = contextvars.ContextVar("cachematic.scope", default=None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _innermost.set(None))


class OwnWrites(Exception):
    """The caller's transaction has written, or reads from an old snapshot, so the cache is not for it."""


class Server:
    """What opening scopes has shown of the server and the way to it."""

    def __init__(self, max_staleness: float) -> None:
        self.max_staleness = max_staleness
        self.pooled = False
        # psycopg2 has every statement planned anew, and the tests cost more than a point read. So where their answers
        # depend only on the address, they are trusted until this time.
        self.checked_until: dict[Hashable, float] = {}


def current() -> "Scope | None":
    """The innermost open scope. A task can outlive the scope in which it was created."""
    scope = _innermost.get()
    while scope and scope.closed:
        scope = scope.outer
    return scope


def note_statement(raw: Any, writes: bool) -> None:
    """Called before each statement of the application's."""
    if scope := current():
        if raw is not scope.link.raw:
            scope.refuse("it used a second connection, whose reads its scope cannot see; take the connection as an "
                         "argument, or from cache.connection()")
        else:
            scope.check_transaction()
        if writes:
            note_write()


def note_savepoint(sql: object) -> None:
    """A rollback to an earlier savepoint closes the scope, and end_scope() would then fail the caller's transaction."""
    if (scope := current()) and (found := savepoint(sql)):
        name, rolls_back = found
        if not rolls_back:
            scope.savepoints.add(name)
        elif name not in scope.savepoints:
            scope.refuse("it rolled back to a savepoint from before its scope began")


def note_write() -> None:
    if scope := current():
        scope.outermost.may_have_written = True


async def sees_own_writes(link: Link) -> bool:
    return link.status() == FAILED or (await link.row(f"SELECT {_WROTE} OR {_OLD_SNAPSHOT}", apart=True))[0]


class Scope:
    def __init__(self, link: Link, key: str, namespace: str, outer: "Scope | None") -> None:
        self.link = link
        self.key = key
        self.namespace = namespace
        self.outer = outer
        self.outermost: Scope = outer.outermost if outer else self
        self.depth: int = outer.depth + 1 if outer else 1
        self.refusal: str | None = None  # The client's own; it holds for the outer scopes too.
        self.may_have_written = False
        self.uncached_inside = False  # Inner calls just run.
        self.closed = False
        self.savepoints: set[str] = set()  # Those that were set inside it.
        self._hits: set[str] = set()
        self._inner: Scope | None = None
        self._in_transaction = False
        self._transaction = ""
        self._end_own_transaction: Callable[[], None] | None = None
        self._token: contextvars.Token[Scope | None] | None = None

    @property
    def inner_hits(self) -> set[str]:
        """The keys to depend on. A task's hit can arrive after this scope has ended, and be used by the next out."""
        return self.outer.inner_hits if self.closed and self.outer else self._hits

    def refuse(self, reason: str) -> None:
        scope: Scope | None = self
        while scope:
            scope.refusal = scope.refusal or reason
            scope = scope.outer

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """Makes this the scope of another thread too."""
        token = _innermost.set(self)
        try:
            yield
        finally:
            _innermost.reset(token)

    def encloses(self, key: str) -> bool:
        return self.key == key or (self.outer is not None and self.outer.encloses(key))

    def check_transaction(self) -> None:
        if self._in_transaction and self.link.status() == IDLE:
            self.refuse(_ENDED)

    async def open(self, io: Runtime, server: Server, name: str, ttl: float | None) -> None:
        """Raises OwnWrites, Uncacheable or the driver's error, and then leaves nothing to close."""
        link, arguments = self.link, (self.key, name, ttl and f"{ttl:.6f} seconds")
        for _ in range(0 if self.outer else _WAITS_FOR_STATEMENT):
            if link.status() != ACTIVE:  # Another task's statement hides whether a transaction is open.
                break
            await io.sleep(0.001)
        if link.status() == FAILED or (link.status() == ACTIVE and not self.outer):
            raise OwnWrites
        link.prepare = False if server.pooled else None
        try:
            if self.outer:
                await self._open_inner(self.outer, arguments)
            else:
                await self._open_outermost(server, arguments)
        except (OwnWrites, Uncacheable):
            await io.finish(self._leave_own_transaction())
            raise
        except BaseException as error:
            server.checked_until.clear()
            # An error from the server has rolled the statement back, and any scope that it opened with it.
            await io.finish(self._abort(on_server=not getattr(getattr(error, "diag", None), "sqlstate", None)))
            raise
        self._token = _innermost.set(self)

    async def _open_inner(self, outer: "Scope", arguments: tuple[Any, ...]) -> None:
        link = self.link
        outer.check_transaction()
        outer._inner = self
        if link.status() == IDLE and not outer._in_transaction:
            await link.row(f"SELECT {_BEGIN}", arguments, apart=True)
        else:
            (_, self._transaction), = await link.row(f"SELECT ARRAY[{_BEGIN}::text, {_STARTED}]", arguments, apart=True)
        self._in_transaction = outer._in_transaction or link.status() in (IN_TRANSACTION, FAILED)

    async def _open_outermost(self, server: Server, arguments: tuple[Any, ...]) -> None:
        link = self.link
        callers, autocommit = link.status() != IDLE, link.raw.autocommit
        own = server.pooled and autocommit and not callers
        inside = callers or server.pooled or not (autocommit or link.can_leave_transaction())
        if own:
            self._end_own_transaction = link.own_transaction()
        self._in_transaction, address = inside, link.address()
        if inside == own and time.monotonic() < server.checked_until.get(address, 0):
            await link.row(f"{'BEGIN; ' * own}SELECT {_BEGIN}", arguments, apart=not own, several=own)
            return
        (obstacle, self._transaction, namespace, max_staleness), = await link.row(
            "BEGIN; " * own + _BEGIN_OUTERMOST,
            (self.namespace, callers, inside, link.raw.info.backend_pid, *arguments), apart=not inside, several=own)
        server.max_staleness = float(max_staleness)
        if obstacle == "namespace":
            raise Uncacheable(f"its database has the namespace {namespace!r}, but the cache has {self.namespace!r}")
        if obstacle == "transaction":
            raise OwnWrites
        if obstacle == "pooler":
            server.pooled, link.prepare = True, False
            await self._open_outermost(server, arguments)
        elif inside == own:
            server.checked_until[address] = time.monotonic() + _CHECK_INTERVAL

    async def close(self, io: Runtime, failed: bool) -> str | None:
        """Why the value must not be cached, or None if it may be."""
        if self._token:
            _innermost.reset(self._token)
        if failed:
            self.refuse("it raised an exception" if not self.outer else "a cached call inside it raised an exception")
        return await io.finish(self._close())

    async def _close(self) -> str | None:
        if self._inner and not self._inner.closed:
            self.refuse("a cached call that it started was still running when it returned")
        if self.link.status() in (FAILED, GONE):
            self.refuse("a statement inside it failed")
        self.check_transaction()
        if not self.refusal and not self.closed:
            try:
                refusal = await self._end()
                return self.refusal or refusal
            except Exception as error:
                self.refuse(f"end_scope() failed: {error}")
            except BaseException:
                await self._abort()
                raise
        await self._abort()
        return self.refusal

    async def _end(self) -> str | None:
        steps: list[tuple[str, Any]] = []
        if self._in_transaction and not self._end_own_transaction:
            steps.append((f"WHEN {_STARTED} <> %s THEN '{_ENDED}'", self._transaction))
        if self.inner_hits:
            steps.append((f"WHEN {_DEPEND} THEN NULL", list(self.inner_hits)))
        sql = (f"SELECT CASE {' '.join(step for step, _ in steps)} WHEN cachematic.end_scope() THEN NULL "
               "ELSE cachematic.last_refusal() END" if steps
               else "SELECT cachematic.end_scope(), cachematic.last_refusal()")
        commit = self._end_own_transaction is not None and not self.link.must_roll_back()
        if commit:
            # psycopg2 gives only the last statement's rows. The pooler keeps the backend until all three have run.
            sql += "; COMMIT; SELECT cachematic.last_refusal()"
        self.closed = True
        try:
            *_, refusal = await self.link.row(sql, [value for _, value in steps], apart=True, several=commit)
        except BaseException:
            self.closed = False
            raise
        if refusal == _ENDED:
            self.closed = False
            self.refuse(_ENDED)
            await self._abort()
        await self._leave_own_transaction()
        return refusal

    async def abandon(self, reason: str) -> None:
        """Closes every scope on the connection now, as the connection is about to be taken away."""
        self.refuse(reason)
        await self.outermost._abort()
        self.link.released = True

    async def _abort(self, on_server: bool = True) -> None:
        """Never raises an Exception: a connection on which the scope cannot be closed is closed itself."""
        if self.closed:
            return
        self.closed = True
        self.refuse("it was interrupted")
        if self._inner:
            await self._inner._abort()
        link = self.link
        try:
            # The rollback that a failed transaction is bound for closes only the scopes that began inside it.
            if link.status() == FAILED and self._token and not self._in_transaction:
                await link.rollback()
            if on_server and link.status() not in (FAILED, GONE):
                await link.row(_ABORT, apart=True, several=True)
        except Exception as error:
            log.debug("abort_scope() failed, so the connection is closed: %s", error)
            await link.discard()
        await self._leave_own_transaction()

    async def _leave_own_transaction(self) -> None:
        """What ran in it would have been in autocommit without the cache, so it is kept if it can be."""
        ended, self._end_own_transaction = self._end_own_transaction, None
        if ended:
            try:
                if self.link.status() not in (IDLE, GONE):
                    await self.link.row("ROLLBACK" if self.link.must_roll_back() else "COMMIT", several=True)
            except Exception as error:
                log.warning("the transaction around a scope could not be ended: %s", error)
                await self.link.discard()
            finally:
                ended()
