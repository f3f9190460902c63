"""What one invalidator can do, with one Redis and with a cluster.

20,000 point entries are admitted from eight sessions, and then dropped by updates of 100 rows each. Rates are by the
invalidator's CPU time, so they are what it would reach with a core to itself. The cluster has three primaries and no
replicas, and all use TCP on loopback. The idle figures are for the default `max_staleness`. A flush is timed from
`flush()` until `sync()` returns, with 200,000 keys of other users in Redis. WAL is counted for updates of one integer
in rows of about 200 bytes, without full-page images.
"""

import time
from typing import Sequence, cast

from harness import Redis, Stack
from topologies import Cluster, Server

from .. import Report, measure
from ..servers import IDENTITIES, SETTINGS, expect_entries, fill, flush, invalidator_pid, set_identity

UPDATES = """
    DO $$ BEGIN FOR i IN 0 .. {rows} / 100 LOOP
      UPDATE items SET v = v + 1 WHERE id BETWEEN i * 100 AND i * 100 + 99;
      COMMIT;
    END LOOP; END $$"""
IDLE_SECONDS = 6


def rates(report: Report, stack: Stack, rows: int, case: str) -> None:
    def update() -> None:
        stack.sql(UPDATES.format(rows=rows))
        stack.sync()

    pids = [invalidator_pid(stack)]
    admitted, dropped = [], []
    for _ in range(min(report.rounds, 3)):
        admitted.append(1 / measure(lambda: fill(stack, "v FROM items WHERE id = i", range(rows)), pids, rows).cpu)
        expect_entries(stack, rows)
        dropped.append(1 / measure(update, pids, rows).cpu)
        expect_entries(stack, 0)
    report.figure(f"{case}: scopes admitted", admitted, "a second")
    report.figure(f"{case}: changes that each drop an entry", dropped, "a second")


def upkeep(report: Report, stack: Stack, servers: Sequence[Server], case: str) -> None:
    def redis_seconds() -> float:
        readings = [server.admin.info("cpu") for server in servers]
        return float(sum(reading["used_cpu_user"] + reading["used_cpu_sys"] for reading in readings))

    before = redis_seconds()
    idle = measure(lambda: time.sleep(IDLE_SECONDS), [invalidator_pid(stack)])
    report.figure(f"{case}: idle invalidator", 100 * idle.cpu / idle.wall, "% of a core")
    report.figure(f"{case}: idle Redis, all primaries", 100 * (redis_seconds() - before) / idle.wall, "% of a core")
    for server in servers:
        server.run("DEBUG", "POPULATE", report.size(200_000) // len(servers))
    report.figure(f"{case}: a flush", [1000 * measure(lambda: flush(stack)).wall for _ in range(3)], "ms")


def wal(report: Report, stack: Stack, rows: int) -> None:
    for identity in IDENTITIES:
        set_identity(stack, identity)
        start = stack.value("SELECT pg_current_wal_insert_lsn()")
        stack.sql(UPDATES.format(rows=rows))
        written = stack.value("SELECT pg_current_wal_insert_lsn() - %s::pg_lsn", [start])
        report.figure(f"WAL for an update, {identity} identity", float(written) / rows, "bytes")


def run(report: Report) -> None:
    rows = report.size(20_000)
    config = "enable-debug-command local\n"
    for case in ("one Redis", "cluster"):
        redis: Cluster | Server = Cluster(config=config) if case == "cluster" else Server(config=config)
        with Stack({**SETTINGS, "full_page_writes": "off"}, redis=cast(Redis, redis)) as stack:
            stack.sql("CREATE TABLE items (id int PRIMARY KEY, v int, note text) WITH (fillfactor = 50); INSERT INTO "
                      f"items SELECT g, 0, repeat('x', 170) FROM generate_series(0, {rows - 1}) g; ANALYZE")
            rates(report, stack, rows, case)
            upkeep(report, stack, redis.nodes if isinstance(redis, Cluster) else [redis], case)
            if case == "one Redis":
                wal(report, stack, rows)
