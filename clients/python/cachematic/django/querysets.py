"""`.cache()`, `.nocache()` and the MODELS setting.

What is stored is the rows of one SELECT, keyed by its SQL and parameters. Instances are built from them as ever, so
count(), exists(), aggregate() and values() need nothing of their own.
"""

import contextvars
import fnmatch
import functools
import re
import zlib
from collections.abc import Callable
from typing import Any

from django.apps import apps
from django.core.exceptions import EmptyResultSet
from django.db.models import Model, QuerySet
from django.db.models.deletion import Collector
from django.db.models.fields import related_descriptors
from django.db.models.manager import BaseManager
from django.db.models.sql.compiler import SQLCompiler, SQLUpdateCompiler
from django.db.models.sql.constants import MULTI, SINGLE

from .. import keys, options
from ..calls import Call, Caller
from ..database import scope
from ..errors import UnstableArgument
from ..runtime import BLOCKING, run
from . import conf

_OPTION = "cachematic_option"  # On the Query, which Django copies whole: False, or (ttl,).
_LISTS = re.compile(r"%s(?:, %s)+|(?<=LIMIT )\d+|(?<=OFFSET )\d+")

# Django's own reads that decide a write, or are meant to reach the database. The application cannot mark them.
_DIRECT = {
    Collector: ("collect",),
    Model: ("_save_table", "refresh_from_db", "validate_unique", "validate_constraints"),
    QuerySet: ("get_or_create", "update_or_create"),
    SQLUpdateCompiler: ("pre_sql_setup",),
}
_DIRECT_ON_RELATIONS = ("add", "remove", "clear", "set")
_direct = contextvars.ContextVar("cachematic.direct", default=False)


def _marked(queryset: Any, option: Any) -> Any:
    clone = queryset._chain()
    setattr(clone.query, _OPTION, option)
    return clone


def cache(self: Any, ttl: options.Duration | None = None) -> Any:
    """Serves this queryset, and those made from it, from the cache."""
    return _marked(self.all() if isinstance(self, BaseManager) else self,
                   (None if ttl is None else options.seconds("ttl", ttl),))


def nocache(self: Any) -> Any:
    """Reads from the database, whatever the settings say."""
    return _marked(self.all() if isinstance(self, BaseManager) else self, False)


@functools.lru_cache(maxsize=4096)
def matches(label: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatch.fnmatchcase(label.lower(), pattern.lower()) for pattern in patterns)


def _chosen(model: Any) -> bool:
    if not conf.setting("MODELS") or model is None or model.__module__ == "__fake__":
        return False
    label = model._meta.label
    return (label != "migrations.Migration" and matches(label, conf.listed("MODELS"))
            and not matches(label, conf.listed("EXCLUDE_MODELS")))


def _option(query: Any) -> Any:
    option = getattr(getattr(query, "inner_query", query), _OPTION, None)
    if option is None:
        # Inside a scope the result is about to be cached as part of something larger.
        return (None,) if _chosen(query.model) and not scope.current() else False
    return option


def _adapted(value: Any) -> Any:
    """What is inside the wrappers in which Django passes JSON, bytes, addresses and ranges to a driver."""
    if not type(value).__module__.startswith(("psycopg", "django.")):
        raise UnstableArgument(f"a {type(value).__qualname__} has no stable form")
    if hasattr(value, "dumps") and (hasattr(value, "adapted") or hasattr(value, "obj")):
        contents = value.adapted if hasattr(value, "adapted") else value.obj
        return value.dumps(contents) if value.dumps else contents
    if hasattr(value, "lower_inc"):
        return value.isempty, value.lower, value.upper, value.lower_inc, value.upper_inc
    for attribute in ("adapted", "obj", "addr"):
        if hasattr(value, attribute):
            return getattr(value, attribute)
    raise UnstableArgument(f"a {type(value).__qualname__} has no stable form")


@functools.lru_cache(maxsize=1024)
def _caller(label: str, sql: str, ttl: float | None) -> Caller:
    # Queries of one shape share a name, and so their statistics and advice.
    name = f"{label}.{zlib.crc32(_LISTS.sub('%s', sql).encode()):08x}"
    client = conf.get_cache()
    return client._caller(client._policy(name, ttl, "pickle"))


def _select(caller: Caller, key: str, execute: Callable[[], Any]) -> Any:
    async def compute(_: object) -> Any:
        return execute()

    call = Call(conf.get_cache()._explicit(key), compute)
    return run(caller.serve(BLOCKING, caller.engine.source(BLOCKING), [call]))[0]


def _caching(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def execute_sql(compiler: Any, result_type: Any = MULTI, chunked_fetch: bool = False, *args: Any,
                    **kwargs: Any) -> Any:
        def execute() -> Any:
            return original(compiler, result_type, chunked_fetch, *args, **kwargs)

        query, wrapper = compiler.query, compiler.connection
        option = _option(query)
        if (not option or chunked_fetch or result_type not in (MULTI, SINGLE) or query.select_for_update
                or _direct.get() or query.compiler not in ("SQLCompiler", "SQLAggregateCompiler")
                or getattr(query, "explain_query", None) or getattr(query, "explain_info", None)
                or wrapper.alias != conf.setting("DATABASE")):
            return execute()
        try:
            sql, parameters = compiled = compiler.as_sql()
            form = keys.stable_form((result_type, wrapper.timezone_name, parameters), otherwise=_adapted)
        except (EmptyResultSet, UnstableArgument):
            sql = ""
        if not sql:
            return execute()
        label = query.model._meta.label if query.model else "query"
        if option[0]:  # An entry with a ttl may have read the clock, and is as old as that ttl allows.
            form += repr(option[0])
        compiler.as_sql = lambda: compiled
        try:
            return _select(_caller(label, sql, *option), f"{label}:{keys.digest(form + sql)}", execute)
        finally:
            del compiler.as_sql

    return execute_sql


def _directly(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def direct(*args: Any, **kwargs: Any) -> Any:
        token = _direct.set(True)
        try:
            return method(*args, **kwargs)
        finally:
            _direct.reset(token)

    return direct


def _read_directly(owner: type, names: tuple[str, ...]) -> type:
    for name in names:
        if name in vars(owner):
            setattr(owner, name, _directly(vars(owner)[name]))
    return owner


def _relations_read_directly(module: Any, name: str) -> None:
    """Django makes a manager class for each relation, when that is first used."""
    factory = getattr(module, name)
    setattr(module, name, functools.wraps(factory)(
        lambda *args, **kwargs: _read_directly(factory(*args, **kwargs), _DIRECT_ON_RELATIONS)))


@functools.cache
def install() -> None:
    for owner, names in _DIRECT.items():
        _read_directly(owner, names)
    _relations_read_directly(related_descriptors, "create_forward_many_to_many_manager")
    _relations_read_directly(related_descriptors, "create_reverse_many_to_one_manager")
    if apps.is_installed("django.contrib.contenttypes"):
        from django.contrib.contenttypes import fields
        _relations_read_directly(fields, "create_generic_related_manager")
    SQLCompiler.execute_sql = _caching(SQLCompiler.execute_sql)
    for owner in (QuerySet, BaseManager):
        owner.cache, owner.nocache = cache, nocache
