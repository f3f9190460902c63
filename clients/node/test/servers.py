"""The servers of the Node client's tests. Each line of input is a JSON array [command, arguments...], and is answered
by a line of JSON. All servers stop when the input closes."""

import contextlib
import json
import sys
import traceback

from harness import Redis, Stack, start_pgbouncer
from topologies import Authority, Cluster, Sentinels, Server


class Servers:
    def __init__(self, stack):
        self.stack = stack
        self.authority = Authority()
        self.extra = contextlib.ExitStack()
        self.primary = None

    def describe(self):
        postgres, (cert, key) = self.stack.postgres, self.authority.member
        return {"postgres": {"host": postgres.host, "port": postgres.port, "user": postgres.user, "database": "app"},
                "dsn": self.stack.dsn(), "redis": self.stack.redis.url, "namespace": self.stack.namespace,
                "files": {"ca": self.authority.file, "cert": cert, "key": key, "other": Authority().file}}

    def redis(self, verb):
        getattr(self.stack.redis, verb)()

    def settings(self, settings):
        self.stack.postgres.reload(settings)

    def pgbouncer(self):
        postgres = self.stack.postgres
        port = start_pgbouncer(postgres, 8)
        return {"host": "127.0.0.1", "port": port, "user": postgres.user, "database": "app"}

    def secured(self, tls):
        """Options for a server. Its certificate is not for localhost, so that name can stand for a wrong one."""
        if not tls:
            return {}
        return {"authority": self.authority, "certificate": self.authority.issue("numeric", "IP:127.0.0.1")}

    def single(self, tls):
        server = self.extra.enter_context(Server(password="p@ss", **self.secured(tls)))
        return f"{server.scheme}://:p%40ss@{server.host}:{server.port}/3"

    def unix(self):
        return self.extra.enter_context(Redis(socket=True)).url + "?db=2"

    def cluster(self, tls, replicas=False):
        cluster = self.extra.enter_context(Cluster(replicas=replicas, node_timeout_ms=2000, **self.secured(tls)))
        for node in cluster.nodes:
            node.admin.config_set("cluster-require-full-coverage", "no")
        self.primary = cluster.shards[0]
        return cluster.url

    def sentinel(self, tls):
        group = self.extra.enter_context(Sentinels(down_after_ms=2000, sentinel_password="watch", **self.secured(tls)))
        self.primary = group.primary
        return group.url + "/1?sentinel_password=watch"

    def stop_primary(self):
        self.primary.stop()

    def close_extra(self):
        self.extra.close()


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
