"""Keeps a Redis cache right while pgbench, which knows nothing of it, writes to the database."""

import argparse
import bisect
import contextlib
import json
import random
import re
import statistics
import subprocess
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from harness import Cache, Stack, spawn


@dataclass(frozen=True)
class Read:
    kind: str
    query: str
    first: int
    last: int

    @property
    def key(self) -> str:
        return f"{self.kind}:{self.first}"

    @property
    def parameters(self) -> dict[str, int]:
        return {"first": self.first, "last": self.last}


POINT = "SELECT abalance FROM pgbench_accounts WHERE aid = %(first)s"
RANGE = "SELECT sum(abalance), max(abalance) FROM pgbench_accounts WHERE aid BETWEEN %(first)s AND %(last)s"
JOIN = """SELECT h.delta, t.tid, a.abalance
          FROM pgbench_accounts a JOIN pgbench_history h ON h.aid = a.aid JOIN pgbench_tellers t ON t.tid = h.tid
          WHERE a.aid BETWEEN %(first)s AND %(last)s AND h.aid BETWEEN %(first)s AND %(last)s ORDER BY 1, 2, 3"""
READS = {
    "point": [Read("point", POINT, aid, aid) for aid in range(1, 1001)],
    "range": [Read("range", RANGE, aid, aid + 99) for aid in range(1, 20001, 100)],
    "join": [Read("join", JOIN, aid, aid + 49) for aid in range(1, 10001, 50)],
}
BY_KEY = {read.key: read for reads in READS.values() for read in reads}


class Demo:
    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.readers = {kind: stack.cache() for kind in READS}
        self.auditor = stack.cache()
        self.stopping = threading.Event()
        self.drops: list[tuple[str, float]] = []
        self.compared = 0
        self.stale: list[str] = []

    def read(self, kind: str) -> None:
        while not self.stopping.is_set():
            read = random.choice(READS[kind])
            self.readers[kind].get(read.key, read.query, read.parameters)
            time.sleep(0.0002)

    def listen(self) -> None:
        subscription = self.stack.redis.client().pubsub(ignore_subscribe_messages=True)
        subscription.subscribe(self.auditor.namespace)
        while not self.stopping.is_set():
            if message := subscription.get_message(timeout=0.1):
                now = time.time()
                self.drops += [(key, now) for key in json.loads(message["data"]).get("keys", [])]

    def audit(self) -> None:
        while not self.stopping.wait(0.005):
            self.compare(random.choice(READS[random.choice(list(READS))]))

    def compare(self, read: Read) -> None:
        """If the database gives one answer before sync() and after the lookup, a hit must give that answer too."""
        before = self.answer(read)
        self.auditor.sync()
        stored = self.auditor.lookup(read.key)
        if stored is not None and self.answer(read) == before:
            self.compared += 1
            if json.loads(stored) != before:
                self.stale.append(f"{read.key}: Redis has {stored.decode()}, PostgreSQL has {before}")

    def answer(self, read: Read) -> list[list[Any]]:
        return [list(row) for row in self.auditor.connection.execute(read.query, read.parameters)]

    def lags(self) -> list[float]:
        """For each drop, the seconds from the last commit to one of the entry's accounts until a subscriber heard."""
        commits = defaultdict(list)
        for aid, committed in self.stack.sql("""SELECT aid, extract(epoch FROM pg_xact_commit_timestamp(xmin))::float8
                                                FROM pgbench_history"""):
            commits[aid].append(committed)
        lags = []
        for key, heard in self.drops:
            times = sorted(moment for aid in range(BY_KEY[key].first, BY_KEY[key].last + 1) for moment in commits[aid])
            if earlier := bisect.bisect(times, heard):
                lags.append(heard - times[earlier - 1])
        return lags

    def run(self, seconds: int, rate: int) -> int:
        """Runs pgbench against the readers, and returns the number of its commits."""
        postgres = self.stack.postgres
        writer = spawn([postgres.installation.program("pgbench"), "--builtin=tpcb-like", "--no-vacuum", "--client=2",
                        f"--rate={rate}", f"--time={seconds}"], env=postgres.environment(self.stack.dbname),
                       stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        began = time.monotonic()
        with ThreadPoolExecutor(len(READS) + 2) as pool:
            try:
                tasks = [pool.submit(self.listen), pool.submit(self.audit)]
                tasks += [pool.submit(self.read, kind) for kind in READS]
                while writer.poll() is None and not any(task.done() for task in tasks):
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        writer.wait(2)
                    print(f"{time.monotonic() - began:4.0f} s  {hit_rate(*self.readers.values())}  "
                          f"{len(self.drops):6,} drops  {len(self.stale)} stale", flush=True)
            finally:
                self.stopping.set()
        for task in tasks:
            task.result()
        output = writer.communicate()[0]
        processed = re.search(r"actually processed: (\d+)", output)
        if writer.returncode != 0 or not processed:
            raise RuntimeError(f"pgbench failed:\n{output}")
        return int(processed[1])


def hit_rate(*readers: Cache) -> str:
    hits = sum(reader.hits for reader in readers)
    reads = hits + sum(reader.misses for reader in readers)
    return f"{hits / max(reads, 1):6.1%} of {reads:7,} reads hit"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--rate", type=int, default=200, help="pgbench's transactions a second")
    options = parser.parse_args()

    print("Starting a private PostgreSQL and Redis", flush=True)
    with Stack({"track_commit_timestamp": "on"}) as stack:
        print("Loading pgbench's tables", flush=True)
        stack.postgres.run("pgbench", "--initialize", dbname=stack.dbname)
        stack.sql("SELECT cachematic.log_full_rows_in('public')")
        stack.sync()
        print(f"Caching point, range and join reads while pgbench runs TPC-B for {options.seconds} s", flush=True)
        demo = Demo(stack)
        commits = demo.run(options.seconds, options.rate)
        print("Comparing every entry with the database\n", flush=True)
        for read in BY_KEY.values():
            if demo.auditor.holds(read.key):
                demo.compare(read)
        lags = demo.lags()

    if len(lags) < 2 or not demo.compared:
        print("Too little was cached or dropped to show anything.", *demo.stale[:10], sep="\n", file=sys.stderr)
        return 1
    percentiles = statistics.quantiles(lags, n=100, method="inclusive")
    print(f"hit rate            {hit_rate(*demo.readers.values())}")
    for kind, reader in demo.readers.items():
        print(f"  {kind:18}{hit_rate(reader)}")
    print(f"drops               {len(demo.drops):,}, by {commits:,} commits")
    print(f"commit-to-drop lag  {percentiles[49] * 1000:.1f} ms median, {percentiles[98] * 1000:.1f} ms p99")
    print(f"stale values        {len(demo.stale)} of {demo.compared:,} compared with the database")
    for line in demo.stale[:10]:
        print(f"  {line}")
    return 1 if demo.stale else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
