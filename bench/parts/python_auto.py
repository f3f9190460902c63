"""Auto mode in Python.

One thread makes the same seeded calls with no cache, with every function cached, and in auto mode once its advice has
settled. Times are those of the calls alone; the writes between them are not timed, and `sync()` follows each batch.

| share of calls | function | worth caching |
| --- | --- | --- |
| 30 % | totals over 2,000 orders, for one of 10 shops; a new order arrives every 500 calls | yes |
| 35 % | a counter by primary key, updated before each call | no: it always changes |
| 35 % | an order by primary key, never the same one twice | no: nobody asks again |
"""

import itertools
import random
import time
from typing import Any, Callable

from cachematic import Cachematic
from harness import Stack

from .. import Report, at_most, interleave, percentile, ratios

SCHEMA = """
CREATE TABLE orders (id serial PRIMARY KEY, shop int, amount numeric);
INSERT INTO orders (shop, amount) SELECT n % 10, n % 97 FROM generate_series(1, 20000) n;
CREATE INDEX ON orders (shop);
CREATE TABLE counters AS SELECT n AS id, 0 AS value FROM generate_series(0, 49) n;
ALTER TABLE counters ADD PRIMARY KEY (id);
SELECT cachematic.log_full_rows_in('public');
ANALYZE"""
QUERIES = {
    "totals": "SELECT count(*), sum(amount)::text, avg(amount)::text FROM orders WHERE shop = %s",
    "counter": "SELECT value FROM counters WHERE id = %s",
    "order": "SELECT shop, amount::text FROM orders WHERE id = %s",
}
BATCH = 50
MAX_WARM_UP_CALLS = 30_000


class Side:
    def __init__(self, stack: Stack, cache: Cachematic, name: str, calls: int) -> None:
        def function(sql: str) -> Callable[[int], Any]:
            def read(number: int) -> Any:
                with cache.connection() as connection:
                    return connection.execute(sql, [number]).fetchone()

            return read

        self.functions = {kind: function(sql) for kind, sql in QUERIES.items()}
        if name != "nothing":
            self.functions = {kind: cache.cached(name=f"{name}.{kind}")(read) for kind, read in self.functions.items()}
        self._cache, self._writer, self._calls = cache, stack.connect(), calls
        self._random, self._orders, self._batches = random.Random(1), itertools.count(1), itertools.count(1)

    def mean_seconds(self) -> float:
        seconds, batches = 0.0, max(1, self._calls // BATCH)
        for _ in range(batches):
            if next(self._batches) % (500 // BATCH) == 0:
                self._writer.execute("INSERT INTO orders (shop, amount) VALUES (%s, 1)", [self._random.randrange(10)])
            self._writer.execute("UPDATE counters SET value = value + 1")
            self._writer.execute("SELECT cachematic.sync()")
            for counter, kind in enumerate(self._random.choices(list(QUERIES), [30, 35, 35], k=BATCH)):
                number = {"totals": self._random.randrange(10), "counter": counter}.get(kind, None)
                argument = next(self._orders) if number is None else number
                with self._cache.session(self._random.randrange(100)):
                    start = time.perf_counter()
                    self.functions[kind](argument)
                    seconds += time.perf_counter() - start
        return seconds / (batches * BATCH)


def run(report: Report) -> None:
    with Stack() as stack, Cachematic(stack.redis.url, stack.dsn(), timeout=10) as cache, \
            Cachematic(stack.redis.url, stack.dsn(), timeout=10, mode="auto", report_interval=1) as automatic:
        stack.sql(SCHEMA)
        stack.sync()
        calls = report.size(500)
        sides = {name: Side(stack, automatic if name == "auto" else cache, name, calls)
                 for name in ("nothing", "everything", "auto")}

        def advice() -> list[Any]:
            return stack.sql("SELECT name, verdict FROM cachematic.advice WHERE name LIKE 'auto.%' ORDER BY name")

        for _ in range(MAX_WARM_UP_CALLS // max(calls, BATCH)):
            sides["auto"].mean_seconds()
            automatic.report()
            if len(verdicts := advice()) == len(QUERIES) and all(verdict != "not sure" for _, verdict in verdicts):
                break
        times = interleave({name: side.mean_seconds for name, side in sides.items()}, report.rounds)
        report.table("Advice", ["function", "verdict"], advice())

    for other in ("everything", "nothing"):
        report.figure(f"time in auto mode over caching {other}", ratios(times["auto"], times[other]), "×", at_most(0.9))
    report.table("Mean time of a call", ["cached", "µs"],
                 [(name, 1e6 * percentile(seconds, 50)) for name, seconds in times.items()])
