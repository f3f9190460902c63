"""Single flight, threads, forks, asyncio, and a storm."""

import asyncio
import contextvars
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psycopg
import psycopg_pool
import pytest

from cachematic import ConfigurationError
from harness import wait_for
from support import FORK, TITLE, Relay, async_query, cached_title, one, query, traced


def in_processes(count, work):
    results = FORK.Queue()
    children = [FORK.Process(target=lambda: results.put(work()), daemon=True) for _ in range(count)]
    for child in children:
        child.start()
    try:
        return [results.get(timeout=120) for _ in children]
    finally:
        for child in children:
            child.kill()
            child.join()


def test_fifty_misses_across_processes_compute_once(new_cache):
    cache = new_cache(namespace="cachematic:app")
    computed, arrived = FORK.Value("i"), FORK.Value("i")

    @cache.cached
    def slow():
        with computed.get_lock():
            computed.value += 1
        wait_for(lambda: arrived.value == 50, "all the callers")
        time.sleep(0.1)
        return query(cache, TITLE, 1)

    def call(_):
        with arrived.get_lock():
            arrived.value += 1
        return slow()

    assert in_processes(5, lambda: list(ThreadPoolExecutor(10).map(call, range(10)))) == [["one"] * 10] * 5
    assert computed.value == 1


def test_a_holder_that_dies_delays_the_others_only_for_its_lease(cache, redis):
    def function():
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return query(cache, TITLE, 1)

    parent = os.getpid()
    holder = FORK.Process(target=cache.cached(key="k", lease=0.5)(function))
    holder.start()
    holder.join()
    assert holder.exitcode == -signal.SIGKILL and redis.pttl("cachematic:app:k") <= 500
    assert traced(cache.cached(key="k")(function)) == ("one", "miss")

    redis.set("cachematic:app:held", b"\0lease:other", px=600_000)
    assert traced(cache.cached(key="held", lease=0.05)(function)) == ("one", "bypass")


def test_a_value_that_a_write_overtakes_is_not_stored(stack, cache):
    @cache.cached
    def overtaken():
        old = query(cache, TITLE, 1)
        contextvars.Context().run(stack.write, "UPDATE posts SET title = 'new'")
        return old

    assert traced(overtaken) == ("one", "refused")
    assert cache.get(overtaken.key()) is None


def test_a_fork_leaves_the_parents_connections_and_tier_alone(stack, new_cache):
    cache = new_cache(local_bytes=100_000)
    title = cached_title(cache)
    wait_for(lambda: title(1) and cache._engine.local.get("title:1"), "the tier to fill")
    backend = query(cache, "SELECT pg_backend_pid()")

    def child():
        stack.write("UPDATE posts SET title = 'new' WHERE id = 1")
        return title(1), query(cache, "SELECT pg_backend_pid()") != backend

    assert in_processes(1, child) == [("new", True)]
    assert cache.sync(30) and title(1) == "new" and query(cache, "SELECT pg_backend_pid()") == backend


def test_threads_that_share_a_connection_keep_their_scopes_apart(stack, new_cache, drivers):
    cache = new_cache(drivers.connect("psycopg autocommit", stack.dsn()))
    title = cache.cached(name="title")(lambda post: time.sleep(0.01 * post) or query(cache, TITLE, post))
    assert list(ThreadPoolExecutor(3).map(title, [1, 2, 3])) == ["one", "two", "three"]
    stack.write("UPDATE posts SET title = 'new' WHERE id = 1")
    assert cache.get_many(map(title.key, [1, 2, 3])) == {"title:2": "two", "title:3": "three"}


def test_reads_and_hits_in_a_thread_pool_do_not_escape(stack, cache, drivers):
    title, threads, other = cached_title(cache), ThreadPoolExecutor(2), drivers.connect("psycopg2", stack.dsn())
    page = cache.cached(name="page")(lambda: list(threads.map(title, [1, 2])))
    assert traced(page) == (["one", "two"], "refused")
    assert traced(cache.cached(name="bare")(lambda: threads.submit(one, other, TITLE, 1).result()))[1] == "refused"
    wait_for(lambda: title.get_many([1, 2]) and traced(page)[1] == "hit", "a hit")
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert page() == ["one", "new"]


def async_title(cache):
    @cache.cached(name="title")
    async def title(post):
        await asyncio.sleep(0.001 * post)
        return await async_query(cache, TITLE, post)

    return title


@pytest.mark.parametrize("kind", ["string", "pool", "connection"])
def test_gathered_inner_calls_each_get_their_own_reads(stack, new_cache, dsn, kind):
    async def main():
        options = {"prepare_threshold": None}
        async with (psycopg_pool.AsyncConnectionPool(dsn, min_size=1, kwargs=options) as pool,
                    await psycopg.AsyncConnection.connect(dsn, autocommit=True, **options) as connection):
            cache = new_cache({"string": dsn, "pool": pool, "connection": connection}[kind])
            title = async_title(cache)

            @cache.cached
            async def page():
                return await asyncio.gather(title(1), title(2), title(3), title(1), async_query(cache, "SELECT 5"))

            assert await page() == ["one", "two", "three", "one", 5]
            assert await cache.aio.get(page.key())
            stack.sql("UPDATE posts SET title = 'new' WHERE id = 2")
            assert await cache.aio.sync(30)
            keys = [page.key(), *map(title.key, [1, 2, 3])]
            assert await cache.aio.get_many(keys) == {"title:1": "one", "title:3": "three"}
            await title.invalidate(1)
            with cache.trace() as events:
                assert await title.get_many([1, 2, 3]) == ["one", "new", "three"]
            assert [event.outcome for event in events] == ["miss", "miss", "hit"]

    asyncio.run(main())


def test_a_miss_beside_another_tasks_statement(stack, new_cache, dsn):
    async def main():
        async with await psycopg.AsyncConnection.connect(dsn, autocommit=True, prepare_threshold=None) as connection:
            cache = new_cache(connection)
            title = async_title(cache)
            await title(2)
            await asyncio.gather(connection.execute("SELECT pg_sleep(0.05)"), title(1))
            assert await cache.aio.get("title:1") == "one"
            stack.write("UPDATE posts SET title = 'new'")
            assert await title(1) == "new"

    asyncio.run(main())


def test_an_async_scope_block_and_a_second_event_loop(cache):
    async def fill():
        async with cache.scope("heading") as scope:
            scope.store(await async_query(cache, TITLE, 1))
        return scope.admitted

    assert asyncio.run(fill())
    assert asyncio.run(cache.aio.get("heading")) == "one"


def test_an_async_function_refuses_a_blocking_connection(stack, cache):
    @cache.cached
    async def function(connection):
        pass

    with pytest.raises(ConfigurationError, match="needs an asyncio connection"):
        asyncio.run(function(stack.connect()))


def test_an_inner_call_that_outlives_the_outer_one(stack, cache):
    async def main():
        started, release, tasks = asyncio.Event(), asyncio.Event(), []

        @cache.cached
        async def inner():
            started.set()
            await release.wait()
            return await async_query(cache, TITLE, 1)

        @cache.cached
        async def outer():
            tasks.append(asyncio.create_task(inner()))
            await started.wait()

        await outer()
        release.set()
        assert await tasks[0] == "one"
        assert await cache.aio.get_many([outer.key(), inner.key()]) == {}

    asyncio.run(main())


def test_a_hit_that_arrives_after_its_scope_has_ended_counts_for_the_next_one_out(stack, new_cache):
    async def main(relay):
        cache = new_cache(url=f"redis://127.0.0.1:{relay.port}")
        title, tasks, release = async_title(cache), [], threading.Event()

        @cache.cached
        async def prefetch():
            tasks.append(asyncio.create_task(title(1)))
            await asyncio.sleep(0)

        @cache.cached
        async def page():
            await prefetch()
            release.set()
            return await tasks.pop()

        await title(1)
        relay.hold = lambda data: b'cm1j"one"' in data and release.wait(60)
        assert await page() == await cache.aio.get(page.key()) == "one"
        stack.write("UPDATE posts SET title = 'new'")
        assert await cache.aio.get(page.key()) is None

    with Relay.to_redis(stack.redis) as relay:
        asyncio.run(main(relay))


def test_cancellation_at_any_point_leaves_no_lease_scope_or_wrong_reply(stack, new_cache, redis, dsn):
    cache = new_cache(dsn)

    @cache.cached
    async def inner(number):
        return await async_query(cache, "SELECT %s::int", number)

    @cache.cached
    async def outer(number):
        return await inner(number)

    async def main():
        await outer(-1)
        cancelled = 0
        for number in range(60):
            task = asyncio.create_task(outer(number))
            for _ in range(number):
                await asyncio.sleep(0.00005 if number % 2 else 0)
            while not task.done():
                task.cancel()
                await asyncio.sleep(0.001)
            cancelled += task.cancelled()
            assert not (redis.get(f"cachematic:app:{outer.key(number)}") or b"").startswith(b"\0lease")
            assert await outer(-1) == -1
            async with cache.aio.connection() as connection:
                with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
                    await connection.execute("SELECT cachematic.end_scope()")
        assert cancelled > 10

    asyncio.run(main())


@pytest.mark.parametrize("local_bytes", [0, 100_000])
def test_a_storm_finds_nothing_stale(stack, new_cache, drivers, dsn, local_bytes):
    """Each write counts up. Once sync() has confirmed a count, no reader that starts later may see a lower one."""
    stack.write("UPDATE posts SET title = '0'")
    cache = new_cache(dsn, local_bytes=local_bytes)
    count = cache.cached(name="count")(lambda post: int(query(cache, TITLE, post)))
    total = cache.cached(name="total")(lambda: sum(count.get_many([1, 2])) + count(3))
    by_psycopg2 = cache.cached(name="old")(lambda connection, post: int(one(connection, TITLE, post)))
    confirmed, done, lock = Counter(), threading.Event(), threading.Lock()

    @cache.cached
    async def gathered():
        return sum(map(int, await asyncio.gather(*map(title, [1, 2, 3]))))

    title = async_title(cache)

    def write(seed):
        pick = random.Random(seed)
        for _ in range(30):
            post = pick.randint(1, 3)
            value = query(cache, "UPDATE posts SET title = title::int + 1 WHERE id = %s RETURNING title::int", post)
            assert cache.sync(30)
            with lock:
                confirmed[post] = max(confirmed[post], value)
            assert count(post) >= value
            time.sleep(pick.random() / 50)

    def read(seed):
        pick, connection = random.Random(seed), drivers.connect("psycopg2 autocommit", dsn)
        with cache.trace() as events, asyncio.Runner() as runner:
            while not done.is_set():
                post, floor = pick.randint(1, 3), confirmed.copy()
                assert count(post) >= floor[post] and by_psycopg2(connection, post) >= floor[post]
                assert total() >= floor.total() and runner.run(gathered()) >= floor.total()
                time.sleep(0.001)
        return Counter(event.outcome for event in events)

    with ThreadPoolExecutor(5) as threads:
        readers = [threads.submit(read, seed) for seed in range(3)]
        try:
            list(threads.map(write, range(2)))
        finally:
            done.set()
        outcomes = sum((reader.result() for reader in readers), Counter())
    assert confirmed.total() == 60 and outcomes["hit"] > 30 and outcomes["miss"] > 10


def test_arguments_that_change_while_a_call_waits_are_not_stored_under_its_key(cache):
    @cache.cached
    async def title(posts):
        return await async_query(cache, TITLE, posts[0])

    async def main():
        posts = [1]
        waiting = asyncio.create_task(title(posts))
        await asyncio.sleep(0)
        posts[0] = 2
        return await waiting, await title([1])

    assert asyncio.run(main()) == ("two", "one")
