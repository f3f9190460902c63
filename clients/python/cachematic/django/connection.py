"""Django's connection of the current thread, as the source of scopes."""

import contextlib
import functools
from collections.abc import AsyncIterator, Callable, Hashable
from typing import Any

from django.db import connections, transaction
from django.db.backends.signals import connection_created
from django.db.backends.utils import CursorWrapper

from ..database import scope
from ..database.link import IDLE, Link, Trail
from ..database.sources import Source
from ..database.statements import may_write
from ..runtime import Runtime


def _trail(wrapper: Any) -> Trail:
    if "cachematic_trail" not in vars(wrapper):
        wrapper.cachematic_trail = Trail()
    return wrapper.cachematic_trail


class _DjangoLink(Link):
    def can_leave_transaction(self) -> bool:
        # Inside atomic(), the scope has to begin in the transaction, so that Django's rollback closes it.
        return not self.handle.in_atomic_block

    def own_transaction(self) -> Callable[[], None]:
        # atomic() makes the blocks inside use savepoints. The driver stays in autocommit, so that BEGIN and COMMIT
        # can share round trips with the scope's own statements.
        atomic = transaction.atomic(self.handle.alias)
        atomic.__enter__()
        self.raw.autocommit = True

        def ended() -> None:
            if self.raw.closed:
                self.handle.close()
            atomic.__exit__(None, None, None)

        return ended

    def must_roll_back(self) -> bool:
        return super().must_roll_back() or bool(self.handle.needs_rollback)


class _Connection(Source):
    def __init__(self, wrapper: Any) -> None:
        self._wrapper = wrapper

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        wrapper = self._wrapper
        if hasattr(wrapper, "close_if_health_check_failed"):
            wrapper.close_if_health_check_failed()
        wrapper.ensure_connection()
        try:
            yield _DjangoLink(wrapper.connection, wrapper)
        finally:
            # Django has not seen the client's statements, and so not their errors.
            if wrapper.connection is not None and wrapper.connection.closed:
                wrapper.close()

    def in_transaction(self) -> bool:
        raw = self._wrapper.connection
        return raw is not None and not raw.closed and raw.info.transaction_status != IDLE

    def manages_transaction(self) -> bool:
        return bool(self._wrapper.in_atomic_block) or self.in_transaction()

    def trail(self) -> Trail:
        return _trail(self._wrapper)

    def shared(self) -> Hashable:
        return id(self._wrapper)


class _Fleeting(Source):
    """A connection that is closed after use: a new one, or that of a thread which no request ever tidies."""

    def __init__(self, wrapper: Callable[[], Any]) -> None:
        self._wrapper = wrapper

    @contextlib.asynccontextmanager
    async def lend(self, io: Runtime) -> AsyncIterator[Link]:
        with contextlib.closing(self._wrapper()) as wrapper:
            async with _Connection(wrapper).lend(io) as link:
                yield link

    def holding(self, link: Link) -> Source:
        return _Connection(link.handle)


class DjangoSource(Source):
    def __init__(self, alias: str) -> None:
        self._alias = alias

    def resolve(self) -> Source:
        return _Connection(connections[self._alias])

    def separate(self) -> Source:
        return _Fleeting(lambda: connections.create_connection(self._alias))

    def background(self) -> Source:
        return _Fleeting(lambda: connections[self._alias])


def _note(wrapper: Any, writes: bool) -> None:
    if writes:
        _trail(wrapper).note_write()
    scope.note_statement(wrapper.connection, writes)


def _watch(execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
    _note(context["connection"], may_write(sql))
    scope.note_savepoint(sql)
    return execute(sql, params, many, context)


@functools.cache
def _watch_procedures() -> None:
    """callproc() goes past the execute wrappers."""
    original = CursorWrapper.callproc

    @functools.wraps(original)
    def callproc(cursor: Any, *args: Any, **kwargs: Any) -> Any:
        _note(cursor.db, True)
        return original(cursor, *args, **kwargs)

    CursorWrapper.callproc = callproc


def _connected(connection: Any, **_: Any) -> None:
    _trail(connection).suspect = True
    if _watch not in connection.execute_wrappers:
        connection.execute_wrappers.insert(0, _watch)  # First, since execute_wrapper() blocks remove the last.


def install() -> None:
    _watch_procedures()
    connection_created.connect(_connected)
    for wrapper in connections.all():
        _connected(wrapper)
