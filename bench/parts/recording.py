"""Recording a large query.

Each query runs on a table of 300,000 rows, in a scope and outside one, on the same connection. The figure is the ratio
of CPU time, the backend's and the invalidator's together. Parallel plans are off on both sides. Recording stops
once a scan has returned too many rows to track, so it weighs more on a smaller query, as the second table shows.
"""

import itertools

from harness import Database
from harness.postgres import Connection, rows

from .. import Report, at_most, interleave, measure, percentile, ratios
from ..servers import IDENTITIES, invalidator_pid, set_identity, with_cachematic

SCHEMA = """
    CREATE TABLE customers AS SELECT g AS id, g % 100 AS region FROM generate_series(1, {rows} / 6) g;
    CREATE TABLE orders AS SELECT g AS id, 1 + g % ({rows} / 6) AS customer, hashint4(g) % 1000 AS total,
      md5(g::text) AS note FROM generate_series(1, {rows}) g;
    ALTER TABLE customers ADD PRIMARY KEY (id);
    ALTER TABLE orders ADD PRIMARY KEY (id);
    CREATE INDEX ON orders (customer)"""
JOIN = "SELECT sum(total) FROM orders o JOIN customers c ON c.id = o.customer WHERE c.region < {}"
JOIN_METHODS = ("hashjoin", "mergejoin", "nestloop")
# name: the query, and the one join method that it may use
QUERIES = {
    "scan": ("SELECT sum(total) FROM orders", None),
    "scan that keeps a third": ("SELECT sum(total) FROM orders WHERE total > 333", None),
    "top 10 by a sort": ("SELECT id FROM orders ORDER BY total, id LIMIT 10", None),
    "hash join on 1 % of the keys": (JOIN.format(1), "hashjoin"),
    "hash join on half the keys": (JOIN.format(50), "hashjoin"),
    "merge join": (JOIN.format(50), "mergejoin"),
    "nested loop": (JOIN.format(20), "nestloop"),
}
_keys = itertools.count()


def in_a_scope(connection: Connection, query: str) -> None:
    if not rows(connection, f"SELECT cachematic.begin_scope('{next(_keys)}'); {query}; "
                            "SELECT cachematic.end_scope()")[0][0]:
        raise RuntimeError(rows(connection, "SELECT cachematic.last_refusal()"))


def overheads(report: Report, stack: Database, size: int, identity: str) -> dict[str, list[float]]:
    stack.reset()
    stack.sql(SCHEMA.format(rows=size))
    stack.sql("VACUUM ANALYZE")
    set_identity(stack, identity)
    stack.sync()
    connection = stack.connect()
    pids = [connection.info.backend_pid, invalidator_pid(stack)]
    results = {}
    for name, (query, method) in QUERIES.items():
        connection.execute("".join(f"SET enable_{other} = {other == method};" for other in JOIN_METHODS))
        times = interleave({"inside": lambda: measure(lambda: in_a_scope(connection, query), pids).cpu,
                            "outside": lambda: measure(lambda: rows(connection, query), pids).cpu}, report.rounds)
        results[name] = ratios(times["inside"], times["outside"])
    return results


def run(report: Report) -> None:
    with with_cachematic({"max_parallel_workers_per_gather": 0, "work_mem": "64MB"}) as stack:
        for identity in IDENTITIES:
            for name, samples in overheads(report, stack, report.size(300_000), identity).items():
                report.figure(f"{name}, {identity} identity", samples, "×", at_most(1.15))
        small = [overheads(report, stack, 15_000, identity) for identity in IDENTITIES]
        report.table("The same on 15,000 rows", ["query", *(f"{identity} identity, ×" for identity in IDENTITIES)],
                     [[name, *(percentile(results[name], 50) for results in small)] for name in QUERIES])
