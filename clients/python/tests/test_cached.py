"""The decorator and the calls beside it."""

import contextvars
import datetime
import hashlib
import hmac
import pickle
import sys

import pytest

from harness import wait_for
from support import TITLE, Relay, cached_title, one, query, traced, warnings

PREFIX = "cachematic:app:"


def test_an_entry_falls_with_what_it_read_and_with_nothing_else(stack, cache):
    @cache.cached
    def byline(post):
        return query(cache, "SELECT name FROM posts p JOIN authors a ON a.id = author_id WHERE p.id = %s", post)

    assert [traced(byline, 1), traced(byline, 1)] == [("first", "miss"), ("first", "hit")]
    stack.write("UPDATE posts SET author_id = 1 WHERE id = 3")
    assert traced(byline, 1) == ("first", "hit")
    stack.write("UPDATE authors SET name = 'renamed' WHERE id = 1")
    assert traced(byline, 1) == ("renamed", "miss")
    stack.write("DELETE FROM authors WHERE id = 1")
    assert [traced(byline, 1), traced(byline, 1)] == [(None, "miss"), (None, "hit")]


def test_methods(stack, cache):
    class Blog:
        def __cache_key__(self):
            return None

        @cache.cached
        def title(self, post):
            return query(cache, TITLE, post)

        @classmethod
        @cache.cached
        def first(cls):
            return cls().title(1)

        @cache.cached
        @staticmethod
        def second():
            return query(cache, TITLE, 2)

    assert (Blog.first(), Blog().second()) == ("one", "two")
    assert [traced(Blog().title, 1), traced(Blog.first), traced(Blog.second)] == [
        ("one", "hit"), ("one", "hit"), ("two", "hit")]
    Blog().title.invalidate(1)
    assert traced(Blog.first) == ("one", "miss")


@pytest.mark.parametrize("warm", [False, True])
def test_an_outer_entry_falls_with_an_inner_one(stack, new_cache, dsn, warm):
    cache = new_cache(dsn)
    title = cached_title(cache)
    page = cache.cached(name="page")(lambda: [title(1), *title.get_many([2])])
    if warm:
        title.get_many([1, 2])
    with cache.trace() as events:
        assert page() == page() == ["one", "two"]
    assert [event.outcome for event in events] == ["hit" if warm else "miss"] * 2 + ["miss", "hit"]
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert traced(page) == (["one", "new"], "miss")


def test_an_inner_hit_that_is_dropped_before_the_outer_scope_ends(stack, cache):
    title = cached_title(cache)
    title(1)

    @cache.cached
    def page():
        old = title(1)
        elsewhere = contextvars.Context()
        elsewhere.run(stack.write, "UPDATE posts SET title = 'new' WHERE id = 1")
        elsewhere.run(title, 1)  # The server knows the key again, with another value.
        return old

    assert traced(page) == ("one", "refused")
    assert cache.get(page.key()) is None


def test_recursion_deeper_than_scopes_nest(stack, cache):
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10_000)
    try:
        chain = cache.cached(name="chain")(lambda depth: chain(depth - 1) if depth else query(cache, TITLE, 1))
        assert [traced(chain, 130), traced(chain, 130)] == [("one", "miss"), ("one", "hit")]
        stack.write("UPDATE posts SET title = 'new'")
        assert cache.get(chain.key(130)) is None
    finally:
        sys.setrecursionlimit(limit)


def test_round_trips(stack, new_cache):
    with Relay.to_postgres(stack.postgres) as database, Relay.to_redis(stack.redis) as redis:
        options = {"database": stack.dsn(host="127.0.0.1", port=database.port),
                   "url": f"redis://127.0.0.1:{redis.port}", "namespace": "cachematic:app"}
        title = cached_title(new_cache(**options))
        title(1)
        assert database.trips_of(title, 2) == 1 + 2

        connections, title = database.connections, cached_title(new_cache(**options))
        assert redis.trips_of(title, 1) == 1
        assert redis.trips_of(title.get_many, [1, 2, 1]) == 1
        assert database.connections == connections


def test_get_many_computes_what_is_missing(cache):
    title = cached_title(cache)
    title(2)
    with cache.trace() as events:
        assert title.get_many([1, (2,), 1, 9]) == ["one", "two", "one", None]
    assert [event.outcome for event in events] == ["miss", "hit", "hit", "miss"]
    assert title.get_many([]) == []
    assert cache.get_many(["title:1", "title:3", "title:9"]) == {"title:1": "one", "title:9": None}


def test_ttl_admits_the_clock_and_ends_the_entry(cache, redis, caplog):
    clock = cache.cached(name="clock")(lambda: query(cache, "SELECT now()::text"))
    assert {traced(clock)[1] for _ in range(5)} == {"refused"}
    assert ["ttl" in warning for warning in warnings(caplog)] == [True]

    hourly = cache.cached(name="hourly", ttl=datetime.timedelta(hours=1))(clock.uncached)
    assert hourly() == hourly()
    assert 0 < redis.ttl(PREFIX + hourly.key()) <= 3600
    brief = cache.cached(name="brief", ttl=0.05)(clock.uncached)
    first = brief()
    wait_for(lambda: brief() != first, "the entry to expire")


def test_vary_keeps_tenants_apart(new_cache):
    tenant = contextvars.ContextVar("tenant")
    cache = new_cache(vary=tenant.get)
    name = cache.cached(name="name")(lambda: query(cache, "SELECT name FROM authors WHERE id = %s", tenant.get()))
    seen = []
    for number in (1, 2, 1):
        tenant.set(number)
        seen.append(traced(name))
    assert seen == [("first", "miss"), ("second", "miss"), ("first", "hit")]
    assert cache.get(name.key()) == cache.get("name:") == "first"


def test_a_scope_block(stack, cache):
    with cache.scope("heading") as scope:
        scope.store([one(scope.connection, TITLE, 1), cached_title(cache)(2)])
    assert (scope.admitted, cache.get("heading")) == (True, ["one", "two"])
    outer = cache.cached(name="outer")(lambda: cache.get("heading"))
    assert traced(outer) == (["one", "two"], "miss")
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert (cache.get("heading", "gone"), outer()) == ("gone", None)

    with cache.scope("dice") as scope:
        scope.store(one(scope.connection, "SELECT random()"))
    assert not scope.admitted and "ttl" in scope.refusal and cache.get("dice") is None


def test_invalidate_by_key(cache):
    title = cached_title(cache)
    title(1)
    cache.invalidate(title.key(1))
    assert traced(title, 1) == ("one", "miss")


def test_the_mode_can_switch_the_cache_off(cache):
    title = cached_title(cache)
    title(1)
    cache.mode = "off"
    assert traced(title, 1) == ("one", "bypass")


def test_json_is_stored_in_the_shared_form_and_has_one_shape(cache, redis):
    pair = cache.cached(key="pair")(lambda: (query(cache, TITLE, 1), {1: "é"}))
    assert pair() == pair() == ["one", {"1": "é"}]
    assert redis.get(PREFIX + "pair") == 'cm1j["one",{"1":"é"}]'.encode()
    cache.mode = "off"
    assert pair() == ["one", {"1": "é"}]


def signed(key, payload, secret=b"s"):
    name = (PREFIX + key).encode()
    return b"cm1p" + hmac.digest(secret, len(name).to_bytes(4, "big") + name + payload, hashlib.sha256) + payload


LOADED = []


def load():
    LOADED.append(True)


class Tripwire:
    def __reduce__(self):
        return load, ()


def test_a_pickle_is_loaded_only_if_it_is_signed_for_its_key(new_cache, redis):
    day = new_cache(secret="s").cached(key="day", codec="pickle")(lambda: {datetime.date(2024, 1, 1)})
    assert traced(day)[1] == "miss"
    good = redis.get(PREFIX + "day")
    assert good == signed("day", good[36:]) and pickle.loads(good[36:]) == day.uncached()

    payload = pickle.dumps(Tripwire())
    for forged in (signed("other", payload), signed("day", payload, b"wrong"), good[:36] + payload, payload, b"cm1j1"):
        redis.set(PREFIX + "day", forged)
        assert traced(day) == (day.uncached(), "miss")
        assert redis.get(PREFIX + "day") == good and not LOADED
    redis.set(PREFIX + "day", signed("day", payload))
    day()
    assert LOADED


def test_an_unknown_or_damaged_value_is_replaced(cache, redis):
    title, name = cached_title(cache), PREFIX + "title:1"
    damage = [lambda value=value: redis.set(name, value) for value in (
        b"", b"cm1j", b'cm2j"x"', b'cm1j"x', b'cm1j"\xff"', b'"x"', b"cm1j" + b"[" * 100_000, b"cm1p", b"\0lease:x")]
    for spoil in [*damage, lambda: redis.hset(name, "a", "b")]:
        redis.delete(name)
        spoil()
        assert [traced(title, 1), traced(title, 1)] == [("one", "miss"), ("one", "hit")]


@pytest.mark.parametrize("codec, result, reason", [
    ("json", lambda: datetime.date(2024, 1, 1), "JSON cannot store"),
    ("json", lambda: float("inf"), "JSON cannot store"),
    ("json", lambda: "x" * 2000, "max_value_bytes"),
    ("json", lambda: {"rows": (n for n in [1])}, "generator, which would read after the scope"),
    ("pickle", lambda: [map(str, [1])], "map, which would read after the scope"),
    ("pickle", lambda: lambda: 1, "cannot be pickled"),
])
def test_a_result_with_no_stored_form_is_returned_and_explained(new_cache, redis, caplog, codec, result, reason):
    function = new_cache(secret="s", max_value_bytes=1000).cached(key="odd", codec=codec)(result)
    for _ in range(2):
        value, outcome = traced(function)
        assert (type(value), outcome) == (type(result()), "refused")
    assert [reason in warning for warning in warnings(caplog)] == [True]
    assert not redis.exists(PREFIX + "odd")


def test_stop_iteration_reaches_the_caller(cache):
    with pytest.raises(StopIteration):
        cache.cached(name="empty")(lambda: next(iter(())))()


def test_another_namespace_is_never_filled_or_read(stack, new_cache, drivers, caplog):
    other = stack.new_database()
    try:
        other.sql("CREATE TABLE posts AS SELECT 1 AS id, 'theirs' AS title")
        assert traced(cached_title(new_cache(namespace=other.namespace)), 1) == ("one", "bypass")

        title = new_cache().cached(name="title")(lambda connection: one(connection, TITLE, 1))
        ours, theirs = (drivers.connect("psycopg autocommit", each.dsn()) for each in (stack, other))
        assert [traced(title, ours), traced(title, theirs)] == [("one", "miss"), ("theirs", "bypass")]
        assert ["namespace" in warning for warning in warnings(caplog)] == [True, True]
    finally:
        other.drop()
