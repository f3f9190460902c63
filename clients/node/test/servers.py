"""The servers of the Node client's tests. Each line of input is a JSON array [command, arguments...], and is answered
by a line of JSON. All servers stop when the input closes."""

import json
import subprocess
import sys
import traceback

from harness import Redis, Stack, free_port, scratch_dir, start_pgbouncer, wait_for


def certificates():
    """A CA, a certificate for 127.0.0.1 that it signed, and a CA that signed nothing."""
    folder = scratch_dir("tls")

    def make(name, *arguments):
        subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1",
                        "-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt", *arguments],
                       cwd=folder, check=True, capture_output=True)
        (folder / f"{name}.key").chmod(0o644)

    make("ca")
    make("other")
    make("node", "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1",
         "-addext", "basicConstraints=CA:FALSE")
    return {"ca": f"{folder}/ca.crt", "other": f"{folder}/other.crt", "cert": f"{folder}/node.crt",
            "key": f"{folder}/node.key"}


class Servers:
    def __init__(self, stack):
        self.stack = stack
        self.files = certificates()
        self.extra = []

    def describe(self):
        postgres = self.stack.postgres
        return {"postgres": {"host": postgres.host, "port": postgres.port, "user": postgres.user, "database": "app"},
                "dsn": self.stack.dsn(), "redis": self.stack.redis.url, "namespace": self.stack.namespace,
                "files": self.files}

    def redis(self, verb):
        getattr(self.stack.redis, verb)()

    def settings(self, settings):
        self.stack.postgres.reload(settings)

    def pgbouncer(self):
        postgres = self.stack.postgres
        port = start_pgbouncer(postgres, 8)
        return {"host": "127.0.0.1", "port": port, "user": postgres.user, "database": "app"}

    def node(self, tls, *arguments, **options):
        """A server, and a client for it."""
        port, files = free_port(), self.files
        if tls:
            arguments += ("--port", 0, "--tls-port", port, "--tls-cert-file", files["cert"], "--tls-key-file",
                          files["key"], "--tls-ca-cert-file", files["ca"], "--tls-cluster", "yes",
                          "--tls-replication", "yes")
        server = Redis(*arguments, port=port, **options).start()
        secure = {"ssl": True, "ssl_ca_certs": files["ca"], "ssl_certfile": files["cert"], "ssl_keyfile": files["key"]}
        server.admin = server.client(**(secure if tls else {}))
        self.extra.append(server)
        return server

    def single(self, tls):
        return f"redis{'s' * tls}://:p%40ss@127.0.0.1:{self.node(tls, password='p@ss').port}/3"

    def unix(self):
        return self.node(False, socket=True).url + "?db=2"

    def cluster(self, tls, replicas=False):
        options = ("--cluster-enabled", "yes", "--cluster-node-timeout", 2000, "--cluster-require-full-coverage", "no",
                   "--cluster-replica-validity-factor", 0)
        nodes = [self.node(tls, *options) for _ in range(6 if replicas else 3)]
        for number, node in enumerate(nodes[:3]):
            node.admin.execute_command("CLUSTER", "ADDSLOTSRANGE", number * 16384 // 3, (number + 1) * 16384 // 3 - 1)
            node.admin.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(nodes):
            for other in nodes[:number]:
                node.admin.execute_command("CLUSTER", "MEET", other.host, other.port)

        def formed(node):
            info = node.admin.execute_command("CLUSTER", "INFO")
            return b"cluster_state:ok" in info and b"cluster_slots_ok:16384" in info

        wait_for(lambda: all(map(formed, nodes)), "the cluster")
        for primary, replica in zip(nodes, nodes[3:]):
            replica.admin.execute_command("CLUSTER", "REPLICATE", primary.admin.execute_command("CLUSTER", "MYID"))
            wait_for(lambda: replica.admin.info()["master_link_status"] == "up", "a replica")
        wait_for(lambda: all(node.admin.execute_command("CLUSTER", "NODES").count(b"slave") == len(nodes) - 3
                             for node in nodes), "all nodes to know the replicas")
        return f"redis{'s' * tls}+cluster://" + ",".join(f"{node.host}:{node.port}" for node in nodes[:3])

    def sentinel(self, tls, replicas=False):
        primary = self.node(tls)
        if replicas:
            replica = self.node(tls, "--replicaof", primary.host, primary.port)
            wait_for(lambda: replica.admin.info()["master_link_status"] == "up", "the replica")
        sentinel = self.node(tls, sentinel=True, password="watch", config=f"""
sentinel monitor shop {primary.host} {primary.port} 1
sentinel down-after-milliseconds shop 2000
sentinel failover-timeout shop 5000
""")
        wait_for(lambda: len(sentinel.admin.sentinel_slaves("shop")) == replicas, "the Sentinel")
        return f"redis{'s' * tls}+sentinel://{sentinel.host}:{sentinel.port}/shop/1?sentinel_password=watch"

    def kill_first(self):
        """Kills the first of the extra servers, which is a primary."""
        self.extra[0].stop()

    def close_extra(self):
        while self.extra:
            self.extra.pop().close()


def main():
    with Stack() as stack:
        servers = Servers(stack)
        for line in sys.stdin:
            command, *arguments = json.loads(line)
            try:
                answer = {"result": getattr(servers, command)(*arguments)}
            except Exception:
                answer = {"error": traceback.format_exc()}
            print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
