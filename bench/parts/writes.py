"""What writes pay.

Four pgbench clients run its TPC-B script at scale 5, while a fifth of the accounts have a point entry: 100,000 entries,
made whole again before each round. Cachematic's time includes a final `sync()`. The other sides are servers without
the library, with the same replica identity. The invalidator and Redis share the cores with the writers, so with `fsync`
off, when nothing waits for the disk, all of their work counts against throughput.
"""

import contextlib
import time

from harness import Database

from .. import Report, at_least, cpu_seconds, interleave, ratios
from ..servers import (IDENTITIES, expect_entries, fill, invalidator_pid, load_pgbench, pgbench, set_identity,
                       with_cachematic, without_cachematic)

SCALE = 5
CLIENTS = 4
READ = "abalance FROM pgbench_accounts WHERE aid = i"


def write(database: Database, transactions: int) -> float:
    """Returns the seconds taken."""
    return transactions / pgbench(database, f"--client={CLIENTS}", f"--transactions={transactions // CLIENTS}")


def compare(report: Report, ours: Database, logical: Database, replica: Database, cached: range, case: str) -> None:
    transactions = CLIENTS * report.size(600)
    connection, pid = ours.connect(), invalidator_pid(ours)
    invalidator_costs = []

    def watched() -> float:
        cpu = cpu_seconds(pid)
        seconds = write(ours, transactions)
        start = time.perf_counter()
        connection.execute("SELECT cachematic.sync('1min')")
        seconds += time.perf_counter() - start
        invalidator_costs.append((cpu_seconds(pid) - cpu) / transactions * 1e6)
        fill(ours, READ, [aid for aid in written(ours) if aid in cached])
        expect_entries(ours, len(cached))
        return seconds

    def unwatched(database: Database) -> float:
        seconds = write(database, transactions)
        written(database)
        return seconds

    times = interleave({ours: watched, logical: lambda: unwatched(logical), replica: lambda: unwatched(replica)},
                       report.rounds)
    report.figure(f"{case}: throughput", [transactions / seconds for seconds in times[ours]], "a second")
    report.figure(f"{case}: over `wal_level = logical`", ratios(times[logical], times[ours]), "×", at_least(0.9))
    report.figure(f"{case}: over `wal_level = replica`", ratios(times[replica], times[ours]), "×")
    report.figure(f"{case}: invalidator's CPU", invalidator_costs[1:], "µs a transaction")


def written(database: Database) -> set[int]:
    """The accounts written since the last call."""
    return {aid for aid, in database.sql("DELETE FROM pgbench_history RETURNING aid")}


def run(report: Report) -> None:
    cached = range(SCALE, SCALE * report.size(100_000) + 1, SCALE)
    with contextlib.ExitStack() as servers:
        ours = servers.enter_context(with_cachematic())
        logical = servers.enter_context(without_cachematic())
        replica = servers.enter_context(without_cachematic({"wal_level": "replica"}))
        sides = (ours, logical, replica)
        for side in sides:
            load_pgbench(side, SCALE)
        for identity in IDENTITIES:
            for side in sides:
                set_identity(side, identity)
            fill(ours, READ, cached)
            for fsync in ("off", "on"):
                for side in sides:
                    side.postgres.reload({"fsync": fsync})
                compare(report, ours, logical, replica, cached, f"{identity} identity, fsync {fsync}")
