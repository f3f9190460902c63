"""Where a scope's connection comes from."""

import contextlib
import functools
import selectors
import sys
from collections.abc import AsyncIterator, Callable, Hashable
from typing import Any

from ..errors import ConfigurationError
from ..runtime import Runtime, keep_inherited, reset_on_fork
from .link import ACTIVE, FAILED, GONE, IDLE, IN_TRANSACTION, Link, Trail

_MAX_IDLE = 8


class Source:
    """Only `lend` may open or take a connection, for the other calls are on the path of a hit."""

    def resolve(self) -> "Source":
        """The source that this stands for at the moment."""
        return self

    def serves(self, io: Runtime) -> bool:
        return io.blocking

    def lend(self, io: Runtime) -> contextlib.AbstractAsyncContextManager[Link]:
        raise NotImplementedError

    def holding(self, link: Link) -> "Source":
        """The source of the calls that are made while `link` is lent."""
        return self

    def in_transaction(self) -> bool:
        """Whether `lend` would give a connection on which the caller has a transaction open."""
        return False

    def manages_transaction(self) -> bool:
        """Whether a statement would be part of a transaction that the caller is to end, even if it is the first."""
        return self.in_transaction()

    def has_unsent_writes(self) -> bool:
        return False

    def trail(self) -> Trail | None:
        return None

    def shared(self) -> Hashable | None:
        """Stands for the connection, if other tasks or threads could be lent the same one."""
        return None

    def database_name(self) -> str | None:
        """Given by sources that come with a call, and so might lead to another database than the cache's."""
        return None

    def separate(self) -> "Source | None":
        """A source of connections that the caller is not using, and that any thread may take."""
        return None

    def background(self) -> "Source | None":
        """The same, but blocking, for the client's own threads."""
        return self.separate()

    def close(self) -> None:
        """Closes the idle connections that the client opened itself."""


class Borrowed(Source):
    """A connection that belongs to the caller, as does its transaction."""

    def __init__(self, link: Link) -> None:
        self.link = link

    def serves(self, io: Runtime) -> bool:
        return io.blocking == self.link.blocking

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        yield self.link

    def in_transaction(self) -> bool:
        return self.link.status() in (ACTIVE, IN_TRANSACTION, FAILED)

    def shared(self) -> Hashable:
        return id(self.link.raw)

    def database_name(self) -> str | None:
        return None if self.link.status() == GONE else self.link.database_name()


class Current(Source):
    """A function that gives the caller's connection or session of the moment."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function

    def resolve(self) -> Source:
        handle = self._function()
        if not is_handle(handle):
            raise ConfigurationError(f"the database function gave a {type(handle).__qualname__}, which is neither a "
                                     "psycopg connection nor a SQLAlchemy session")
        return source_of(handle)


class _Pooled(Source):
    """Lends a connection to one caller at a time, and commits what that caller leaves open."""

    async def take(self, io: Runtime) -> Link:
        raise NotImplementedError

    async def give_back(self, link: Link) -> None:
        raise NotImplementedError

    def holding(self, link: Link) -> Source:
        return Borrowed(link)

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        link = await self.take(io)
        try:
            yield link
            if link.status() == IN_TRANSACTION:
                await link.commit()
        finally:
            await io.finish(self._release(link))

    async def _release(self, link: Link) -> None:
        if link.status() in (IN_TRANSACTION, FAILED):
            with contextlib.suppress(Exception):
                await link.rollback()
        if link.status() != IDLE:
            await link.discard()
        await self.give_back(link)


class Dsn(_Pooled):
    """Opens psycopg 3 connections in autocommit as they are needed, and keeps a few."""

    def __init__(self, dsn: str, options: dict[str, Any] | None = None) -> None:
        try:
            import psycopg
            psycopg.conninfo.conninfo_to_dict(dsn)
        except ImportError:
            raise ConfigurationError("a connection string needs psycopg 3; install it, or give a pool") from None
        except psycopg.ProgrammingError:
            raise ConfigurationError("the database's connection string cannot be parsed") from None
        self._dsn = dsn
        self._options = {**(options or {}), "autocommit": True}
        self._idle: dict[bool, list[Link]] = {True: [], False: []}
        reset_on_fork(self)

    def after_fork(self) -> None:
        keep_inherited(self._idle)
        self._idle = {True: [], False: []}

    def serves(self, io: Runtime) -> bool:
        return True

    def separate(self) -> Source:
        return self

    async def take(self, io: Runtime) -> Link:
        with contextlib.suppress(IndexError):
            while True:
                link = self._idle[io.blocking].pop()
                if not _hung_up(link):
                    return link
                await link.discard()
        psycopg = sys.modules["psycopg"]
        link = Link(psycopg.connect(self._dsn, **self._options) if io.blocking
                    else await psycopg.AsyncConnection.connect(self._dsn, **self._options))
        try:
            if await link.row("SELECT pg_backend_pid()") != (link.raw.info.backend_pid,):
                link.raw.prepare_threshold = None  # A pooler would run the statement on another backend.
        except BaseException:
            await link.discard()
            raise
        return link

    async def give_back(self, link: Link) -> None:
        if link.status() == IDLE and len(self._idle[link.blocking]) < _MAX_IDLE:
            self._idle[link.blocking].append(link)
        else:
            await link.discard()

    def close(self) -> None:
        idle, self._idle = self._idle, {True: [], False: []}
        for link in idle[True] + idle[False]:
            link.raw.pgconn.finish()


def _hung_up(link: Link) -> bool:
    """An idle connection has something to read only when the server is closing it."""
    with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
        selector.register(link.raw.fileno(), selectors.EVENT_READ)
        return bool(selector.select(0))


class Pool(_Pooled):
    """A pool of psycopg_pool or of psycopg2.pool."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._blocking = not _is(pool, "psycopg_pool", "AsyncConnectionPool")
        self._background = None if self._blocking else Dsn(pool.conninfo, pool.kwargs)

    def serves(self, io: Runtime) -> bool:
        return io.blocking == self._blocking

    def separate(self) -> Source | None:
        return None if _is(self._pool, "psycopg2.pool", "SimpleConnectionPool") else self

    def background(self) -> Source | None:
        return self._background or self.separate()

    async def take(self, io: Runtime) -> Link:
        return Link(self._pool.getconn() if self._blocking else await self._pool.getconn())

    async def give_back(self, link: Link) -> None:
        returned = self._pool.putconn(link.raw)
        if not self._blocking:
            await returned

    def close(self) -> None:
        if self._background:
            self._background.close()


def _is(value: Any, module: str, *names: str) -> bool:
    return _is_class(value.__class__, module, names)


@functools.lru_cache(maxsize=4096)
def _is_class(kind: type, module: str, names: tuple[str, ...]) -> bool:
    """issubclass() that imports nothing: no class can derive from one that is not loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(issubclass(kind, getattr(loaded, name, ())) for name in names)


def is_connection(value: Any) -> bool:
    return _is(value, "psycopg", "Connection", "AsyncConnection") or _is(value, "psycopg2.extensions", "connection")


def is_handle(value: Any) -> bool:
    """Whether an argument is the means by which a function reaches the database, and so no part of its key."""
    return is_connection(value) or _is(value, "sqlalchemy.orm", "Session", "scoped_session")


def source_of(database: Any) -> Source:
    if isinstance(database, Source):
        return database
    if is_connection(database):
        return Borrowed(Link(database))
    if isinstance(database, str):
        return Dsn(database)
    if _is(database, "sqlalchemy.orm", "Session", "scoped_session", "sessionmaker"):
        from . import alchemy
        return alchemy.source_of(database)
    if hasattr(database, "getconn") and hasattr(database, "putconn"):
        return Pool(database)
    if callable(database):
        return Current(database)
    raise ConfigurationError(
        f"a {type(database).__qualname__} cannot be the database; give a connection string, a psycopg pool or "
        "connection, a SQLAlchemy sessionmaker or session, or a function that returns a connection or session")
