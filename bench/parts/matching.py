"""Changes matched a second.

Half of a table's 200,000 rows have a point entry. Updates to the other half are written while the invalidator is held
stopped. It then catches up, and an output plugin that does nothing decodes the same WAL. Rates are by CPU time. The
invalidator can come out ahead, as it [spares small commits the replay](architecture.md#decoding) and writes no output.
"""

import os
import signal

from harness import Database

from .. import Report, at_least, interleave, measure, ratios
from ..servers import (IDENTITIES, baseline_settings, expect_entries, fill, invalidator_pid, set_identity,
                       with_cachematic)

UPDATES = """
    DO $$ BEGIN FOR i IN 0 .. {transactions} - 1 LOOP
      UPDATE items SET v = v + 1
      WHERE id = ANY (ARRAY(SELECT 1 + 2 * ((i * {rows} + g) * 7919::bigint % {entries})::int
                            FROM generate_series(1, {rows}) g));
      COMMIT;
    END LOOP; END $$"""


def compare(report: Report, stack: Database, entries: int, rows: int, case: str) -> None:
    transactions = max(1, report.size(20_000) // rows)
    connection, pid = stack.connect(), invalidator_pid(stack)
    # Later minor versions load only the output plugins that this setting lists.
    connection.execute("SELECT set_config(name, 'baseline', false) FROM pg_settings "
                       "WHERE name = 'output_plugin_libraries'")

    def catch_up() -> None:
        os.kill(pid, signal.SIGCONT)
        connection.execute("SELECT cachematic.sync('1min')")

    def decode() -> None:
        connection.execute("SELECT pg_logical_slot_peek_binary_changes('baseline', NULL, NULL)")

    def rates() -> tuple[float, float]:
        connection.execute("SELECT pg_create_logical_replication_slot('baseline', 'baseline', true)")
        stack.sync()
        os.kill(pid, signal.SIGSTOP)
        try:
            connection.execute(UPDATES.format(transactions=transactions, rows=rows, entries=entries))
        finally:
            ours = measure(catch_up, [pid], transactions * rows)
        theirs = measure(decode, [connection.info.backend_pid], transactions * rows)
        connection.execute("SELECT pg_drop_replication_slot('baseline')")
        return 1 / ours.cpu, 1 / theirs.cpu

    ours, theirs = zip(*interleave({case: rates}, report.rounds)[case])
    expect_entries(stack, entries)
    report.figure(case, ours, "a second")
    report.figure(f"{case}, over the empty plugin", ratios(ours, theirs), "×", at_least(0.5))


def run(report: Report) -> None:
    entries = report.size(100_000)
    with with_cachematic(baseline_settings()) as stack:
        stack.sql("CREATE TABLE items (id int PRIMARY KEY, v int, note text) WITH (fillfactor = 70); "
                  f"INSERT INTO items SELECT g, 0, md5(g::text) FROM generate_series(0, {2 * entries}) g; ANALYZE")
        for identity in IDENTITIES:
            set_identity(stack, identity)
            fill(stack, "v FROM items WHERE id = 2 * i", range(entries))
            compare(report, stack, entries, 1, f"one-row transactions, {identity} identity")
            compare(report, stack, entries, min(entries, 10_000), f"10,000-row transactions, {identity} identity")
