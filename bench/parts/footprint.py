"""Memory and idle CPU.

Point entries with 16-byte keys, each for one existing row, are added in five steps of 40,000; after each, the growth
of the invalidator's memory is divided by the number of entries. `status` gives what it counts against `max_memory`,
and the kernel what is resident and private. The idle CPU is that of every Cachematic process, with those entries live.
"""

import re
import time
from pathlib import Path

from .. import Report, at_most, measure
from ..servers import IDENTITIES, expect_entries, fill, invalidator_pid, set_identity, with_cachematic

STEPS = 5


def resident_bytes(pid: int) -> int:
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def run(report: Report) -> None:
    step = report.size(40_000)
    for identity in IDENTITIES:
        with with_cachematic() as stack:
            stack.sql("CREATE TABLE items (id int PRIMARY KEY, v int); "
                      f"INSERT INTO items SELECT generate_series(0, {STEPS * step}), 0; ANALYZE")
            set_identity(stack, identity)
            stack.sync()
            pid = invalidator_pid(stack)
            counted_before, resident_before = stack.status()["memory_bytes"], resident_bytes(pid)
            counted, resident = [], []
            for entries in range(step, STEPS * step + 1, step):
                fill(stack, "v FROM items WHERE id = i", range(entries - step, entries))
                expect_entries(stack, entries)
                counted.append((stack.status()["memory_bytes"] - counted_before) / entries)
                resident.append((resident_bytes(pid) - resident_before) / entries)
            report.figure(f"a point entry by `status`, {identity} identity", counted, "bytes", at_most(256))
            report.figure(f"a point entry by the kernel, {identity} identity", resident, "bytes", at_most(256))
            if identity == "default":
                pids = stack.value("SELECT array_agg(pid) FROM pg_stat_activity WHERE backend_type LIKE 'cachematic%'")
                idle = measure(lambda: time.sleep(4), pids)
                report.figure("CPU while idle", 100 * idle.cpu / idle.wall, "% of a core")
