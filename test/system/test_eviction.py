"""Each policy and each budget, and that an evicted entry goes in full."""

import json
import math

import pytest

from harness import Refused, Stack, wait_for
from insight import column, has, one, report


@pytest.fixture(scope="module")
def own_stack():
    with Stack() as stack:
        yield stack
        stack.postgres.require_no_crash()


@pytest.fixture
def limited(own_stack):
    """Gives a reader of a new database with these settings, since request counts outlive a flush."""
    databases = []

    def start(**settings):
        database = own_stack.new_database(extension=False)
        databases.append(database)
        for name, value in settings.items():
            database.sql(f"ALTER DATABASE {database.dbname} SET cachematic.{name} = '{value}'")
        database.sql("CREATE EXTENSION cachematic")
        database.sync()
        return database.cache()

    yield start
    for database in databases:
        database.drop()


def fill(cache, key, hits=0, seconds=0):
    """The hits are reported first, as those of a key that was live before."""
    report(cache, {"key": key, "hits": hits})
    cache.fill(key, "SELECT pg_sleep(%s)", [seconds], ttl="1 hour")


def live(cache):
    """The live keys, which must be just those in Redis."""
    keys = sorted(column(cache, "SELECT key FROM cachematic.entries"))
    cache.sync()
    assert sorted(cache.redis.keys(cache.redis_key("[a-z]*"))) == [cache.redis_key(key).encode() for key in keys]
    return keys


# Counts differ by far more than a busy machine can make the times differ.
@pytest.mark.parametrize("policy, victim", [("fifo", "first"), ("lru", "stale"), ("weight", "rare"),
                                            ("saving", "rare")])
def test_each_policy_has_its_victim(limited, policy, victim):
    cache = limited(eviction=policy, max_entries=3)
    fill(cache, "first")
    fill(cache, "stale", hits=10**6)
    fill(cache, "rare")
    report(cache, {"key": "first", "hits": 10**6}, {"key": "rare", "hits": 1})
    fill(cache, "new", hits=10**6)
    assert live(cache) == sorted({"first", "stale", "rare", "new"} - {victim})
    has(one(cache, "TABLE cachematic.recent_drops"), key=victim, cause="evicted")
    has(one(cache, "TABLE cachematic.status"), evictions=1, drops=0)


def test_the_weights(limited):
    cache = limited(eviction="weight")
    fill(cache, "k", hits=15, seconds=0.05)
    entry = one(cache, "TABLE cachematic.entries")
    assert entry["recent_requests"] == pytest.approx(16, rel=0.01)
    assert entry["weight"] == pytest.approx(0.53 * 4 * (entry["compute_seconds"] + 1), rel=0.01)

    cache = limited()
    assert column(cache, "SHOW cachematic.eviction") == ["saving"]
    fill(cache, "cheap", hits=7)
    fill(cache, "dear", hits=1, seconds=0.05)
    cheap, dear = (one(cache, "SELECT * FROM cachematic.entries WHERE key = %s", [key]) for key in ("cheap", "dear"))
    assert dear["weight"] - cheap["weight"] == pytest.approx(
        math.log2(2 * (dear["compute_seconds"] + 0.0005) / (8 * (cheap["compute_seconds"] + 0.0005))), abs=0.02)


@pytest.mark.parametrize("policy", ["saving", "weight"])
def test_a_newcomer_must_outweigh_the_victim(limited, policy):
    cache = limited(eviction=policy, max_entries=1)
    fill(cache, "old", hits=10**5)
    with pytest.raises(Refused, match="room"):
        fill(cache, "new")
    assert live(cache) == ["old"]
    has(one(cache, "SELECT * FROM cachematic.scope_stats WHERE name = 'new'"), refusals_by_reason={"no_room": 1})

    fill(cache, "new", hits=10**11)
    assert live(cache) == ["new"]
    cache.connection.execute("SELECT cachematic.invalidate('new')")
    fill(cache, "old")
    assert one(cache, "TABLE cachematic.entries")["recent_requests"] > 10**4


def test_an_equal_newcomer_is_refused(limited):
    cache = limited(eviction="weight", max_entries=2)
    fill(cache, "a")
    fill(cache, "b")
    with pytest.raises(Refused, match="room"):
        fill(cache, "c")
    assert live(cache) == ["a", "b"]


def test_an_evicted_entry_is_announced_with_its_outer_entries_though_redis_never_held_it(limited):
    cache = limited(eviction="fifo", max_entries=3)
    channel = cache.redis.pubsub(ignore_subscribe_messages=True)
    channel.subscribe(cache.namespace)
    assert column(cache, "SELECT cachematic.end_scope() FROM cachematic.begin_scope('inner')") == [True]
    assert cache.compute("outer", lambda: column(cache, "SELECT cachematic.depend_on('inner')"))[1]
    fill(cache, "other")
    fill(cache, "new")
    assert live(cache) == ["new", "other"]
    announced = []

    def heard():
        while message := channel.get_message():
            announced.extend(json.loads(message["data"]).get("keys", []))
        return sorted(announced) == ["inner", "outer"]

    wait_for(heard, "both keys on the channel")
    channel.close()
    has(one(cache, "SELECT * FROM cachematic.recent_drops WHERE key = 'outer'"), cause="inner", inner_key="inner")


def test_the_budget_of_value_bytes(limited):
    cache = limited(max_value_bytes="1000MB")
    # The large one is asked for more, but saves less for each byte.
    for key, hits, size in ("small", 100, 100), ("large", 200, 1000 * 2**20 - 1000), ("last", 100, 100):
        fill(cache, key, hits=hits)
        report(cache, {"key": key, "bytes": size})
    assert live(cache) == ["large", "last", "small"]
    report(cache, {"key": "last", "bytes": 1000})
    wait_for(lambda: len(column(cache, "TABLE cachematic.entries")) < 3, "an eviction")
    assert live(cache) == ["last", "small"]


def test_the_budget_of_memory_keeps_what_is_wanted(limited):
    cache = limited(max_memory="4MB")
    cache.connection.execute("CREATE TABLE t (v text)")
    fill(cache, "hot", hits=10**9)
    cache.connection.execute("""
        DO $$ BEGIN
          FOR i IN 1 .. 1200 LOOP
            PERFORM cachematic.begin_scope('cold:' || i);
            PERFORM FROM t WHERE v = i || repeat('x', 4000);
            PERFORM cachematic.end_scope();
          END LOOP;
        END $$""")
    cache.sync()
    status = one(cache, "TABLE cachematic.status")
    assert status["evictions"] > 0 and 1 < status["entries"] < 1000
    assert cache.holds("hot")


def test_a_reload_changes_the_policy_and_the_budget(own_stack):
    cache = own_stack.cache()
    for key, hits in ("a", 10**6), ("b", 0), ("c", 10**6):
        fill(cache, key, hits=hits)
    try:
        own_stack.postgres.reload({"cachematic.eviction": "weight", "cachematic.max_entries": 2})
        wait_for(lambda: own_stack.status()["entries"] == 2, "an eviction")
        assert live(cache) == ["a", "c"]
    finally:
        own_stack.postgres.reload({"cachematic.eviction": None, "cachematic.max_entries": None})
