"""Odd keys, encodings, and scopes of great size. sql/arguments.sql has the errors for bad arguments."""

import json
import re
from pathlib import Path

import psycopg
import pytest

from harness import Redis
from support import READ, TABLE, WRITE, assert_caches, primed

ODD_KEYS = ["it's \"quoted\"", "two\nlines\r\n", "*", "k?[a-z]\\", "ключ:鍵:🔑", " ", "{tag}", "%s %n", "\x01\x1f\x7f",
            "$1\r\nFLUSHALL\r\n", "x" * 4096, "é" * 2048]


def subscribe(database):
    subscription = database.redis.client().pubsub()
    subscription.subscribe(database.namespace)
    assert subscription.get_message(timeout=30)["type"] == "subscribe"
    return subscription


def announced(subscription):
    """The keys of the next message that has any."""
    for _ in range(100):
        if keys := json.loads(subscription.get_message(timeout=30)["data"].decode("utf-8")).get("keys"):
            return keys


@pytest.mark.parametrize("key", ODD_KEYS, ids=lambda key: ascii(key[:12]))
@pytest.mark.parametrize("cause", ["write", "invalidate"])
def test_a_key_stays_text(stack, cache, key, cause):
    stack.sql(TABLE)
    cache.fill(key, READ)
    cache.fill("ka", "SELECT v FROM t WHERE id = 2")
    subscription = subscribe(stack)
    stack.sql(WRITE) if cause == "write" else stack.sql("SELECT cachematic.invalidate(%s)", [key])
    cache.sync()
    assert not cache.holds(key)
    assert cache.holds("ka")
    assert announced(subscription) == [key]


def test_a_namespace_is_no_pattern(new_stack):
    stack = new_stack({"cachematic.namespace": "a*[b]?\\"})
    cache = primed(stack)
    neighbours = {"aXbY:k": 1, "aXbY\\:k": 1, "a*[b]?\\x": 1, "other": 1}
    cache.redis.mset(neighbours)
    stack.sql("SELECT cachematic.flush()")
    cache.sync()
    assert not cache.holds("k")
    assert cache.redis.exists(*neighbours) == len(neighbours)


@pytest.mark.parametrize("encoding, key", [("LATIN1", "café"), ("EUC_JP", "鍵"), ("KOI8R", "ключ"), ("SQL_ASCII", "é")])
def test_keys_reach_redis_as_utf8(stack, encoding, key):
    database = stack.new_database(options=f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    database.sql(TABLE)
    cache = database.cache()
    subscription = subscribe(database)
    for statement, parameters in (WRITE, None), ("SELECT cachematic.invalidate(%s)", [key]):
        cache.fill(key, READ)
        database.sql(statement, parameters)
        cache.sync()
        assert not cache.redis.exists(f"cachematic:{database.dbname}:{key}".encode("utf-8"))
        assert announced(subscription) == [key]
    database.drop()


def test_a_namespace_reaches_redis_as_utf8(stack):
    database = stack.new_database(extension=False, options="ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    database.sql(f"ALTER DATABASE {database.dbname} SET cachematic.namespace = 'café'")
    database.sql("CREATE EXTENSION cachematic; " + TABLE)
    assert_caches(database)
    assert database.redis.client().exists("café".encode("utf-8"))
    database.drop()


@pytest.mark.parametrize("encoding, sqlstate", [("SQL_ASCII", "22021"), ("WIN1252", "22P05")])
def test_a_key_with_no_utf8_form_is_an_error(stack, encoding, sqlstate):
    database = stack.new_database(options=f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    for function in "begin_scope", "invalidate":
        with pytest.raises(psycopg.DataError) as raised:
            database.sql(f"SELECT cachematic.{function}(E'\\x81')")
        assert raised.value.sqlstate == sqlstate
    database.drop()


def test_the_outermost_of_128_scopes_falls_with_the_innermost(stack, cache):
    stack.sql(TABLE)
    cache.sync()

    def build(depth):
        if depth == 128:
            return cache.connection.execute(READ).fetchall()
        value, stored = cache.compute(f"level:{depth + 1}", lambda: build(depth + 1))
        assert stored, cache.refusal
        return value

    build(0)
    assert cache.holds("level:1")
    stack.sql(WRITE)
    cache.sync()
    assert not any(cache.holds(f"level:{depth}") for depth in range(1, 129))


def private_memory(connection):
    status = Path(f"/proc/{connection.info.backend_pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) << 10


@pytest.mark.parametrize("query", [
    "DO $$ BEGIN FOR i IN 1..200000 LOOP PERFORM v FROM big WHERE id = i; END LOOP; END $$",
    "DO $$ BEGIN FOR i IN 1..4000 LOOP EXECUTE format('SELECT v AS c%s FROM big WHERE id = %s', i, i * 50)"
    " || repeat(' AND v + 1 > 0', i % 40); END LOOP; END $$",
    "SELECT count(v) FROM big WHERE id = ANY (ARRAY(SELECT generate_series(1, 200000)))",
    "SELECT count((SELECT v FROM big WHERE id = i)) FROM generate_series(1, 200000) i",
    "SELECT count(v) FROM big WHERE id::text <> repeat('x', 3000000)",
], ids=["reads", "shapes", "list", "rescans", "long value"])
def test_a_huge_scope_is_widened_in_bounded_memory(stack, cache, query):
    stack.sql("CREATE TABLE big (id int PRIMARY KEY, v int); INSERT INTO big SELECT generate_series(0, 200000, 50), 0")
    cache.sync()
    cache.connection.execute(query)
    backend, invalidator = private_memory(cache.connection), stack.status()["memory_bytes"]

    def build():
        cache.connection.execute(query)
        assert private_memory(cache.connection) - backend < 16 << 20

    assert cache.compute("huge", build)[1], cache.refusal
    cache.sync()
    assert stack.status()["memory_bytes"] - invalidator < 8 << 20
    stack.sql("UPDATE big SET v = NULL WHERE id = 200000")
    cache.sync()
    assert not cache.holds("huge")


def test_a_malformed_url_in_the_file_is_logged_and_the_old_one_kept(new_stack):
    stack = new_stack()
    cache = primed(stack)
    stack.postgres.reload({"cachematic.redis_url": f"http://:hunter2@127.0.0.1:{stack.redis.port}"})
    assert 'invalid value for parameter "cachematic.redis_url"' in stack.postgres.log()
    assert "hunter2" not in stack.postgres.log()
    assert cache.holds("k")
    assert_caches(stack)


@pytest.mark.parametrize("socket", [False, True], ids=["tcp", "socket"])
def test_a_password_may_hold_any_character(new_stack, socket):
    stack = new_stack(redis=Redis(socket=socket, password="p@ss/w:rd?%é"))
    stack.sql(TABLE)
    assert_caches(stack)
