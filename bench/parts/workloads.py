"""YCSB and a TPC-C-like mix, against the alternatives.

Every peer gets the same seeded operations on a copy of the same database, through psycopg2, with Zipf keys. First one
client runs them from a cold cache and lets each write settle (for Cachematic, by `sync()`); every answer is compared
with the true one, which gives the hit rate and the stale hits. Then two clients go on without settling, the peers
taking turns, which gives throughput and latency. The peers' server has `wal_level = replica`; all have `fsync` off.

| peer | how it invalidates |
| --- | --- |
| TTL | entries last 60 seconds, which is longer than the run |
| table-level | a write drops every entry that read one of its tables |
| Pgpool-II | its query cache in shared memory, with automatic invalidation |
| hand-written | each write drops the keys and tags that it can affect; nothing guards a miss against a racing write |
| triggers | row triggers send the same tags by `NOTIFY` to a process that drops them |
| oracle | knows from a rehearsal which answers each write changes, and drops only those |
| Cachematic | the Python client's decorator, with default settings and no in-process tier |

Cachematic is held against the oracle, and against the best of the other peers that served nothing stale. The TPC-C-like
mix has two small warehouses, and is 60 % Order-Status and 20 % Stock-Level: in TPC-C's own mix, with 8 % of the two
together, hardly anything is read twice between writes.
"""

from .. import Report
from ..contest.compare import Entry, compare
from ..contest.tpcc import Tpcc
from ..contest.ycsb import Ycsb


def run(report: Report) -> None:
    compare(report, [Entry(Ycsb("A"), 2000, 300), Entry(Ycsb("B"), 4000, 600), Entry(Ycsb("C"), 4000, 600),
                     Entry(Ycsb("E"), 1500, 150), Entry(Tpcc(), 1500, 150)])
