"""A hit in the Node client.

One Node process reads one entry again and again over loopback TCP, each call after the last: by a bare ioredis `GET`
and `JSON.parse`, through a cached function with reporting on, and through one with the in-process tier. The sides take
turns in bursts of 100 calls, and a round's figure is its median burst.
"""

import json
import statistics
import subprocess

from harness import ROOT, Stack

from .. import Report, at_most, interleave, ratios

BURST = 100
SIDES = ("get", "hit", "local")


def run(report: Report) -> None:
    subprocess.run(["make", "--silent", "-C", ROOT, "node-build"], check=True)
    with Stack() as stack:
        stack.sql("""CREATE TABLE posts AS SELECT id, md5(id::text) AS title, repeat('word ', 20) AS body
                     FROM generate_series(1, 20) id""")
        stack.sync()
        command = ["node", str(ROOT / "clients/node/bench/hit.mjs"), stack.redis.url, stack.namespace]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
                              env=stack.postgres.environment(stack.dbname)) as node:
            def burst(side: str, rows: int) -> float:
                assert node.stdin and node.stdout
                print(json.dumps([side, rows, BURST]), file=node.stdin, flush=True)
                return float(node.stdout.readline())

            def one_round(rows: int) -> dict[str, float]:
                sides = {side: lambda side=side: burst(side, rows) for side in SIDES}
                return {side: statistics.median(times) for side, times in interleave(sides, report.size(20)).items()}

            for rows, label in ((1, "one row"), (20, "20 rows")):
                one_round(rows)
                rounds = [one_round(rows) for _ in range(report.rounds)]
                get, hit, local = ([times[side] for times in rounds] for side in SIDES)
                report.figure(f"Bare GET, {label}", [seconds * 1e6 for seconds in get], "µs")
                report.figure(f"Hit over bare GET, {label}", ratios(hit, get), "×", at_most(1.25))
                report.figure(f"In-process hit over bare GET, {label}", ratios(local, get), "×")
