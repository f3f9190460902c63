"""Memory and idle CPU.

Point entries with 16-byte keys, each for one existing row, are added in steps up to 300,000. After each step, what
`status` counts against `max_memory` is divided by their number. As a check on that count, the kernel's figure is the
growth of private resident memory over the second half, by when the heap that was free at the start is used up. The
idle CPU is that of every Cachematic process, with those entries live.
"""

import re
import time
from pathlib import Path

from .. import Report, at_most, measure
from ..servers import IDENTITIES, expect_entries, fill, invalidator_pid, set_identity, with_cachematic

STEPS = 6


def resident_bytes(pid: int) -> int:
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])


def run(report: Report) -> None:
    step = report.size(50_000)
    for identity in IDENTITIES:
        with with_cachematic() as stack:
            stack.sql("CREATE TABLE items (id int PRIMARY KEY, v int); "
                      f"INSERT INTO items SELECT generate_series(0, {STEPS * step}), 0; ANALYZE")
            set_identity(stack, identity)
            stack.sync()
            pid = invalidator_pid(stack)
            empty = stack.status()["memory_bytes"]
            counted, resident = [], [resident_bytes(pid)]
            for entries in range(step, STEPS * step + 1, step):
                fill(stack, "v FROM items WHERE id = i", range(entries - step, entries))
                expect_entries(stack, entries)
                counted.append((stack.status()["memory_bytes"] - empty) / entries)
                resident.append(resident_bytes(pid))
            report.figure(f"a point entry by `status`, {identity} identity", counted, "bytes", at_most(256))
            if resident[STEPS // 2] > resident[0] + 2**20:
                report.figure(f"a point entry by the kernel, {identity} identity",
                              (resident[STEPS] - resident[STEPS // 2]) / (STEPS // 2 * step), "bytes", at_most(256))
            else:
                report.progress("too few entries for the kernel's figure: the heap had not begun to grow")
            if identity == "default":
                pids = stack.value("SELECT array_agg(pid) FROM pg_stat_activity WHERE backend_type LIKE 'cachematic%'")
                idle = measure(lambda: time.sleep(3), pids)
                report.figure("CPU while idle", 100 * idle.cpu / idle.wall, "% of a core")
