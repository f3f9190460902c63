"""One PostgreSQL connection, whichever driver or framework it came from."""

import contextlib
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from .statements import OWN

IDLE, ACTIVE, IN_TRANSACTION, FAILED, GONE = range(5)  # libpq's transaction states


class Trail:
    """What a framework's hooks have seen of the writes on one connection or session."""

    def __init__(self) -> None:
        self.suspect = True  # The open transaction, if any, may have written; only the server can say that it has not.
        self.unsynced = False  # It may have written since its last sync().

    def note_write(self) -> None:
        self.suspect = self.unsynced = True


class Link:
    """`raw` is the driver's connection. `handle` is what the application uses: the same, or its session."""

    def __init__(self, raw: Any, handle: Any = None) -> None:
        self.raw = raw
        self.handle = raw if handle is None else handle
        self.psycopg2 = not hasattr(raw, "pgconn")
        self.blocking = self.psycopg2 or not isinstance(raw, sys.modules["psycopg"].AsyncConnection)
        self.prepare: bool | None = None
        self.released = False  # A framework has given `raw` back to its pool.
        self._database_name = ""

    def status(self) -> int:
        if self.released or self.raw.closed:
            return GONE
        return int(self.raw.get_transaction_status() if self.psycopg2 else self.raw.pgconn.transaction_status)

    def database_name(self) -> str:
        self._database_name = self._database_name or str(self.raw.info.dbname)
        return self._database_name

    def address(self) -> Hashable:
        info = self.raw.info
        return info.host, info.port, info.dbname, info.user

    def can_leave_transaction(self) -> bool:
        """Whether a statement can be run outside the transaction that the driver would begin for it."""
        return self.blocking  # Another task could run a statement while autocommit is switched on.

    def before_compute(self, inner: bool) -> Callable[[], None] | None:
        """Makes a framework forget what it has read, so that it reads it again inside the scope.

        For an inner scope, it may return a call that gives the outer function back what that had read.
        """
        return None

    def own_transaction(self) -> Callable[[], None]:
        """Tells a framework that a transaction is about to begin behind its back. Returns the call for its end."""
        return lambda: None

    def must_roll_back(self) -> bool:
        return self.status() == FAILED

    async def row(self, sql: str, parameters: Sequence[Any] = (), *, apart: bool = False, several: bool = False) -> Any:
        """The first row of the last statement, in one round trip.

        apart: do not begin a transaction if none is open. several: `sql` holds more than one statement.
        """
        lift = apart and not self.raw.autocommit and self.status() == IDLE and self.can_leave_transaction()
        if lift:
            self.raw.autocommit = True
        try:
            return await self._row(OWN + sql, parameters, several)
        finally:
            if lift and self.status() == IDLE:
                self.raw.autocommit = False
            elif lift:
                await self.discard()

    async def _row(self, sql: str, parameters: Sequence[Any], several: bool) -> Any:
        # The cursors are named, since the connection's own may give rows of another shape.
        if self.psycopg2:
            with self.raw.cursor(cursor_factory=sys.modules["psycopg2.extensions"].cursor) as cursor:
                cursor.execute(sql, parameters)
                return cursor.fetchone() if cursor.description else None
        psycopg = sys.modules["psycopg"]
        kind = ("" if self.blocking else "Async") + ("ClientCursor" if several else "Cursor")
        cursor = getattr(psycopg, kind)(self.raw)
        cursor.row_factory = psycopg.rows.tuple_row
        await self._done(cursor.execute(sql, parameters, prepare=False if several else self.prepare))
        while several and cursor.nextset():
            pass
        return await self._done(cursor.fetchone()) if cursor.pgresult.nfields else None

    async def _done(self, result: Any) -> Any:
        return result if self.blocking else await result

    async def commit(self) -> None:
        await self._done(self.raw.commit())

    async def rollback(self) -> None:
        if self.raw.autocommit:
            await self.row("ROLLBACK", several=True)  # psycopg2 ignores rollback() in autocommit.
        else:
            await self._done(self.raw.rollback())

    async def discard(self) -> None:
        """Closes a connection whose state is unknown, which ends its scopes. Pools replace closed connections."""
        with contextlib.suppress(Exception):
            if self.status() == ACTIVE:
                self.raw.cancel()
        if not self.released:
            await self._done(self.raw.close())
