"""Cluster, Sentinel, TLS and Unix sockets, each with the real invalidator behind it."""

import asyncio
import contextlib
import re

import pytest

from cachematic import Cachematic, Tls
from cachematic.store.router import slot_of
from harness import ROOT, Redis, Stack, wait_for
from support import PATIENT, TITLE, async_query, cached_title, traced, warnings
from topologies import Authority, Cluster, Sentinels, Server


@pytest.fixture(scope="module")
def authority():
    return Authority()


@contextlib.contextmanager
def serving(redis, authority=None, url=None, **options):
    files = dict(zip(["ca_file", "cert_file", "key_file"], [authority.file, *authority.member])) if authority else {}
    settings = {f"cachematic.redis_{name}": file for name, file in files.items()}
    with Stack({"cachematic.redis_url": url or redis.url, "cachematic.max_staleness": "2s", **settings},
               redis=redis) as stack:
        stack.sql("CREATE TABLE posts (id int PRIMARY KEY, title text);"
                  "INSERT INTO posts SELECT n, 'old' FROM generate_series(1, 20) n")
        stack.sync()
        with Cachematic(url or redis.url, stack.dsn(), tls=Tls(**files) if files else None,
                        **(PATIENT | options)) as cache:
            yield stack, cache


def check_hits_and_drops(stack, cache, text):
    """Blocking and async, with keys that have braces, and that fall in many slots."""
    title, posts = cached_title(cache, key="{{{post}}}:{{}}"), range(1, 21)

    @cache.cached(key="async:{post}")
    async def later(post):
        return await async_query(cache, TITLE, post)

    def all_hit():
        with cache.trace() as events:
            values = title.get_many(posts), asyncio.run(later.get_many([1, 2]))
        return all(event.outcome == "hit" for event in events) and values

    wait_for(all_hit, "hits")
    stack.sql("UPDATE posts SET title = %s", [text])
    wait_for(lambda: cache.sync(2), "sync()")
    assert title.get_many(posts) == [text] * 20
    assert wait_for(all_hit, "hits") == ([text] * 20, [text] * 2)


def test_a_unix_socket_with_a_database_and_the_documented_acl():
    redis = Redis(socket=True, password="p@ss/word")
    with serving(redis, url=redis.url + "?db=3") as (stack, _):
        acl = re.search(r"ACL SETUSER [^`]*", (ROOT / "docs/python.md").read_text())[0]
        redis.client().execute_command(*acl.split())
        with Cachematic(f"unix://app:secret@{redis.socket}?db=3", stack.dsn(), local_bytes=10_000, **PATIENT) as cache:
            check_hits_and_drops(stack, cache, "new")
            wait_for(cache._engine.subscription.trusted, "the subscription")


def test_tls_checks_the_authority_and_the_host_name(authority, caplog):
    server = Server(authority=authority, certificate=authority.issue("numeric", "IP:127.0.0.1"))
    with serving(server, authority) as (stack, cache):
        check_hits_and_drops(stack, cache, "new")
        named = server.url.replace("127.0.0.1", "localhost")
        for url, ca_file, verify in [(server.url, None, True), (named, authority.file, True), (named, None, False)]:
            caplog.clear()
            with Cachematic(url, stack.dsn(), tls=Tls(ca_file, *authority.member, verify), **PATIENT) as other:
                assert asyncio.run(other.aio.get("async:1")) == (None if verify else "new")
            with Cachematic(url, stack.dsn(), tls=Tls(ca_file, *authority.member, verify), **PATIENT) as other:
                assert other.get("async:1") == (None if verify else "new")
            assert ["certificate verify failed" in warning for warning in warnings(caplog)] == [True] * 2 * verify


def test_a_cluster_over_tls_through_resharding(authority):
    cluster = Cluster(authority=authority)
    with serving(cluster, authority, local_bytes=100_000) as (stack, cache):
        check_hits_and_drops(stack, cache, "new")
        title = cached_title(cache, local=False)
        wait_for(lambda: traced(title, 1)[1] == "hit", "a hit")
        slot = slot_of(b"cachematic:app:title:1")
        source = cluster.owner(slot)
        target = next(node for node in cluster.shards if node is not source)
        cluster.begin_move(slot, source, target)
        cluster.move_keys(source, target, "cachematic:app:title:1")
        assert title(1) == "new"
        cluster.move_keys(source, target, *source.run("CLUSTER", "GETKEYSINSLOT", slot, 100))
        wait_for(lambda: traced(title, 1) == ("new", "hit"), "a hit by ASK")
        cluster.finish_move(slot, source, target)
        wait_for(lambda: traced(title, 1) == ("new", "hit"), "a hit by MOVED")
        cluster.move_slot(slot_of(b"cachematic:app"))
        check_hits_and_drops(stack, cache, "newer")
        assert title(1) == "newer"


def test_the_in_process_tier_takes_maintained_values_from_every_shard():
    with serving(Cluster(), local_bytes=100_000) as (stack, cache):
        post, tier = cache.maintained("post:{}", "SELECT title FROM posts WHERE id = $1"), cache._engine.local
        wait_for(lambda: all([post(n) and tier.get(post.key(n)) for n in range(1, 21)]), "the tier to fill")
        stack.sql("UPDATE posts SET title = 'new ' || id")
        wait_for(lambda: cache.sync(2), "sync()")
        assert all(tier.get(post.key(n)) == b'[{"title": "new %d"}]' % n for n in range(1, 21))


@pytest.mark.slow
def test_a_cluster_that_loses_a_primary():
    cluster = Cluster(replicas=True, node_timeout_ms=2000)
    with serving(cluster, local_bytes=100_000) as (stack, cache):
        check_hits_and_drops(stack, cache, "new")
        cluster.owner(slot_of(b"cachematic:app")).stop()
        wait_for(lambda: any(replica.is_primary() for replica in cluster.replicas), "a promotion")
        check_hits_and_drops(stack, cache, "newer")


@pytest.mark.parametrize("tls", [False, True])
def test_sentinel_through_a_promotion(authority, tls):
    trusted = authority if tls else None
    group = Sentinels(sentinel_password="watch word", authority=trusted)
    with serving(group, trusted, group.url + "?sentinel_password=watch%20word", local_bytes=100_000) as (stack, cache):
        check_hits_and_drops(stack, cache, "new")
        group.sentinels[0].run("SENTINEL", "FAILOVER", "main")
        wait_for(lambda: group.sentinels[0].admin.sentinel_get_master_addr_by_name("main")[1] == group.replica.port,
                 "the promotion")
        group.primary.run("REPLICAOF", group.replica.host, group.replica.port)
        group.primary.run("CLIENT", "KILL", "TYPE", "normal")  # As Sentinel itself does, some seconds later.
        check_hits_and_drops(stack, cache, "newer")
