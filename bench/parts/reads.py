"""What reads pay.

One pgbench client runs a prepared point read. Outside a scope, it is compared with a server without the library, with
client and server held to one core, where added work shows most clearly. Inside a scope, each with a new key, it is
compared with the same three statements calling C functions that do nothing.
"""

import contextlib
import itertools
import os
from functools import partial
from typing import Iterator

from harness import Database

from .. import Report, at_least, at_most, interleave, ratios
from ..servers import (IDENTITIES, baseline_settings, load_pgbench, pgbench, set_identity, with_cachematic,
                       without_cachematic)

NO_OPS = """
    CREATE SCHEMA baseline;
    CREATE FUNCTION baseline.begin_scope(key text, name text DEFAULT NULL, ttl interval DEFAULT NULL) RETURNS void
      AS 'baseline', 'do_nothing' LANGUAGE c;
    CREATE FUNCTION baseline.end_scope() RETURNS boolean AS 'baseline', 'do_nothing' LANGUAGE c"""
SCOPE = r"""
    \set aid random(1, 100000)
    \set key :key + 1
    SELECT {schema}.begin_scope(:key);
    SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
    SELECT {schema}.end_scope();"""


@contextlib.contextmanager
def on_one_core(*pids: int) -> Iterator[None]:
    """Holds these processes, and the children that they start meanwhile, to one core."""
    cores = os.sched_getaffinity(0)
    for pid in pids:
        os.sched_setaffinity(pid, {max(cores)})
    try:
        yield
    finally:
        for pid in pids:
            os.sched_setaffinity(pid, cores)


def outside_a_scope(report: Report, ours: Database, plain: Database) -> None:
    options = ("--select-only", f"--transactions={report.size(5000)}")
    with on_one_core(0, ours.postgres.pid, plain.postgres.pid):
        rates = interleave({side: partial(pgbench, side, *options) for side in (ours, plain)}, 5 * report.rounds)
    report.figure("throughput outside a scope, over no library", ratios(rates[ours], rates[plain]), "×", at_least(0.98))


def inside_a_scope(report: Report, ours: Database, identity: str) -> None:
    count = report.size(2000)
    first_keys = itertools.count(step=count)

    def microseconds(schema: str) -> float:
        return 1e6 / pgbench(ours, f"--transactions={count}", f"--define=key={next(first_keys)}",
                             script=SCOPE.format(schema=schema))

    set_identity(ours, identity)
    ours.sync()
    times = interleave({name: partial(microseconds, name) for name in ("cachematic", "baseline")}, 2 * report.rounds)
    if refused := ours.status()["scopes_refused"]:
        raise RuntimeError(f"{refused} scopes were refused")
    report.figure(f"time of a scope, {identity} identity", times["cachematic"], "µs")
    report.figure(f"time of a scope over no-op functions, {identity} identity",
                  ratios(times["cachematic"], times["baseline"]), "×", at_most(1.3))


def run(report: Report) -> None:
    with with_cachematic(baseline_settings()) as ours, without_cachematic() as plain:
        for side in (ours, plain):
            load_pgbench(side, 1)
        ours.sql(NO_OPS)
        ours.sync()
        outside_a_scope(report, ours, plain)
        for identity in IDENTITIES:
            inside_a_scope(report, ours, identity)
