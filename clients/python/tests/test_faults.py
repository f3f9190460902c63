"""Servers that are down, hung or badly set up."""

import asyncio

import psycopg2
import pytest

from harness import Redis, wait_for
from support import TITLE, async_query, cached_title, one, query, traced, warnings


def wait_for_hit(function, *args):
    wait_for(lambda: traced(function, *args)[1] == "hit", "a hit")


@pytest.mark.parametrize("fault", ["absent", "hung", "no heartbeat", "wrong password"])
def test_the_function_simply_runs_with_one_warning(new_cache, caplog, fault):
    with Redis(password="right" if fault == "wrong password" else None) as server:
        {"absent": server.stop, "hung": server.pause}.get(fault, lambda: None)()
        cache = new_cache(url=server.url.replace("right", "hunter2"), timeout=0.05 if fault == "hung" else 20)
        title = cached_title(cache)

        @cache.cached
        async def later():
            return await async_query(cache, TITLE, 2)

        assert asyncio.run(later()) == "two"
        assert [traced(title, 1) for _ in range(20)] == [("one", "bypass")] * 20
        assert cache.get("title:1", "nothing") == "nothing"
        with cache.scope("block") as scope:
            scope.store(one(scope.connection, TITLE, 1))
        assert not scope.admitted
    assert ["without the cache" in warning and "hunter2" not in warning for warning in warnings(caplog)] == [True]


def test_nothing_is_served_or_left_behind_while_the_invalidator_is_gone(stack, new_cache, caplog):
    database = stack.new_database()
    try:
        database.sql("CREATE TABLE posts AS SELECT 1 AS id, 'one' AS title")
        database.sync()
        title, redis = cached_title(new_cache(database.dsn())), stack.redis.client()
        wait_for_hit(title, 1)
        namespace = database.namespace
        database.sql("DROP EXTENSION cachematic; UPDATE posts SET title = 'new'")
        wait_for(lambda: not redis.exists(namespace), "the heartbeat to go")
        assert [traced(title, 1) for _ in range(5)] == [("new", "bypass")] * 5
        assert len(warnings(caplog)) == 1
        database.sql("CREATE EXTENSION cachematic")
        wait_for_hit(title, 1)
    finally:
        database.drop()


def test_connections_that_the_servers_closed_are_replaced_silently(stack, cache, redis, caplog):
    title = cached_title(cache)
    title(1)
    for client in redis.client_list():
        if client["cmd"] == "eval" and client["name"] == "":
            redis.client_kill(client["addr"])
    stack.sql("SELECT pg_terminate_backend(%s, 30000)", [query(cache, "SELECT pg_backend_pid()")])
    stack.sync()
    assert traced(title, 2) == ("two", "miss")
    assert not warnings(caplog)


def test_a_connection_lost_inside_the_scope(stack, cache, redis):
    @cache.cached(key="k")
    def function():
        value, backend = query(cache, TITLE, 1), query(cache, "SELECT pg_backend_pid()")
        stack.sql("SELECT pg_terminate_backend(%s, 30000)", [backend])
        return value

    assert traced(function) == ("one", "refused")
    assert not redis.exists("cachematic:app:k")
    assert cached_title(cache)(2) == "two"


@pytest.mark.parametrize("kind", ["psycopg autocommit", "psycopg2"])
def test_a_role_without_the_grant_is_told(stack, new_cache, drivers, caplog, kind):
    role = kind.replace(" ", "_")
    stack.write(f"CREATE ROLE {role} LOGIN; GRANT SELECT ON posts TO {role}")
    connection = drivers.connect(kind, stack.dsn(user=role))
    title = cached_title(new_cache(connection))
    assert traced(title, 1) == ("one", "bypass")
    assert ["permission denied for schema cachematic" in warning for warning in warnings(caplog)] == [True]
    if not connection.autocommit:  # Now the error has cost the caller its transaction, and has to be raised.
        with pytest.raises(psycopg2.errors.InsufficientPrivilege):
            title(1)
    connection.rollback()
    stack.write(f"GRANT USAGE ON SCHEMA cachematic TO {role}")
    wait_for_hit(title, 1)


def test_after_a_failed_sync_calls_go_past_the_cache(stack, cache):
    title = cached_title(cache)
    title(1)
    stack.redis.pause()
    try:
        query(cache, "UPDATE posts SET title = 'new'")
        assert not cache.sync(0.05)
        assert traced(title, 1) == ("new", "bypass")
    finally:
        stack.redis.resume()
    assert cache.sync(30)
    assert traced(title, 1) == ("new", "miss")
