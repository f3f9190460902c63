"""Families of maintained results."""

import asyncio
import itertools
import json

import psycopg
import pytest

from cachematic import ConfigurationError, UnstableArgument
from harness import wait_for
from support import one, traced

QUERY = "SELECT id, title FROM posts WHERE author_id = $1::int AND title NOT LIKE '%$2' ORDER BY id DESC LIMIT 2"
FIRST = [{"id": 2, "title": "two"}, {"id": 1, "title": "one"}]


def declared(stack, key):
    return bool(stack.sql("SELECT FROM cachematic.maintained WHERE key = %s", [key]))


@pytest.fixture(autouse=True)
def tidy(stack):
    yield
    stack.sql("SELECT cachematic.unmaintain(key) FROM cachematic.maintained")


def warm(family, *args):
    wait_for(lambda: traced(family, *args)[1] == "hit", "a hit")


def test_declared_on_first_use_and_then_never_a_miss(stack, new_cache, connection):
    wall = new_cache(connection).maintained("wall:{}", QUERY)
    assert traced(wall, 1) == (FIRST, "miss")
    assert declared(stack, "wall:1") and not declared(stack, "wall:2")
    stack.sync()
    assert traced(wall, 1) == (FIRST, "hit")
    stack.write("INSERT INTO posts VALUES (4, 1, 'four')")
    assert traced(wall, 1) == ([{"id": 4, "title": "four"}, FIRST[0]], "hit")


def held_locally(cache, wall, author):
    wait_for(lambda: wall(author) and cache._engine.local.get(wall.key(author)), "the tier to fill")


def test_the_in_process_tier_takes_updates_with_no_miss(stack, new_cache):
    cache = new_cache(local_bytes=10_000)
    wall = cache.maintained("wall:{}", QUERY)
    held_locally(cache, wall, 1)
    for title in map(str, range(12)):
        stack.sql("UPDATE posts SET title = %s WHERE id = 2", [title])
        assert cache.sync(30)
        assert json.loads(cache._engine.local.get("wall:1")) == wall(1) == [{"id": 2, "title": title}, FIRST[1]]
    stack.sql("SELECT cachematic.unmaintain('wall:1')")
    assert cache.sync(30) and cache._engine.local.get("wall:1") is None


def test_the_in_process_tier_lets_go_of_what_is_unread_or_too_large(stack, new_cache):
    cache = new_cache(local_bytes=2000)
    wall = cache.maintained("wall:{}", QUERY)
    for titles in (map(str, range(9)), ["long" * 1000]):
        held_locally(cache, wall, 1)
        for title in titles:
            stack.sql("UPDATE posts SET title = %s WHERE id = 2", [title])
            assert cache.sync(30)
        assert cache._engine.local.get("wall:1") is None
        assert wall(1)[0]["title"] == title


def test_async_and_no_rows(cache):
    wall = cache.maintained("wall:{}", QUERY)
    assert asyncio.run(wall.aio(9)) == []
    warm(wall, 9)
    assert asyncio.run(wall.aio(9)) == []


def test_arguments_stay_text(stack, cache):
    odd = "it's %s \\ $1 {x}"
    stack.write("UPDATE posts SET title = %s WHERE id = 3", [odd])
    titled = cache.maintained("titled:{}", "SELECT id FROM posts WHERE title = $1")
    assert titled(odd) == [{"id": 3}]
    warm(titled, odd)
    assert titled(odd) == [{"id": 3}]


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_cached_function_falls_with_it(stack, cache, is_warm):
    wall = cache.maintained("wall:{}", QUERY)
    if is_warm:
        warm(wall, 1)
    newest = cache.cached(name="newest")(lambda: wall(1)[0]["title"])
    warm(newest)
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert newest() == "new"


def test_the_callers_transaction_neither_declares_it_nor_misses_its_own_writes(stack, cache, drivers):
    wall, connection = cache.maintained("wall:{}", QUERY), drivers.connect("psycopg2", stack.dsn())
    one(connection, "SELECT 1")
    assert wall(connection, 1) == FIRST
    assert declared(stack, "wall:1") and one(connection, "SELECT pg_current_xact_id_if_assigned()") is None
    warm(wall, 1)
    one(connection, "DELETE FROM posts WHERE id = 2")
    assert traced(wall, connection, 1) == (FIRST[1:], "bypass")


def test_only_members_that_nobody_reads_expire(stack, cache):
    wall = cache.maintained("wall:{}", QUERY, idle=1.5)
    wall(1), wall(2)
    born = stack.sql("SELECT expires_at FROM cachematic.maintained WHERE key = 'wall:1'")
    wait_for(lambda: wall(1) and not declared(stack, "wall:2"), "the idle one to expire")
    assert stack.sql("SELECT expires_at FROM cachematic.maintained WHERE key = 'wall:1'") > born
    warm(wall, 2)


def test_mistakes_are_named(cache):
    with pytest.raises(ConfigurationError, match="a {} for each of the query's 1 arguments"):
        cache.maintained("wall", QUERY)
    wall = cache.maintained("wall:{}", QUERY)
    with pytest.raises(TypeError, match="takes 1 arguments, not 2"):
        wall(1, 2)
    with pytest.raises(UnstableArgument, match="not a NoneType"):
        wall(None)
    with pytest.raises(ConfigurationError, match="a {} for each"):
        cache.maintained("wall:{:.1}", QUERY)
    with pytest.raises(psycopg.Error, match="random|volatile"):
        cache.maintained("dice", "SELECT random()")()


@pytest.mark.parametrize("key", ["p:{}:{}", "p:{}::{}", "p:{1}:{0}", "p:{}{{:{}", "p:{}{}"])
def test_no_two_calls_share_a_key(cache, key):
    family, made = cache.maintained(key, "SELECT $1::text AS a, $2::text AS b"), []
    for args in itertools.product(["", "a", ":", "a:", ":a", "::", "a::a", "{", "{:"], repeat=2):
        try:
            made.append(family.key(*args))
        except ConfigurationError as error:
            assert "does not keep the arguments" in str(error)
    assert len(set(made)) == len(made) and bool(made) == (key != "p:{}{}")
