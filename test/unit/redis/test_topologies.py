"""Redis Cluster and Sentinel."""

import json
import time

import pytest
from redis.crc import key_slot

from harness import wait_for
from topologies import Authority, Cluster, Sentinels, documented_acl, slot_heartbeats

# A sanitized build without optimization should not have to sweep the slots often.
BOUND = {"staleness": 60_000}


@pytest.fixture(scope="module")
def shared_cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    for node in shared_cluster.nodes:
        node.admin.flushall()
    return shared_cluster


def entries(cluster, namespace="N"):
    primaries = [node for node in cluster.nodes if node.is_primary()]
    return {key.decode() for node in primaries for key in node.admin.keys(namespace + ":[^\0]*")}


def test_every_shard_is_flushed_dropped_from_and_given_heartbeats(cluster, new_outbox):
    client, keys = cluster.client(), [f"k{i}" for i in range(50)] + ["{a}x", "{}y", "}{", "{a}{b}"]
    for key in keys:
        client.set(f"N:{key}", 1)
    for node in cluster.nodes:
        node.run(*documented_acl("N", cluster=True))
    outbox = new_outbox(cluster.url.replace("//", "//cachematic:secret@"), **BOUND)
    outbox.serving()
    assert not entries(cluster)
    beating = {key for node in cluster.nodes for key in node.admin.keys("N:\0hb:*")}
    assert beating == set(slot_heartbeats("N").values()) and 0 < client.pttl(min(beating)) <= 60_000

    channel = cluster.owner(key_slot(b"N")).admin.pubsub(ignore_subscribe_messages=True)
    channel.subscribe("N")
    channel.get_message(timeout=60)
    outbox.deliver(*[("put", key, 2) for key in keys], *[("drop", key) for key in keys[1:]], ("check", "k1"))
    assert entries(cluster) == {"N:k0"} and wait_for(lambda: outbox.ask("missing")) == ["k1"]
    assert set(wait_for(lambda: json.loads(channel.get_message(timeout=60)["data"]).get("keys"))) == set(keys)

    outbox.order("farewell", 1, 60_000)
    assert [(node.admin.dbsize(), node.admin.acl_log()) for node in cluster.nodes] == [(0, [])] * 3


def test_moving_slots_cost_no_flush(cluster, new_outbox):
    # With its hash tag, the namespace has its lease and heartbeat in the slot that moves.
    outbox = new_outbox(cluster.url, namespace="{N}")
    before = outbox.serving()
    outbox.deliver(*[("put", key, 1) for key in "abcd"])
    slot = key_slot(b"N")
    source = cluster.owner(slot)
    target = next(node for node in cluster.nodes if node is not source)
    cluster.begin_move(slot, source, target)
    cluster.move_keys(source, target, "{N}:a", "{N}:c")
    outbox.deliver(("drop", "a"), ("drop", "b"), ("put", "c", 2))
    assert entries(cluster, "{N}") == {"{N}:c", "{N}:d"}
    wait_for(lambda: "errorstat_TRYAGAIN" in source.admin.info("errorstats"))
    cluster.finish_move(slot, source, target)
    outbox.deliver(("drop", "d"))
    assert target.admin.mget("{N}:c", "{N}:d") == [b"2", None]
    expiry = target.run("PEXPIRETIME", "{N}")
    wait_for(lambda: target.run("PEXPIRETIME", "{N}") > expiry + 200)
    assert outbox.status.generation == before.generation


def test_nodes_that_disagree_on_a_slot_stop_it_until_they_agree(cluster, new_outbox):
    slot = key_slot(b"N")
    owner = cluster.owner(slot)
    other = next(node for node in cluster.nodes if node is not owner)
    owner.run("CLUSTER", "SETSLOT", slot, "NODE", other.run("CLUSTER", "MYID"))
    outbox = new_outbox(cluster.url, namespace="{N}")
    outbox.wait(lambda status: f"slot {slot}" in status.problem and not status.heartbeat_up)
    owner.run("CLUSTER", "SETSLOT", slot, "NODE", owner.run("CLUSTER", "MYID"))
    outbox.serving()


@pytest.mark.slow
def test_keys_that_move_during_a_flush_do_not_escape(cluster, new_outbox):
    outbox = new_outbox(cluster.url, **BOUND)
    outbox.serving()
    slot = key_slot(b"a")
    source = cluster.owner(slot)
    target = next(node for node in cluster.nodes if node is not source)
    keys = [f"N:{{a}}{i}" for i in range(500)]
    source.admin.mset(dict.fromkeys(keys, 1))
    ballast = next(f"{{{i}}}" for i in range(100) if cluster.owner(key_slot(b"%d" % i)) is source)
    for first in range(0, 200_000, 10_000):
        source.admin.mset({f"{ballast}{first + i}": 1 for i in range(10_000)})
    for node in cluster.nodes:
        node.admin.config_resetstat()
    cluster.begin_move(slot, source, target)

    # One pump at a time, until the target has been scanned and the source only in part.
    outbox.order("step", "flush")
    while source.admin.info("commandstats").get("cmdstat_scan", {}).get("calls", 0) < 20:
        outbox.order("step")
    cluster.finish_move(slot, source, target)
    assert target.admin.keys("N:{a}*")
    outbox.serving()
    assert not entries(cluster)


def test_the_wrong_kind_of_url(cluster, server, new_outbox):
    new_outbox(cluster.nodes[0].url).troubled("down", "needs a redis+cluster:// URL")
    new_outbox(f"redis+cluster://127.0.0.1:{server.port}").troubled("down", "cluster support disabled")


@pytest.mark.slow
def test_a_promoted_replica_is_flushed(cleanup, new_outbox):
    authority = Authority()
    cluster = cleanup.enter_context(Cluster(replicas=True, authority=authority))
    outbox = new_outbox(cluster.url, ca=authority.file, cert=authority.member[0], key=authority.member[1], **BOUND)
    before = outbox.serving()
    outbox.deliver(*[("put", i, 1) for i in range(50)])
    cluster.replicas[0].run("CLUSTER", "FAILOVER", "TAKEOVER")
    outbox.serving(after=before)
    assert not entries(cluster)


@pytest.mark.slow
def test_nodes_are_verified_by_the_names_that_they_announce(cleanup, new_outbox):
    authority = Authority()
    cluster = cleanup.enter_context(Cluster(authority=authority, certificate=authority.issue("named", "DNS:localhost")))
    outbox = new_outbox(cluster.url.replace("127.0.0.1", "localhost"), namespace="{N}", ca=authority.file,
                        cert=authority.member[0], key=authority.member[1])
    outbox.troubled("down", "IP address mismatch")
    for node in cluster.nodes:
        node.admin.config_set("cluster-announce-hostname", "localhost")
        node.admin.config_set("cluster-preferred-endpoint-type", "hostname")
    before = outbox.serving()
    cluster.move_slot(key_slot(b"N"))
    assert outbox.deliver(("drop", "k")).generation == before.generation


@pytest.mark.slow
def test_a_hung_shard_stops_every_heartbeat(cluster, new_outbox):
    outbox = new_outbox(cluster.url, staleness=3000)
    before = outbox.serving()
    hung = next(node for node in cluster.nodes if node is not cluster.owner(key_slot(b"N")))
    hung.pause()
    outbox.troubled("down", f"{hung.port}: it did not answer")
    others = [node.admin for node in cluster.nodes if node is not hung]
    wait_for(lambda: not any(other.keys("N:\0hb*") or other.keys("N") for other in others))
    hung.resume()
    outbox.serving(after=before)


@pytest.mark.slow
def test_a_new_primary_that_imports_its_first_slot(cleanup, new_outbox):
    cluster = cleanup.enter_context(Cluster())
    newcomer = cluster.new_node()
    cluster.meet()
    wait_for(lambda: b"state:ok" in newcomer.run("CLUSTER", "INFO"))
    slot = key_slot(b"N:k")
    source = cluster.owner(slot)
    source.admin.set("N:k", 1)
    cluster.begin_move(slot, source, newcomer)
    cluster.move_keys(source, newcomer, "N:k")
    new_outbox(cluster.url, **BOUND).serving()
    assert not entries(cluster)


def test_sentinel_is_followed_while_the_old_primary_still_runs(cleanup, server, new_outbox):
    authority = Authority()
    group = cleanup.enter_context(Sentinels(authority=authority, sentinel_password="pw"))
    server.stop()
    url = group.url.replace("//", f"//127.0.0.1:{server.port},")
    outbox = new_outbox(group.url, ca=authority.file, cert=authority.member[0], key=authority.member[1], staleness=2000)
    outbox.troubled("down", "NOAUTH")
    outbox.configure(url=group.url + "x?sentinel_password=pw")
    outbox.troubled("down", 'no service "mainx"')
    group.sentinels[0].run("ACL", "SETUSER", "asker", "on", ">secret", "+sentinel|get-master-addr-by-name")
    outbox.configure(url=url + "?sentinel_username=asker&sentinel_password=secret")
    before = outbox.serving()
    outbox.deliver(("put", "k", 1))
    wait_for(lambda: group.replica.admin.exists("N:k"))

    group.sentinels[0].run("SENTINEL", "FAILOVER", "main")
    after = outbox.serving(after=before)
    assert not group.replica.admin.exists("N:k") and group.replica.admin.exists("N")
    assert not (group.primary.admin.exists("N") and group.primary.is_primary())

    group.sentinels[0].stop()
    time.sleep(1)
    assert outbox.deliver(("put", "k", 2)).generation == after.generation and group.replica.admin.get("N:k") == b"2"
