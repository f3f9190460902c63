"""Ten times the usual size.

Each case makes entries and then drops them by a write, at a usual size and at ten times that. The cost is the CPU time
of the invalidator and the backends, divided by the size. A figure near 1 means that cost grows only as the work does.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Callable

from harness import Database
from harness.postgres import rows

from .. import Report, at_most, interleave, measure, ratios
from ..servers import expect_entries, in_scopes, invalidator_pid, with_cachematic

POINT = "v FROM items WHERE id = i"
PARTITIONS = (30, 300)
# The statements that make the entries, one for each connection, and the write that drops them all.
Work = tuple[list[str], str]


def update(condition: str) -> str:
    return f"UPDATE items SET v = v + 1 WHERE {condition}"


def entries(size: int) -> Work:
    return [in_scopes(POINT, range(size))], update(f"id < {size}")


def entries_on_one_row(size: int) -> Work:
    return [in_scopes("v FROM items WHERE id = 0", range(size))], update("id = 0")


def rows_in_a_transaction(size: int) -> Work:
    return [in_scopes(POINT, range(100))], update(f"id < {size}")


def values_in_a_list(size: int) -> Work:
    values = ",".join(map(str, range(size)))
    return [in_scopes(f"sum(v) FROM items WHERE id = ANY ('{{{values}}}')", range(10))], update("id = 0")


def connections(size: int) -> Work:
    return [in_scopes(POINT, range(100 * n, 100 * n + 100)) for n in range(size)], update(f"id < {100 * size}")


def query_shapes(size: int) -> Work:
    """Each shape reads another set of columns."""
    def columns(shape: int) -> str:
        return "".join(f", c{bit}" for bit in range(10) if shape >> bit & 1)

    reads = (in_scopes(f"v{columns(n)} FROM items WHERE id = i", range(10 * n, 10 * n + 10)) for n in range(size))
    return [";".join(reads)], update(f"id < {10 * size}")


def partitions(size: int) -> Work:
    return [in_scopes(f"sum(v) FROM parted_{size} WHERE v >= -i", range(10))], f"UPDATE parted_{size} SET v = v + 1"


CASES: dict[Callable[[int], Work], int] = {
    entries: 2000, entries_on_one_row: 2000, rows_in_a_transaction: 10_000, values_in_a_list: 1000, connections: 10,
    query_shapes: 100, partitions: PARTITIONS[0]}


def cost(database: Database, work: Work, size: int) -> float:
    """Microseconds for each unit of size."""
    reads, write = work
    readers = [database.connect() for _ in reads]
    pids = [invalidator_pid(database), *(reader.info.backend_pid for reader in readers)]

    def cycle() -> None:
        with ThreadPoolExecutor(len(readers)) as pool:
            list(pool.map(rows, readers, reads))
        readers[0].execute(write)
        readers[0].execute("SELECT cachematic.sync('1min')")

    microseconds = 1e6 * measure(cycle, pids, size).cpu
    database.disconnect()
    expect_entries(database, 0)
    return microseconds


def run(report: Report) -> None:
    with with_cachematic({"max_locks_per_transaction": 256}) as stack:
        stack.sql(f"CREATE TABLE items (id int PRIMARY KEY, v int, {', '.join(f'c{bit} int' for bit in range(10))}) "
                  "WITH (fillfactor = 45); INSERT INTO items SELECT generate_series(0, 100000), 0; ANALYZE")
        for count in PARTITIONS:
            stack.sql(f"CREATE TABLE parted_{count} (id int PRIMARY KEY, v int) PARTITION BY LIST (id);" + "".join(
                f"CREATE TABLE parted_{count}_{n} PARTITION OF parted_{count} FOR VALUES IN ({n});"
                for n in range(count)) + f"INSERT INTO parted_{count} SELECT generate_series(0, {count - 1}), 0")
        stack.sync()
        for case, usual in CASES.items():
            name = case.__name__.replace("_", " ")
            costs = interleave({size: partial(cost, stack, case(size), size) for size in (usual, 10 * usual)},
                               min(report.rounds, 5))
            report.figure(f"{name}: {10 * usual:,} over {usual:,}", ratios(costs[10 * usual], costs[usual]), "×",
                          at_most(1.5))
