"""The in-process tier."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from support import Relay, cached_title, traced

PLANTED = b'cm1j"from Redis"'


@pytest.fixture
def relay(stack):
    with Relay.to_redis(stack.redis) as relay:
        yield relay


@pytest.fixture
def cache(new_cache, relay):
    return new_cache(url=f"redis://127.0.0.1:{relay.port}", local_bytes=1000)


def hold_locally(cache, title, post):
    wait_for(lambda: title(post) and cache._engine.local.get(title.key(post)), "the tier to fill")


def test_a_local_hit_needs_no_redis_but_a_scope_reads_redis_alone(cache, redis):
    title = cached_title(cache)
    hold_locally(cache, title, 1)
    redis.set("cachematic:app:title:1", PLANTED)
    assert traced(title, 1) == ("one", "hit")
    assert cache.cached(name="outer")(lambda: title(1))() == "from Redis"
    assert cached_title(cache, local=False)(1) == "from Redis"


def test_the_tier_is_bounded_and_keeps_the_latest(cache):
    title = cached_title(cache)
    hold_locally(cache, title, 1)
    for post in range(10, 20):
        title.get_many([post, 1])
        title(post)
    held = [post for post in [1, *range(10, 20)] if cache._engine.local.get(title.key(post))]
    assert held == [1, 17, 18, 19]


def test_sync_waits_for_the_subscription(stack, cache, relay):
    title, release = cached_title(cache), threading.Event()
    hold_locally(cache, title, 1)
    hold_locally(cache, title, 2)
    relay.hold = lambda data: b"title:1" in data and release.wait(60)
    stack.write("UPDATE posts SET title = 'new' WHERE id = 1")
    synced = ThreadPoolExecutor(1).submit(lambda: cache.sync(30) and title(1))
    with pytest.raises(TimeoutError):
        synced.result(0.2)
    release.set()
    assert synced.result() == "new"


def test_a_drop_that_is_heard_while_the_old_value_is_on_its_way(stack, cache, relay):
    title, fetched, release = cached_title(cache), threading.Event(), threading.Event()
    hold_locally(cache, title, 2)
    title(1)
    relay.hold = lambda data: b'cm1j"one"' in data and (fetched.set(), release.wait(60))
    slow = ThreadPoolExecutor(1).submit(title, 1)
    assert fetched.wait(60)
    stack.sql("UPDATE posts SET title = 'new' WHERE id = 1")
    assert cache.sync(30)
    release.set()
    assert slow.result() == "one"
    assert title(1) == "new"


@pytest.mark.parametrize("fault", ["gap", "flush", "nonsense", "disconnect"])
def test_the_tier_is_emptied_when_it_may_have_missed_a_drop(stack, cache, redis, relay, fault):
    title = cached_title(cache)
    hold_locally(cache, title, 1)
    redis.set("cachematic:app:title:1", PLANTED)
    if fault == "flush":
        stack.sql("SELECT cachematic.flush()")
    elif fault == "disconnect":
        relay.cut()
    else:
        redis.publish("cachematic:app", json.dumps({"seq": 10**12}) if fault == "gap" else "[")
    wait_for(lambda: not cache._engine.local.get("title:1"), "the tier to empty")


def test_the_tier_is_not_used_while_the_channel_is_silent(new_cache, redis, relay):
    cache = new_cache(url=f"redis://127.0.0.1:{relay.port}", local_bytes=1000)
    title, release = cached_title(cache), threading.Event()
    hold_locally(cache, title, 1)
    cache._engine.server.max_staleness = 0.3
    with redis.pubsub() as listener:  # The next heartbeat is the last that the client hears.
        listener.subscribe("cachematic:app")
        wait_for(lambda: listener.get_message(ignore_subscribe_messages=True), "a heartbeat")
    relay.hold = lambda data: (b"message" in data or b"pong" in data) and release.wait(60)
    redis.set("cachematic:app:title:1", PLANTED)
    try:
        wait_for(lambda: title(1) == "from Redis", "the tier to lapse", 30)
    finally:
        release.set()
