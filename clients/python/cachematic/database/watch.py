"""Tells the open scope of statements that go straight to a driver, so that it notices a second connection."""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from . import scope
from .statements import may_write

_PSYCOPG_CURSORS = ("Cursor", "ServerCursor", "AsyncCursor", "AsyncServerCursor")
_PSYCOPG_METHODS = ("execute", "executemany", "stream", "copy")
_PSYCOPG2_METHODS = frozenset({"execute", "executemany", "callproc", "copy_expert", "copy_from", "copy_to"})

_watched: set[str] = set()


def watch_loaded_libraries() -> None:
    """Hooks thread pools, and psycopg 3 and SQLAlchemy if the application has imported them."""
    if "threads" not in _watched:
        _watched.add("threads")
        setattr(ThreadPoolExecutor, "submit", _passing_scope_on(ThreadPoolExecutor.submit))
    if "psycopg" not in _watched and "psycopg" in sys.modules:
        _watched.add("psycopg")
        for name in _PSYCOPG_CURSORS:
            cursor = getattr(sys.modules["psycopg"], name)
            for method in _PSYCOPG_METHODS:
                if method in vars(cursor):
                    setattr(cursor, method, _noting(vars(cursor)[method]))
    if "sqlalchemy" not in _watched and "sqlalchemy.orm" in sys.modules:
        _watched.add("sqlalchemy")
        from . import alchemy  # noqa: F401 (importing it adds its listeners)


def _noting(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def noted(cursor: Any, *args: Any, **kwargs: Any) -> Any:
        if scope.current():
            sql: Any = args[0] if args else kwargs.get("query")
            text = sql.as_string(cursor) if hasattr(sql, "as_string") else sql
            scope.note_statement(cursor.connection, may_write(text))
            scope.note_savepoint(text)
        return method(cursor, *args, **kwargs)

    return noted


def _passing_scope_on(submit: Callable[..., Any]) -> Callable[..., Any]:
    """A pool's threads do not inherit the context, so what a function hands to them would go unseen."""
    @functools.wraps(submit)
    def passing_on(executor: Any, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        submitter = scope.current()
        if submitter is None:
            return submit(executor, job, *args, **kwargs)
        joined, profiled = submitter.joined, sys.getprofile() is _profile

        def watched() -> Any:
            unwatch = watch_psycopg2() if profiled else lambda: None
            try:
                with joined():
                    return job(*args, **kwargs)
            finally:
                unwatch()

        return submit(executor, watched)

    return passing_on


def _profile(frame: Any, event: str, function: Any) -> None:
    if event[:2] == "c_" and function.__name__ in _PSYCOPG2_METHODS:
        cursor = getattr(function, "__self__", None)
        if isinstance(cursor, sys.modules["psycopg2.extensions"].cursor):
            if event == "c_call":
                scope.note_statement(cursor.connection, False)
            elif event == "c_return":
                scope.note_savepoint(cursor.query)
                if may_write(cursor.query):
                    scope.note_write()


def watch_psycopg2() -> Callable[[], None]:
    """Watches this thread, unless it is being profiled, and returns the call that stops it.

    psycopg2's classes are written in C and cannot be wrapped, so the interpreter's profile hook is the only way in.
    """
    if "psycopg2.extensions" not in sys.modules or sys.getprofile() is not None:
        return lambda: None
    sys.setprofile(_profile)
    return lambda: sys.setprofile(None) if sys.getprofile() is _profile else None
