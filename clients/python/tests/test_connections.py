"""Drivers, pools, transactions and PgBouncer."""

import contextlib
import socket

import psycopg
import psycopg2.extras
import psycopg2.pool
import psycopg_pool
import pytest

from support import TITLE, Drivers, Relay, assert_no_scope, cached_title, one, query, traced, warnings


@pytest.fixture
def title(new_cache):
    return new_cache(None).cached(name="title")(lambda connection, post: one(connection, TITLE, post))


def test_a_connection_as_an_argument(stack, title, connection):
    assert title.key(connection, 1) == "title:1"
    autocommit = connection.autocommit
    assert [traced(title, connection, 1), traced(title, connection, 1)] == [("one", "miss"), ("one", "hit")]
    assert traced(title, connection, 2) == ("two", "miss")
    stack.write("UPDATE posts SET title = 'new' WHERE id = 1")
    assert [traced(title, connection, 1), traced(title, connection, 2)] == [("new", "miss"), ("two", "hit")]
    assert connection.autocommit == autocommit
    assert connection.info.transaction_status == (0 if autocommit else 2)
    assert_no_scope(connection)


@pytest.mark.parametrize("kind", Drivers.CONNECTIONS)
@pytest.mark.parametrize("pooler", [False, True])
def test_a_miss_adds_two_round_trips_even_with_inner_hits(stack, new_cache, drivers, pgbouncer, kind, pooler):
    port = int(psycopg.conninfo.conninfo_to_dict(pgbouncer)["port"])
    with Relay(socket.AF_INET, ("127.0.0.1", port)) if pooler else Relay.to_postgres(stack.postgres) as relay:
        connection = drivers.connect(kind, stack.dsn(host="127.0.0.1", port=relay.port))
        cache = new_cache(connection)
        title = cached_title(cache)
        page = cache.cached(name="page")(lambda: [title(1), title(2), query(cache, TITLE, 3)])
        title.get_many([1, 2])
        connection.commit()
        plain = relay.trips_of(one, connection, TITLE, 3)
        connection.commit()
        assert relay.trips_of(page) == plain + 2
        connection.commit()
        assert relay.trips_of(page) == 0


@pytest.mark.parametrize("kind", ["psycopg_pool", "psycopg2.pool", "function"])
def test_pools(stack, new_cache, drivers, dsn, kind):
    if kind == "psycopg_pool":
        pool = drivers.enter_context(psycopg_pool.ConnectionPool(dsn, min_size=1, kwargs={"prepare_threshold": None}))
    elif kind == "psycopg2.pool":
        pool = psycopg2.pool.ThreadedConnectionPool(1, 1, dsn)
        drivers.callback(pool.closeall)
    else:
        connection = drivers.connect("psycopg autocommit", dsn)
        pool = lambda: connection  # noqa: E731
    cache = new_cache(pool)
    title = cached_title(cache)
    page = cache.cached(name="page")(lambda: title(1))  # The pool's one connection has to do for both.
    assert [traced(page), traced(page)] == [("one", "miss"), ("one", "hit")]
    query(cache, "UPDATE posts SET title = 'new' WHERE id = 1")
    assert cache.sync(30)
    assert traced(page) == ("new", "miss")


def test_rows_of_another_shape_do_not_confuse_the_client(stack, title, drivers):
    connections = [psycopg.connect(stack.dsn(), row_factory=psycopg.rows.dict_row),
                   psycopg2.connect(stack.dsn(), cursor_factory=psycopg2.extras.RealDictCursor)]
    for missing, connection in enumerate(connections, 8):
        drivers.callback(connection.close)
        assert [traced(title, connection, missing)[1] for _ in range(2)] == ["miss", "hit"]


def test_a_transaction_that_has_written_goes_past_the_cache(stack, new_cache, connection):
    cache = new_cache(connection)
    title = cached_title(cache)
    title(1)
    connection.commit()
    connection.autocommit = False
    one(connection, "UPDATE posts SET title = 'mine' WHERE id IN (1, 2)")
    assert [traced(title, 1), traced(title, 2)] == [("mine", "bypass")] * 2
    assert cache.get("title:1") is None
    connection.rollback()
    assert [traced(title, 1), traced(title, 2)] == [("one", "hit"), ("two", "miss")]

    one(connection, "UPDATE posts SET title = 'kept' WHERE id = 1")
    connection.commit()
    assert cache.sync(30)
    assert traced(title, 1) == ("kept", "miss")


def test_a_function_that_writes_sees_its_write_and_is_not_cached(stack, new_cache, connection):
    cache = new_cache(connection)
    title = cached_title(cache)
    title(1)

    @cache.cached
    def rename():
        query(cache, "UPDATE posts SET title = 'mine' WHERE id = 1")
        return title(1)

    assert traced(rename) == ("mine", "refused")
    connection.commit()
    assert stack.value(TITLE, [1]) == "mine"


@pytest.mark.parametrize("kind", ["psycopg", "psycopg2"])
def test_repeatable_read_keeps_its_snapshot_and_stores_nothing_old(stack, title, drivers, kind):
    old, fresh = drivers.connect(kind, stack.dsn()), drivers.connect("psycopg autocommit", stack.dsn())
    one(old, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    stack.write("UPDATE posts SET title = 'new'")
    assert traced(title, old, 1) == ("one", "bypass")
    assert traced(title, fresh, 1) == ("new", "miss")
    assert traced(title, old, 1) == ("one", "bypass")


@pytest.mark.parametrize("failure", ["raise", "statement", "inner statement"])
def test_an_exception_leaves_no_value_lease_or_scope(new_cache, redis, connection, failure):
    cache = new_cache(connection)
    inner = cache.cached(name="inner")(lambda: query(cache, "SELECT 1 / 0"))

    @cache.cached
    def broken():
        query(cache, TITLE, 1)
        if failure == "raise":
            raise KeyError("mine")
        return inner() if "inner" in failure else inner.uncached()

    with pytest.raises((KeyError, psycopg.errors.DivisionByZero, psycopg2.errors.DivisionByZero)):
        broken()
    assert not redis.exists(f"cachematic:app:{broken.key()}", "cachematic:app:inner:")
    assert_no_scope(connection)


def test_a_caught_failure_is_not_cached(new_cache, connection):
    cache = new_cache(connection)

    @cache.cached
    def forgiving():
        with contextlib.suppress(psycopg.Error, psycopg2.Error):
            query(cache, "SELECT 1 / 0")
        return "fallback"

    assert traced(forgiving) == ("fallback", "refused")
    assert_no_scope(connection)


@pytest.mark.parametrize("ending, watched", [("commit", True), ("commit", False), ("rollback", False)])
def test_a_transaction_that_ends_inside_the_scope(stack, new_cache, drivers, pgbouncer, ending, watched):
    def restless(connection):
        one(connection, TITLE, 1)
        getattr(connection, ending)()
        return one(connection, TITLE, 2)

    direct = drivers.connect("psycopg2", stack.dsn())
    function = new_cache(None, watch_psycopg2=watched).cached(name="direct")(restless)
    assert [traced(function, direct), traced(function, direct)] == [("two", "miss"), ("two", "hit")]
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert traced(function, direct) == ("new", "refused")  # This time the scope began in the caller's transaction.
    assert_no_scope(direct)

    stack.postgres.reload({"cachematic.require_transaction": "on"})
    try:
        pooled = drivers.connect("psycopg2", pgbouncer)
        function = new_cache(None, watch_psycopg2=watched).cached(name="pooled")(restless)
        assert traced(function, pooled) == ("new", "refused")
        assert one(pooled, "SELECT 1") == 1
        assert_no_scope(pooled)
    finally:
        stack.postgres.reload({"cachematic.require_transaction": None})


@pytest.mark.parametrize("kind", Drivers.CONNECTIONS)
def test_require_transaction_is_noticed(stack, title, drivers, kind):
    connection = drivers.connect(kind, stack.dsn(options="-c cachematic.require_transaction=on"))
    assert [traced(title, connection, 1), traced(title, connection, 1)] == [("one", "miss"), ("one", "hit")]


@pytest.mark.parametrize("second", ["psycopg", "psycopg2"])
@pytest.mark.parametrize("first", ["psycopg", "psycopg2"])
def test_a_second_connection_is_refused(stack, new_cache, drivers, caplog, first, second):
    cache, other = new_cache(drivers.connect(first, stack.dsn())), drivers.connect(second, stack.dsn())
    inner = cache.cached(name="inner")(lambda: one(other, TITLE, 1))
    outer = cache.cached(name="outer")(lambda: inner())
    assert [traced(outer), traced(outer)] == [("one", "refused")] * 2
    assert ["second connection" in warning for warning in warnings(caplog)] == [True, True]


def test_a_method_can_say_where_its_connection_is(stack, cache, drivers):
    class Repository:
        connection = drivers.connect("psycopg autocommit", stack.dsn())

        @cache.cached(key="title:{post}", database=lambda self, post: self.connection)
        def title(self, post):
            return one(self.connection, TITLE, post)

    assert [traced(Repository().title, 1)[1] for _ in range(2)] == ["miss", "hit"]


@pytest.mark.parametrize("kind", ["psycopg", "psycopg2"])
def test_a_rollback_to_a_savepoint_leaves_the_transaction_usable(cache, drivers, dsn, kind):
    @cache.cached(name="undoing")
    def undoing(connection, name):
        one(connection, "SAVEPOINT within")
        one(connection, f"ROLLBACK TO {name}")
        return one(connection, TITLE, 1)

    connection = drivers.connect(kind, dsn)
    one(connection, "SAVEPOINT before")
    assert [traced(undoing, connection, name) for name in ("before", "within")] == [("one", "refused"), ("one", "miss")]
    assert_no_scope(connection)
