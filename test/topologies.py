"""Redis as production runs it: a cluster, a primary under Sentinels, and certificates for TLS."""

import contextlib
import functools
import subprocess
from typing import Any, Optional

import redis
from redis.crc import key_slot

from harness import ROOT, Redis, free_port, scratch_dir, wait_for
from harness.scratch import give_to_server

SLOTS = 16384


class Authority:
    """A certificate authority that lives in a scratch folder."""

    def __init__(self) -> None:
        self.directory = scratch_dir("ca")
        self.file = self.issue("ca", signed=False)[0]

    def issue(self, name: str, valid_for: str = "IP:127.0.0.1,DNS:localhost", signed: bool = True) -> tuple[str, str]:
        """The files of a new certificate and of its key."""
        certificate, key = self.directory / f"{name}.crt", self.directory / f"{name}.key"
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc",
                   "-subj", f"/CN={name}", "-out", str(certificate), "-keyout", str(key)]
        if signed:
            command += ["-CA", self.file, "-CAkey", str(self.directory / "ca.key"),
                        "-addext", f"subjectAltName={valid_for}", "-addext", "basicConstraints=CA:false"]
        subprocess.run(command, check=True, capture_output=True)
        give_to_server(key)
        return str(certificate), str(key)

    @functools.cached_property
    def member(self) -> tuple[str, str]:
        """A certificate for any server or client on loopback."""
        return self.issue("member")

    def settings(self) -> dict[str, str]:
        """For postgresql.conf."""
        return {"cachematic.redis_ca_file": self.file, "cachematic.redis_cert_file": self.member[0],
                "cachematic.redis_key_file": self.member[1]}


class Server(Redis):
    """With an authority it speaks only TLS, and asks each client for a certificate."""

    def __init__(self, *arguments: object, authority: Optional[Authority] = None,
                 certificate: Optional[tuple[str, str]] = None, **options: Any) -> None:
        port = free_port()
        self.tls: dict[str, Any] = {}
        if authority:
            own = certificate or authority.member
            arguments += ("--port", 0, "--tls-port", port, "--tls-cert-file", own[0], "--tls-key-file", own[1],
                          "--tls-ca-cert-file", authority.file, "--tls-replication", "yes", "--tls-cluster", "yes")
            self.tls = {"ssl": True, "ssl_cert_reqs": "none", "ssl_certfile": authority.member[0],
                        "ssl_keyfile": authority.member[1]}
        super().__init__(*arguments, port=port, **options)
        self.scheme = "rediss" if authority else "redis"
        self.admin = self.client()

    @property
    def url(self) -> str:
        return self.scheme + super().url.removeprefix("redis")

    def client(self, **options: Any) -> "redis.Redis[bytes]":
        return super().client(**(self.tls | options))

    def run(self, *words: object) -> Any:
        return self.admin.execute_command(*words)

    def in_step(self) -> bool:
        """Whether it is a replica that has caught up once."""
        return self.admin.info("replication").get("master_link_status") == "up"

    def epoch(self) -> int:
        return int(self.run("CLUSTER", "INFO").partition(b"cluster_current_epoch:")[2].split()[0])

    def is_primary(self) -> bool:
        return bool(self.running and self.admin.info("replication")["role"] == "master")


class Group(contextlib.ExitStack):
    """Servers that start together, and that can stand in a Stack for one Redis."""

    def start(self) -> "Group":
        return self

    def add(self, server: Server) -> Server:
        self.enter_context(server)
        return server


class Cluster(Group):
    """Three shards, with a replica each if asked."""

    def __init__(self, *, replicas: bool = False, node_timeout_ms: int = 60_000, **options: Any) -> None:
        super().__init__()
        self._arguments = ("--cluster-enabled", "yes", "--cluster-node-timeout", node_timeout_ms,
                           "--cluster-replica-validity-factor", 0, "--cluster-allow-replica-migration", "no")
        self._options = options
        self.nodes: list[Server] = []
        self.shards = [self.new_node() for _ in range(3)]
        for index, node in enumerate(self.shards):
            node.run("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            node.run("CLUSTER", "ADDSLOTSRANGE", index * SLOTS // 3, (index + 1) * SLOTS // 3 - 1)
        self.replicas = [self.new_node() for _ in self.shards if replicas]
        self.meet()
        for replica, primary in zip(self.replicas, self.shards):
            replica.run("CLUSTER", "REPLICATE", primary.run("CLUSTER", "MYID"))
        wait_for(lambda: all(replica.in_step() for replica in self.replicas), "the replicas")
        self._wait_until_all_see(b"slave", len(self.replicas))
        wait_for(lambda: all(b"state:ok" in node.run("CLUSTER", "INFO") for node in self.nodes), "the cluster")

    @property
    def url(self) -> str:
        return f"{self.nodes[0].scheme}+cluster://" + ",".join(f"{node.host}:{node.port}" for node in self.shards)

    def new_node(self) -> Server:
        self.nodes.append(self.add(Server(*self._arguments, **self._options)))
        return self.nodes[-1]

    def meet(self) -> None:
        for index, node in enumerate(self.nodes):
            for other in self.nodes[:index]:
                node.run("CLUSTER", "MEET", other.host, other.port)
        self._wait_until_all_see(b" handshake ", 0)
        self._wait_until_all_see(b" connected", len(self.nodes))

    def _wait_until_all_see(self, text: bytes, times: int) -> None:
        wait_for(lambda: all(node.run("CLUSTER", "NODES").count(text) == times for node in self.nodes), "gossip")

    def client(self, **options: Any) -> Any:
        seeds = [redis.cluster.ClusterNode(node.host, node.port) for node in self.nodes if node.running]
        settings: dict[str, Any] = {"socket_timeout": 30, **self.nodes[0].tls, **options}
        return redis.RedisCluster(startup_nodes=seeds, **settings)

    def owner(self, slot: int) -> Server:
        ranges = next(node for node in self.nodes if node.running).run("CLUSTER", "SLOTS")
        port = next(primary[1] for first, last, primary, *_ in ranges if first <= slot <= last)
        return next(node for node in self.nodes if node.port == port)

    def begin_move(self, slot: int, source: Server, target: Server) -> None:
        target.run("CLUSTER", "SETSLOT", slot, "IMPORTING", source.run("CLUSTER", "MYID"))
        source.run("CLUSTER", "SETSLOT", slot, "MIGRATING", target.run("CLUSTER", "MYID"))

    def move_keys(self, source: Server, target: Server, *keys: object) -> None:
        source.run("MIGRATE", target.host, target.port, "", 0, 30_000, "REPLACE", "KEYS", *keys)

    def finish_move(self, slot: int, source: Server, target: Server) -> None:
        while keys := source.run("CLUSTER", "GETKEYSINSLOT", slot, 100):
            self.move_keys(source, target, *keys)
        others = [node for node in self.nodes if node not in (source, target) and node.is_primary()]
        # Unless the target's new epoch is above all others, the source's gossip can take the slot back for good.
        wait_for(lambda: len({node.epoch() for node in (source, target, *others)}) == 1, "one epoch")
        for node in (target, source, *others):
            node.run("CLUSTER", "SETSLOT", slot, "NODE", target.run("CLUSTER", "MYID"))

    def move_slot(self, slot: int) -> None:
        """Gives a slot to the next primary."""
        source = self.owner(slot)
        primaries = [node for node in self.nodes if node.is_primary()]
        target = primaries[primaries.index(source) - 1]
        self.begin_move(slot, source, target)
        self.finish_move(slot, source, target)


@functools.cache
def slot_heartbeats(namespace: str) -> dict[int, bytes]:
    """The heartbeat of each slot, by the rule in docs/redis.md, for a namespace without a hash tag."""
    names: dict[int, bytes] = {}
    tag = 0
    while len(names) < SLOTS:
        name = b"%s:\0hb:{%d}" % (namespace.encode(), tag)
        names.setdefault(key_slot(name), name)
        tag += 1
    return names


class Sentinels(Group):
    """The service `main`: a primary, a replica, and Sentinels that watch them."""

    def __init__(self, count: int = 1, *, down_after_ms: int = 60_000, sentinel_password: Optional[str] = None,
                 **options: Any) -> None:
        super().__init__()
        self.primary = self.add(Server(**options))
        self.replica = self.add(Server("--replicaof", self.primary.host, self.primary.port, **options))
        wait_for(self.replica.in_step, "the replica")
        config = (f"sentinel monitor main {self.primary.host} {self.primary.port} {count // 2 + 1}\n"
                  f"sentinel down-after-milliseconds main {down_after_ms}\nsentinel failover-timeout main 5000\n")
        self.sentinels = [self.add(Server(config=config, sentinel=True, password=sentinel_password, **options))
                          for _ in range(count)]

        def informed(sentinel: Server) -> bool:
            replicas = sentinel.run("SENTINEL SLAVES", "main")
            return bool(replicas and replicas[0]["master-link-status"] == "ok"
                        and len(sentinel.run("SENTINEL SENTINELS", "main")) == count - 1)

        wait_for(lambda: all(map(informed, self.sentinels)), "the Sentinels to find the others")

    @property
    def url(self) -> str:
        hosts = ",".join(f"{sentinel.host}:{sentinel.port}" for sentinel in self.sentinels)
        return f"{self.primary.scheme}+sentinel://{hosts}/main"

    def client(self, **options: Any) -> Any:
        settings = {"socket_timeout": 30} | self.primary.tls | options
        watcher = redis.Sentinel([(s.host, s.port) for s in self.sentinels], sentinel_kwargs=settings, **settings)
        return watcher.master_for("main")


def documented_acl(namespace: str, *, cluster: bool = False) -> list[str]:
    """The ACL SETUSER command of docs/redis.md, for user `cachematic` with password `secret`."""
    page = (ROOT / "docs/redis.md").read_text()
    command = page[page.index("ACL SETUSER"):].partition("```")[0]
    return command.replace("cachematic:app", namespace).split() + (["+cluster|nodes", "+asking"] if cluster else [])
