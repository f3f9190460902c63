"""Look-ups in the core's indexes.

Each index runs without a server, beside a linear scan of the same data, under Google Benchmark. Probes are uniform
over the whole set, so a large index is mostly out of cache. A point lies in two intervals; a Bloom filter holds 2,000
keys.
"""

import json
import statistics
import subprocess
from collections import defaultdict

from .. import Report
from ..native import built


def run(report: Report) -> None:
    program = built("lookups")
    report.progress("measuring")
    output = subprocess.run(
        [program, "--benchmark_format=json", f"--benchmark_repetitions={report.rounds}", "--benchmark_min_time=0.02",
         "--benchmark_enable_random_interleaving"], check=True, stdout=subprocess.PIPE).stdout
    samples: dict[tuple[str, str, int], list[float]] = defaultdict(list)
    for result in json.loads(output)["benchmarks"]:
        if result.get("error_occurred"):
            raise RuntimeError(f"{result['name']}: {result['error_message']}")
        if result["run_type"] == "iteration":
            kind, side, size = result["name"].split("/")
            samples[kind, side, int(size)].append(result["cpu_time"])
    nanoseconds = {key: statistics.median(samples[key]) for key in sorted(samples)}

    report.table("Look-ups a second", ["index", "size", "by index", "by linear scan", "speed-up"], [
        [kind, size, 1e9 / cost, 1e9 / nanoseconds[kind, "scan", size], nanoseconds[kind, "scan", size] / cost]
        for (kind, side, size), cost in nanoseconds.items() if side == "index"])
    for kind, side, size in nanoseconds:
        if side == "write":
            report.figure(f"writing a key set of {size:,} hashes", [cost / size for cost in samples[kind, side, size]],
                          "ns a hash")
