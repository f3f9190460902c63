"""Keys and namespaces with odd characters, and in other encodings. sql/arguments.sql has the bad arguments."""

import json

import psycopg
import pytest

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
