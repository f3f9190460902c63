"""One run of the workload under random faults."""

import time
from collections import Counter
from dataclasses import dataclass
from random import Random
from typing import Callable, Optional, Sequence

from harness import Stack

from .faults import Faults, invalidator_url, new_redis
from .history import Report
from .workload import Workload


@dataclass
class Outcome:
    report: Report
    faults: Counter[str]
    counts: Counter[str]


def run(seed: int, seconds: float, *, only: Optional[Sequence[str]] = None, break_admission: bool = False,
        say: Callable[[str], None] = print) -> Outcome:
    """Injects faults, or those named in `only`, for `seconds`. Each comes once before any comes again.

    Raises TimeoutError if caching does not resume after one, and AssertionError if PostgreSQL crashes by itself.
    """
    redis = new_redis()
    settings = {"cachematic.redis_url": invalidator_url(redis), "cachematic.max_staleness": "1s",
                "cachematic.debug_fault": "skip_admission" if break_admission else None, "max_wal_size": "128MB"}
    random = Random(seed)
    injected: Counter[str] = Counter()
    with Stack(settings, redis=redis) as stack:
        try:
            with Workload(stack, seed=seed, maintained=True) as workload:
                faults = Faults(stack, workload, random).all()
                names = list(faults if only is None else only)
                if unknown := set(names) - set(faults):
                    raise ValueError(f"there is no fault {min(unknown)}; there are {', '.join(faults)}")
                waiting: list[str] = []
                workload.wait_for_hits()
                ends = time.monotonic() + seconds
                while time.monotonic() < ends:
                    if names:
                        waiting = waiting or random.sample(names, len(names))
                        name = waiting.pop()
                        say(f"{time.monotonic() - workload.history.origin:8.1f} s  {name.replace('_', ' ')}")
                        faults[name]()
                        injected[name] += 1
                    workload.wait_for_hits(150)
            stack.postgres.require_no_crash()
        except Exception:
            say(stack.postgres.log()[-6000:])
            raise
    return Outcome(workload.check(), injected, workload.counts)
