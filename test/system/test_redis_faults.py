"""Promises 2 and 4 hold, and caching resumes by itself, through faults of a single Redis."""

import socket
import time

import pytest

from harness import Redis, Stack, wait_for
from support import (MAX_STALENESS, QUICK, READ, WRITE, admitted, assert_caches, assert_not_logged_in_a_loop,
                     assert_write_is_safe, explanation, primed)

USER = "user invalidator on >hunter2 ~* &* +@all"


def url_of(redis):
    return f"redis://invalidator:hunter2@{redis.host}:{redis.port}"


@pytest.fixture(scope="module")
def shared_stack():
    """Each test undoes its fault, so they can share servers, though not with other modules."""
    redis = Redis(config=USER)
    with Stack({**QUICK, "cachematic.redis_url": url_of(redis)}, redis=redis) as stack:
        yield stack


@pytest.fixture
def cache(stack):
    cache = primed(stack)
    yield cache
    stack.redis.restart()
    assert "hunter2" not in stack.postgres.log()


def assert_outage(stack, cache, cause, since):
    """A write is safe, nothing claims otherwise, and `cause` is in the status and, without repeats, in the log."""
    assert_write_is_safe(stack, cache)
    wait_for(lambda: cause in explanation(stack.wait_for_state("redis down")), f"the status to say {cause}")
    assert not cache.try_sync(0.5)
    assert not admitted(cache.connection)
    assert cause in stack.postgres.log()[since:]
    assert_not_logged_in_a_loop(stack.postgres, since)


def test_down(stack, cache):
    mark = len(stack.postgres.log())
    stack.redis.stop()
    assert_outage(stack, cache, "refused", mark)
    stack.redis.start()
    assert_caches(stack)


def test_hangs(stack, cache):
    stack.redis.pause()
    stack.sql(WRITE)
    committed = time.monotonic()
    stack.wait_for_state("redis down")
    assert not cache.try_sync(0.1)
    time.sleep(max(0, committed + MAX_STALENESS + 0.01 - time.monotonic()))
    stack.redis.resume()
    assert not cache.holds("k")
    assert_caches(stack)


def test_a_heartbeat_that_arrives_late_claims_nothing(stack, cache):
    stack.redis.pause()
    time.sleep(MAX_STALENESS * 0.6)
    with stack.postgres.hanging(stack.status()["pid"]):
        stack.sql(WRITE)
        time.sleep(MAX_STALENESS + 0.01)
        stack.redis.resume()
        assert not any(cache.holds("k") for _ in range(200))
    assert_caches(stack)


def test_restarts_empty(stack, cache):
    stack.redis.restart()
    assert_caches(stack)


def test_is_emptied_while_running(stack, cache):
    cache.redis.flushall()
    assert_caches(stack)


def test_restarts_from_an_old_dump(stack, cache):
    cache.redis.save()
    stack.sql(WRITE)
    cache.sync()
    stack.redis.restart(keep_dump=True)
    assert "DB loaded from disk" in stack.redis.log()
    time.sleep(MAX_STALENESS + 0.01)
    assert not cache.holds("k")
    assert_caches(stack)


def test_is_full(stack, cache):
    mark = len(stack.postgres.log())
    cache.redis.config_set("maxmemory", 1)
    wait_for(lambda: "OOM" in explanation(stack.status()), "the status to say OOM")
    stack.sql(WRITE)
    cache.sync()
    assert not cache.holds("k")
    time.sleep(MAX_STALENESS)
    assert stack.postgres.log()[mark:].count("OOM") == 1
    cache.redis.config_set("maxmemory", 0)
    assert_caches(stack)


@pytest.mark.parametrize("command", ["unlink", "publish"])
def test_answers_with_errors(stack, cache, command):
    mark = len(stack.postgres.log())
    cache.redis.execute_command("ACL SETUSER invalidator", f"-{command}")
    assert_outage(stack, cache, "command", mark)
    cache.redis.execute_command("ACL SETUSER invalidator +@all")
    assert_caches(stack)


def test_turns_read_only(stack, cache):
    mark = len(stack.postgres.log())
    with socket.socket() as unreachable:
        unreachable.bind(("127.0.0.1", 0))
        cache.redis.execute_command("REPLICAOF", *unreachable.getsockname())
        assert_outage(stack, cache, "replica", mark)
        cache.redis.execute_command("REPLICAOF NO ONE")
    assert_caches(stack)


def test_refuses_the_password(stack, cache):
    mark = len(stack.postgres.log())
    cache.redis.execute_command("ACL SETUSER invalidator resetpass >other")
    cache.redis.execute_command("CLIENT", "KILL", "USER", "invalidator")
    assert_outage(stack, cache, "WRONGPASS", mark)
    cache.redis.execute_command("ACL SETUSER invalidator >hunter2")
    assert_caches(stack)


def test_the_url_is_changed_by_a_reload(stack, cache):
    first = stack.redis
    with Redis(config=USER) as second:
        second.client().set(cache.redis_key("k"), "[[-1]]")
        try:
            stack.redis = second
            stack.postgres.reload({"cachematic.redis_url": url_of(second)})
            wait_for(lambda: second.client().exists(cache.namespace), "a heartbeat in the second Redis")
            assert not stack.cache().holds("k")
            assert_write_is_safe(stack, cache)
            assert_caches(stack)
        finally:
            stack.redis = first
            stack.postgres.reload({"cachematic.redis_url": url_of(first)})
        wait_for(lambda: cache.redis.exists(cache.namespace), "a heartbeat in the first Redis")
    assert cache.get("k", READ) == [[2]]
