"""The chaos checker through the failovers of Redis Cluster and Sentinel."""

import logging

import pytest
import redis
from redis.crc import key_slot

from chaos import Workload
from harness import Cache, wait_for
from harness.cache import LEASE_PREFIX
from topologies import Authority, Cluster, Sentinels, slot_heartbeats

pytestmark = pytest.mark.slow
NAMESPACE = "cachematic:app"
# It would log a traceback for each redirection.
logging.getLogger("redis.cluster").disabled = True


class ClusterCache(Cache):
    def lookup(self, key):
        name = self.redis_key(key).encode()
        heartbeat, stored = self.redis.mget(slot_heartbeats(self.namespace)[key_slot(name)], name)
        return None if heartbeat is None or stored is None or stored.startswith(LEASE_PREFIX) else stored


def cluster_workload(stack):
    return Workload(stack, maintained=True,
                    reader=lambda connection: ClusterCache(connection, stack.redis.client(socket_timeout=1)))


def cut_off(replica, primary):
    """Makes a replica lag from now on: it keeps its data, and cannot log in to get more."""
    replica.admin.config_set("masterauth", "wrong")
    primary.run("CLIENT", "KILL", "TYPE", "replica")
    wait_for(lambda: not replica.in_step(), "the replica to lose its link")


def slots_in_use(cluster):
    primaries = [node for node in cluster.nodes if node.is_primary()]
    return sorted({key_slot(key) for node in primaries for key in node.admin.keys(NAMESPACE + ":[^\0]*")})


@pytest.mark.parametrize("tls", [False, True])
def test_a_cluster_is_resharded_and_loses_a_primary(new_stack, tls):
    authority = Authority() if tls else None
    cluster = Cluster(replicas=True, node_timeout_ms=4000, authority=authority)
    stack = new_stack({"cachematic.max_staleness": "2s", **(authority.settings() if tls else {})}, redis=cluster)
    with cluster_workload(stack) as work:
        work.wait_for_hits()
        for _ in range(3):
            for slot in [key_slot(NAMESPACE.encode()), *slots_in_use(cluster)]:
                cluster.move_slot(slot)
            work.wait_for_hits()

        victim = cluster.owner(key_slot(NAMESPACE.encode()))
        heir = cluster.replicas[cluster.shards.index(victim)]
        cut_off(heir, victim)
        work.outlast_the_bound()
        assert heir.admin.keys(NAMESPACE + ":[^\0]*"), "the replica has no entry that could be stale"
        with work.history.older_data():
            victim.stop()
            wait_for(heir.is_primary, "the replica's promotion", 120)
        work.wait_for_hits(500)
    work.check().require_clean()


def test_a_cut_off_shard_gives_no_stale_hit(new_stack):
    cluster = Cluster()
    for node in cluster.nodes:
        node.run("ACL", "SETUSER", "invalidator", "on", ">secret", "~*", "&*", "+@all")
    stack = new_stack({"cachematic.max_staleness": "2s",
                       "cachematic.redis_url": cluster.url.replace("//", "//invalidator:secret@")}, redis=cluster)
    with cluster_workload(stack) as work:
        work.wait_for_hits()
        shard = next(node for node in cluster.nodes if node is not cluster.owner(key_slot(NAMESPACE.encode())))
        shard.run("ACL", "SETUSER", "invalidator", "off")
        shard.run("CLIENT", "KILL", "USER", "invalidator")
        assert str(shard.port) in stack.wait_for_state("redis down")["detail"]
        work.outlast_the_bound()
        shard.run("ACL", "SETUSER", "invalidator", "on")
        work.wait_for_hits()
    work.check().require_clean()


@pytest.mark.parametrize("old_primary", ["dies", "lives"])
def test_sentinel_promotes_a_lagging_replica(new_stack, old_primary):
    group = Sentinels(3, down_after_ms=3000)
    stack = new_stack({"cachematic.max_staleness": "1s"}, redis=group)
    with Workload(stack, maintained=True) as work:
        work.wait_for_hits()
        cut_off(group.replica, group.primary)
        work.outlast_the_bound()
        assert group.replica.admin.keys(NAMESPACE + ":[^\0]*"), "the replica has no entry that could be stale"
        with work.history.older_data():
            if old_primary == "dies":
                group.primary.stop()
            else:
                wait_for(lambda: group.sentinels[0].run("SENTINEL", "FAILOVER", "main"), ignore=(redis.ResponseError,))
            # Sentinel closes the clients' connections to a server that it promotes.
            wait_for(lambda: group.replica.is_primary() and group.replica.admin.exists(NAMESPACE), "a heartbeat", 120,
                     ignore=(redis.ConnectionError,))
        work.wait_for_hits(500)
    work.check().require_clean()
