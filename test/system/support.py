"""What the tests of faults, set-up and database life share: a small table, and checks that caching works on it."""

import concurrent.futures
import contextlib
import re
import time
from pathlib import Path

import redis

from harness import wait_for

MAX_STALENESS = 1.0
QUICK = {"cachematic.max_staleness": "1s"}
ABSENT_STANDBY = {"synchronous_commit": "local", "synchronous_standby_names": "absent"}
TABLE = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t SELECT generate_series(1, 10), 0"
READ = "SELECT v FROM t WHERE id = 1"
WRITE = "UPDATE t SET v = v + 1 WHERE id = 1"


def primed(database):
    """Creates table t, and returns a reader that has cached READ under key k."""
    database.sql(TABLE)
    cache = database.cache()
    cache.fill("k", READ)
    return cache


def assert_caches(database):
    """Caching works, or resumes by itself: nothing stale is left, and a new entry stays until a write drops it."""
    database.sync()
    cache = database.cache()
    assert cache.get("k", READ) == [[database.value(READ)]]
    # A second flush may still be on its way after a fault.
    wait_for(lambda: cache.fill("k", READ) and cache.sync() and cache.holds("k"), "an entry to stay",
             ignore=(AssertionError,))
    database.sql(WRITE)
    cache.sync()
    assert not cache.holds("k")
    cache.close()


def assert_write_is_safe(database, cache):
    """A write succeeds, and max_staleness later its entry k is no hit."""
    database.sql("SET statement_timeout = '20s'; " + WRITE)
    time.sleep(MAX_STALENESS + 0.01)
    try:
        assert not cache.holds("k")
    except redis.ConnectionError:
        assert not database.redis.running


def admitted(connection, query="SELECT 1", key="probe"):
    connection.execute("SELECT cachematic.begin_scope(%s)", [key])
    connection.execute(query)
    return connection.execute("SELECT cachematic.end_scope()").fetchone()[0]


@contextlib.contextmanager
def decoded_but_invisible(database, statement):
    """Commits the statement to the log, where it then waits for ABSENT_STANDBY."""
    with database.connect() as writer, concurrent.futures.ThreadPoolExecutor() as pool:
        writer.execute("SET synchronous_commit = on")
        commit = pool.submit(writer.execute, statement)
        try:
            wait_for(lambda: database.value("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
            yield
        finally:
            writer.cancel()
            commit.result()


def private_memory(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) << 10


def slots(database):
    return database.postgres.value("SELECT count(*) FROM pg_replication_slots WHERE database = %s", [database.dbname])


def wal_held(database):
    return database.value(
        "SELECT coalesce(max(pg_current_wal_lsn() - restart_lsn), 0) FROM pg_replication_slots")


def write_wal(database, segments):
    """Moves the end of the log on by 16 MB for each segment, at little cost."""
    for _ in range(segments):
        database.sql("SELECT pg_logical_emit_message(true, 'test', '')")
        database.sql("SELECT pg_switch_wal()")


def explanation(status):
    return " ".join(status[column] or "" for column in ("detail", "hint", "last_error"))


def wait_for_detail(database, text):
    """Waits until the detail in cachematic.status holds `text`, and returns it."""
    def shown():
        status = database.status()
        assert text in (status["detail"] or ""), status
        return status["detail"]

    return wait_for(shown, f"the status to say {text!r}", ignore=(AssertionError,))


def assert_not_logged_in_a_loop(postgres, since):
    """No line of Cachematic's stands more than twice in the log after offset `since`."""
    lines = [line.partition("] ")[2] for line in postgres.log()[since:].splitlines() if "cachematic" in line]
    assert lines, "nothing was logged"
    assert max(map(lines.count, lines)) <= 2, "\n".join(lines)
