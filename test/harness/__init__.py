"""Private PostgreSQL and Redis servers for tests, the demo and the benchmarks.

With test/ on PYTHONPATH (pytest.ini arranges that):

    with Stack() as stack:
        stack.sql("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')")
        cache = stack.cache()
        cache.fill("k", "SELECT v FROM t WHERE id = %s", [1])
        stack.sql("UPDATE t SET v = 'b'")
        cache.sync()
        assert not cache.holds("k")

A server starts on `with` or `start()`. Whatever is still running when the process ends, in any way, is stopped
and its files are removed.
"""

from .cache import Cache, Refused
from .installation import ROOT, Installation, installation
from .pgbouncer import start_pgbouncer
from .postgres import Postgres
from .redis_server import Redis
from .scratch import free_port, scratch_dir, spawn
from .stack import Database, Stack
from .waiting import wait_for

__all__ = [
    "ROOT", "Cache", "Database", "Installation", "Postgres", "Redis", "Refused", "Stack",
    "free_port", "installation", "scratch_dir", "spawn", "start_pgbouncer", "wait_for",
]
