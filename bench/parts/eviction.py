"""Eviction policies.

Each policy has a database of its own, with room for 50 of 500 keys, and all four serve the same Zipf requests
(exponent 0.8) at the same time. A key takes 1 to 20 ms to compute, log-uniformly, spent in `pg_sleep` under a `ttl`.
The first 500 requests are warm-up, and a round is a stretch of the rest. Hits are reported before each miss and off the
clock, so that `lru` is exact. *Measured* times are the reader's; on a busy machine, waits for a CPU are added to every
policy alike and shrink the differences. *Counted* times take the same hits and misses at 0.1 ms for a hit, and at the
key's time plus 0.5 ms for a miss.

The last table is a simulation over the same weights and heap, with 5,000 keys, 200,000 requests and counted times. The
first three workloads differ in the time to compute. Under *sizes*, values have 100 B to 100 kB and there is room for a
tenth of the bytes. Under *writes*, a third of the keys change twice as often as they are asked for. Under *shifting*, a
fifth of the keys change places in popularity every 20,000 requests.
"""

import json
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Sequence

from harness import Database, Stack
from harness.installation import run as run_program

from .. import Report, at_least, ratios
from ..native import built
from ..servers import with_cachematic

POLICIES = ("saving", "weight", "lru", "fifo")
KEYS = 500
WARM_UP = 500
HIT_SECONDS = 0.0001
MISS_SECONDS = 0.0005


class Response(NamedTuple):
    seconds: float
    hit: bool


def _database(stack: Stack, policy: str) -> Database:
    database = stack.new_database(policy, extension=False)
    database.sql(f"ALTER DATABASE {policy} SET cachematic.eviction = {policy}")
    database.sql("CREATE EXTENSION cachematic")
    database.sync()
    return database


def _serve(database: Database, requests: Sequence[int], costs: Sequence[float]) -> list[Response]:
    cache = database.cache()
    responses = []
    unreported: list[dict[str, object]] = []
    for number in requests:
        key = f"key:{number}"
        start = time.perf_counter()
        hit = cache.holds(key)
        seconds = time.perf_counter() - start
        if hit:
            unreported.append({"key": key, "hits": 1})
        else:
            if unreported:
                cache.connection.execute("SELECT cachematic.report(%s)", [json.dumps(unreported)])
                unreported.clear()
            start = time.perf_counter()
            cache.compute(key, lambda: cache.connection.execute("SELECT pg_sleep(%s)", [costs[number]]).fetchall(),
                          ttl="1 hour")
            seconds += time.perf_counter() - start
        responses.append(Response(seconds, hit))
    status = database.status()
    if status["entries"] != KEYS // 10 or not status["evictions"]:
        raise RuntimeError(f"the cache should be full, but the status is {status}")
    cache.close()
    return responses[WARM_UP:]


def _measure(report: Report) -> None:
    generator = random.Random(1)
    costs = [0.001 * 20 ** generator.random() for _ in range(KEYS)]
    requests = generator.choices(range(KEYS), [(rank + 1) ** -0.8 for rank in range(KEYS)],
                                 k=WARM_UP + max(report.size(2000), report.rounds))
    with with_cachematic({"cachematic.max_entries": KEYS // 10, "max_worker_processes": 24}) as stack:
        databases = [_database(stack, policy) for policy in POLICIES]
        report.progress("serving")
        with ThreadPoolExecutor(len(POLICIES)) as pool:
            served = dict(zip(POLICIES, pool.map(lambda database: _serve(database, requests, costs), databases)))

    measured = {policy: [response.seconds for response in responses] for policy, responses in served.items()}
    counted = {policy: [HIT_SECONDS if response.hit else MISS_SECONDS + costs[number]
                        for response, number in zip(responses, requests[WARM_UP:])]
               for policy, responses in served.items()}

    def by_round(seconds: Sequence[float]) -> list[float]:
        length = len(seconds) // report.rounds
        return [sum(seconds[n * length:(n + 1) * length]) for n in range(report.rounds)]

    for how, times in ("measured", measured), ("counted", counted):
        for other, target in ("lru", at_least(11)), ("fifo", at_least(15)), ("weight", None):
            report.figure(f"{how} mean response time of `saving`, below that of `{other}`",
                          [100 * (1 - ratio) for ratio in ratios(by_round(times["saving"]), by_round(times[other]))],
                          "%", target)
    report.table("On the server", ["policy", "hits, %", "measured mean, ms", "counted mean, ms"], [
        [policy, 100 * statistics.mean(response.hit for response in served[policy]),
         1000 * statistics.mean(measured[policy]), 1000 * statistics.mean(counted[policy])] for policy in POLICIES])


def _simulate(report: Report) -> None:
    output = run_program([built("eviction"), str(report.size(200_000))])
    means: dict[str, dict[str, float]] = {}
    for line in output.splitlines():
        workload, candidate, seconds = line.split("\t")
        means.setdefault(candidate, {})[workload] = float(seconds)
    report.table("Simulated mean response time, over that of lru", ["policy", *means["lru"]], [
        [candidate, *(seconds / means["lru"][workload] for workload, seconds in row.items())]
        for candidate, row in means.items()])


def run(report: Report) -> None:
    _measure(report)
    _simulate(report)
