"""The cost of a change against the number of entries.

The invalidator's CPU time for each changed row, decoding included. Transactions of 10 rows insert them, update the
column that the entries test, and delete them, in turn. The values fall at random between the entries' and match none,
so the entries stay. Each size has a database of its own, and `max_memory` is raised to hold the largest. The linear
scan is a predicate that no index serves. A Bloom entry is a hash join on 2,000 keys; a false positive there drops the
entry, and another takes its place before the next round. Unless stated, the replica identity is the default.
"""

import itertools
from functools import partial
from typing import NamedTuple

from harness import Database

from .. import Report, at_most, interleave, measure, percentile, ratios
from ..servers import expect_entries, fill, flush, invalidator_pid, set_identity, with_cachematic


class Kind(NamedTuple):
    """Entry `i` reads the rows of `items` that `where` selects. A change stores `value`, made from a number `n`."""

    type: str
    where: str
    value: str
    sizes: tuple[int, ...] = (1000, 10_000, 100_000)
    changes: int = 4800
    identity: str = "default"

    @property
    def read(self) -> str:
        return f"count(*) FROM items WHERE {self.where}"


MILLION = (1000, 10_000, 100_000, 1_000_000)
KINDS = {
    "equality": Kind("int", "v = 2 * i", "2 * n + 1", MILLION),
    "range": Kind("int", "v BETWEEN 4 * i AND 4 * i + 2", "4 * n + 3", MILLION),
    "list": Kind("int", "v = ANY (ARRAY[4 * i, 4 * i + 1, 4 * i + 2])", "4 * n + 3"),
    "OR": Kind("int", "v = 2 * i OR w = i", "2 * n + 1"),
    "prefix": Kind("text", "v LIKE '/' || i || '/%'", "'/' || n || '.html'"),
    "LIKE '%x%'": Kind("text", "v LIKE '%' || left(md5(i::text), 10) || '%'", "'a note on ' || md5((-1 - n)::text)"),
    "lower()": Kind("text", "lower(v) = 'user' || i || '@example.com'", "'User' || n || '@example.org'"),
    "array @>": Kind("int[]", "v @> ARRAY[2 * i]", "ARRAY[2 * n + 1, 2 * n + 3]"),
    "jsonb @>": Kind("jsonb", "v @> jsonb_set('{}', '{tag}', (2 * i)::text::jsonb)",
                     "jsonb_build_object('tag', 2 * n + 1, 'kind', 'post')"),
    "Bloom": Kind("int", "v IN (SELECT 2 * g FROM generate_series(2000 * i, 2000 * i + 1999) g)",
                  "2 * (random() * 1e8)::int + 1", (10, 100, 1000), 1800),
    "linear scan": Kind("int", "v # (2 * i) = 0", "2 * n + 1", (10, 100, 1000, 10_000), 300),
}
KINDS.update({f"{name}, full identity": KINDS[name]._replace(sizes=(MILLION[0], MILLION[-1]), identity="full")
              for name in ("equality", "range")})
TARGETS = {"equality": at_most(1.5), "range": at_most(2)}
CHANGES = """
    DO $$ DECLARE ids int[]; BEGIN FOR i IN 1 .. {turns} LOOP
      WITH added AS (
        INSERT INTO items (v) SELECT {value} FROM (SELECT (random() * {size})::int n FROM generate_series(1, 10)) s
        RETURNING id)
      SELECT array_agg(id) INTO ids FROM added;
      COMMIT;
      UPDATE items SET v = {value} FROM (SELECT unnest(ids) chosen, (random() * {size})::int n) s WHERE id = chosen;
      COMMIT;
      DELETE FROM items WHERE id = ANY (ids);
      COMMIT;
    END LOOP; END $$"""
_replacements = itertools.count(max(KINDS["Bloom"].sizes))


def cost(database: Database, kind: Kind, size: int) -> float:
    """Microseconds for each change."""
    connection = database.connect()

    def write() -> None:
        connection.execute(CHANGES.format(turns=kind.changes // 30, value=kind.value, size=size))
        connection.execute("SELECT cachematic.sync('1min')")

    with connection:
        if kind is KINDS["Bloom"]:
            fill(database, kind.read, list(itertools.islice(_replacements, size - database.status()["entries"])))
        # Each invalidator reads the WAL of the other databases too.
        database.sync()
        expect_entries(database, size)
        return 1e6 * measure(write, [invalidator_pid(database)], kind.changes).cpu


def prepare(database: Database, kind: Kind, size: int) -> None:
    flush(database)
    database.sql(f"DROP TABLE IF EXISTS items; CREATE TABLE items (id serial PRIMARY KEY, v {kind.type}, w int)")
    set_identity(database, kind.identity)
    if kind is KINDS["Bloom"]:
        database.sql("INSERT INTO items (v) SELECT -g FROM generate_series(1, 3000) g; ANALYZE items")
    fill(database, kind.read, range(size))


def run(report: Report) -> None:
    series = {}
    with with_cachematic({"cachematic.max_memory": "2GB", "plan_cache_mode": "force_generic_plan"}) as stack:
        databases = [stack] + [stack.new_database() for _ in MILLION[1:]]
        for name, kind in KINDS.items():
            report.progress(name)
            sizes = dict(zip((size if size == kind.sizes[0] else report.size(size) for size in kind.sizes), databases))
            for size, database in sizes.items():
                prepare(database, kind, size)
            costs = interleave({size: partial(cost, database, kind, size) for size, database in sizes.items()},
                               report.rounds)
            series[name] = {size: percentile(costs[size], 50) for size in sorted(sizes)}
            if target := TARGETS.get(name.partition(",")[0]):
                report.figure(f"{name}: {max(sizes):,} entries over {min(sizes):,}",
                              ratios(costs[max(sizes)], costs[min(sizes)]), "×", target)
    columns = sorted({size for costs in series.values() for size in costs})
    report.table("Microseconds a change, by number of entries", ["index", *(f"{size:,}" for size in columns)],
                 [[name, *map(points.get, columns)] for name, points in series.items()])
    report.lines("The cost of a change", "entries", "µs of the invalidator's CPU", series)
