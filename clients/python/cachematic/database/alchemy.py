"""SQLAlchemy's sessions, on psycopg2 or psycopg."""

import contextlib
import functools
from collections.abc import AsyncIterator, Callable, Hashable
from typing import Any

from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session, attributes, scoped_session
from sqlalchemy.orm.collections import collection_adapter

from ..errors import ConfigurationError
from ..runtime import Runtime, run
from . import scope, sources
from .link import Link, Trail
from .statements import may_write

_TRAIL = "cachematic.trail"


def _raw(connection: Any) -> Any:
    return connection.connection.dbapi_connection


def _trail(session: Any) -> Trail:
    if _TRAIL not in session.info:
        session.info[_TRAIL] = Trail()
    return session.info[_TRAIL]


class _SessionLink(Link):
    def can_leave_transaction(self) -> bool:
        # The session gives its connection back when it rolls back, and that has to close the scope.
        return False

    def before_compute(self, inner: bool) -> Callable[[], None] | None:
        held = [(instance, _loaded(instance)) for instance in self.handle.identity_map.values()] if inner else []
        self.handle.expire_all()
        return functools.partial(_restore, held) if held else None


def _loaded(instance: Any) -> dict[str, Any]:
    state = instance._sa_instance_state
    loaded = {each.key: state.dict[each.key] for each in state.mapper.column_attrs if each.key in state.dict}
    for relation in state.mapper.relationships:
        if relation.key in state.dict:
            value = state.dict[relation.key]
            loaded[relation.key] = list(collection_adapter(value)) if relation.uselist else value
    return loaded


def _restore(held: list[tuple[Any, dict[str, Any]]]) -> None:
    """Loading again would not do: a lazy relation would be left out, and a filtered one would come back whole."""
    for instance, loaded in held:
        state = instance._sa_instance_state
        if state.persistent and not state.modified:
            for name, value in loaded.items():
                attributes.set_committed_value(instance, name, value)


class _Borrowed(sources.Source):
    def __init__(self, session: Any) -> None:
        self._session = session

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        connection = self._session.connection()
        if not sources.is_connection(_raw(connection)):
            raise ConfigurationError("the session must use psycopg2 or psycopg")
        connection.info[_TRAIL] = _trail(self._session)
        yield _SessionLink(_raw(connection), self._session)

    def in_transaction(self) -> bool:
        bind = self._session.bind
        return bool(self._session.in_transaction() or (isinstance(bind, Connection) and bind.in_transaction()))

    def manages_transaction(self) -> bool:
        return True

    def has_unsent_writes(self) -> bool:
        session = self._session
        return bool(session.new or session.deleted or session.dirty)

    def trail(self) -> Trail:
        trail = _trail(self._session)
        if isinstance(self._session.bind, Connection):
            trail.suspect = True  # Others may write in the same transaction, which also outlives the session's own.
        return trail

    def shared(self) -> Hashable:
        return id(self._session)

    def separate(self) -> sources.Source | None:
        return self._session.bind and _Made(functools.partial(Session, self._session.bind.engine))

    def database_name(self) -> str | None:
        return self._session.bind and self._session.bind.engine.url.database


class _Made(sources.Source):
    def __init__(self, maker: Any) -> None:
        self._maker = maker

    def holding(self, link: Link) -> sources.Source:
        return _Borrowed(link.handle)

    def separate(self) -> sources.Source:
        return self

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        # What a function returns has to stay readable after the commit.
        with self._maker(expire_on_commit=False) as session:
            async with _Borrowed(session).lend(io) as link:
                yield link
            session.commit()


class _Scoped(sources.Current):
    def __init__(self, registry: Any) -> None:
        super().__init__(registry)
        self._made = _Made(registry.session_factory)

    def separate(self) -> sources.Source:
        return self._made


def source_of(database: Any) -> sources.Source:
    if isinstance(database, Session):
        return _Borrowed(database)
    return _Scoped(database) if isinstance(database, scoped_session) else _Made(database)


def _after_begin(session: Any, transaction: Any, connection: Any) -> None:
    trail = connection.info[_TRAIL] = _trail(session)
    trail.suspect = True  # Its isolation level may be another.


def _before_execute(connection: Any, cursor: Any, statement: str, *_: Any) -> None:
    writes = may_write(statement)
    if writes and _TRAIL in connection.info:
        connection.info[_TRAIL].note_write()
    if scope.current():
        scope.note_statement(_raw(connection), writes)
        scope.note_savepoint(statement)


def _before_release(connection: Any) -> None:
    """A commit or rollback gives the connection back to the pool, where it must not arrive with a scope open."""
    innermost = scope.current()
    if innermost and not connection.invalidated and _raw(connection) is innermost.link.raw:
        run(innermost.abandon("the session committed or rolled back inside it"))


event.listen(Session, "after_begin", _after_begin)
event.listen(Engine, "before_cursor_execute", _before_execute)
event.listen(Engine, "commit", _before_release)
event.listen(Engine, "rollback", _before_release)
