"""Promises 2 and 4 hold, and caching resumes by itself, through faults on PostgreSQL's side."""

import threading
import time

import pytest

from harness import wait_for
from support import (MAX_STALENESS, QUICK, READ, WRITE, admitted, assert_caches, assert_write_is_safe, primed,
                     private_memory, slots, wal_held, write_wal)

MB = 1 << 20


@pytest.mark.parametrize("which", ["backend_type LIKE 'cachematic%'", "pid = (SELECT pid FROM cachematic.status)",
                                   "backend_type LIKE 'cachematic%' AND datname IS NULL"],
                         ids=["all", "invalidator", "launcher"])
def test_a_worker_is_terminated(new_stack, which):
    stack = new_stack(QUICK)
    primed(stack)
    assert stack.sql(f"SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity WHERE {which}")
    stack.sql(WRITE)
    assert_caches(stack)
    assert slots(stack) == 1


def test_the_invalidator_hangs_for_a_while(new_stack):
    stack = new_stack(QUICK)
    cache = primed(stack)
    with stack.postgres.hanging(stack.status()["pid"]):
        assert_write_is_safe(stack, cache)
        assert not cache.try_sync(0.1)
        assert stack.status()["lag"].total_seconds() >= MAX_STALENESS
        cache.connection.execute("SET statement_timeout = '10s'")
        assert not admitted(cache.connection)
    assert_caches(stack)


def test_an_invalidator_that_hangs_too_long_is_replaced(new_stack):
    stack = new_stack({**QUICK, "cachematic.hang_timeout": "1s"})
    primed(stack)
    pid = stack.status()["pid"]
    with stack.postgres.hanging(pid):
        stack.sql(WRITE)
        wait_for(lambda: "hang_timeout" in (stack.status()["last_error"] or ""), "the status to name the cause")
    wait_for(lambda: stack.status()["pid"] not in (pid, None), "a new invalidator")
    assert_caches(stack)
    assert stack.postgres.log().count("made no progress") == 1
    assert "reinitializing" not in stack.postgres.log()


@pytest.mark.parametrize("fault", ["worker killed", "backend killed", "fast", "immediate"])
def test_postgres_goes_down_with_a_commit_unseen(new_stack, fault):
    stack = new_stack(QUICK)
    primed(stack)
    pid = stack.status()["pid"]
    with stack.postgres.hanging(pid):
        stack.sql(WRITE)
        if fault == "worker killed":
            stack.postgres.crash(pid)
    if fault == "backend killed":
        stack.postgres.crash()
    elif fault != "worker killed":
        stack.postgres.restart(mode=fault)
    assert_caches(stack)


def test_caching_resumes_with_no_session_to_ask_for_it(new_stack):
    stack = new_stack(QUICK)
    cache = primed(stack)
    stack.postgres.stop("immediate")
    time.sleep(MAX_STALENESS + 0.01)
    assert not cache.holds("k")
    stack.postgres.start()
    wait_for(lambda: cache.redis.exists(cache.namespace), "the heartbeat")
    assert not cache.holds("k")


@pytest.mark.parametrize("mode, redis_fault", [("smart", None), ("fast", "stop"), ("fast", "pause")])
def test_shutdown_does_not_wait(new_stack, mode, redis_fault):
    # Far longer than the limit below, so that waiting out a heartbeat or a Redis timeout would show.
    stack = new_stack({"cachematic.max_staleness": "10min"})
    primed(stack)
    if redis_fault:
        getattr(stack.redis, redis_fault)()
    stack.sql(WRITE)
    stack.disconnect()
    stack.postgres.stop(mode, timeout=20)
    assert "database system is shut down" in stack.postgres.log()


def test_shutdown_while_the_invalidator_waits_to_start(new_stack):
    stack = new_stack({"max_prepared_transactions": 1}, extension=False)
    stack.sql("BEGIN; CREATE TABLE pending (); PREPARE TRANSACTION 'pending'")
    stack.sql("CREATE EXTENSION cachematic")
    stack.wait_for_state("waiting")
    stack.postgres.stop(timeout=20)
    assert "database system is shut down" in stack.postgres.log()


def test_past_max_memory_entries_leave_redis_too(new_stack):
    stack = new_stack({"cachematic.max_memory": "4MB"})
    cache = primed(stack)
    keys = [f"{number}:" + "x" * 4000 for number in range(1500)]
    stored = sum(cache.compute(key, lambda: cache.connection.execute(READ).fetchall())[1] for key in keys)
    cache.sync()
    status = stack.status()
    assert status["memory_bytes"] <= 4 * MB
    assert status["evictions"] > 0 or stored < len(keys)
    assert 0 < sum(map(cache.holds, keys)) <= status["entries"] < len(keys)
    stack.sql(WRITE)
    cache.sync()
    assert not any(map(cache.holds, keys))
    assert_caches(stack)


@pytest.mark.parametrize("rows", [500_000, pytest.param(10_000_000, marks=pytest.mark.slow)])
def test_one_huge_transaction(new_stack, rows):
    stack = new_stack({**QUICK, "cachematic.max_memory": "16MB", "cachematic.max_wal_lag": "8GB",
                       "logical_decoding_work_mem": "4MB"})
    stack.sql("CREATE TABLE big (id int)")
    cache = stack.cache()
    cache.fill("last", "SELECT id FROM big WHERE id = %s", [rows])
    cache.fill("untouched", "SELECT id FROM big WHERE id = 0")
    pid = stack.status()["pid"]
    sizes, finished = [], threading.Event()

    def measure():
        while not finished.wait(0.02):
            sizes.append(private_memory(pid))

    threading.Thread(target=measure, daemon=True).start()
    try:
        stack.sql("INSERT INTO big SELECT generate_series(1, %s)", [rows])
        committed = time.monotonic()
        while True:
            asked = time.monotonic()
            assert not (cache.holds("last") and asked > committed + MAX_STALENESS), "the heartbeat claims too much"
            if cache.try_sync(0.05):
                break
            assert asked < committed + 600
    finally:
        finished.set()
    assert (cache.holds("last"), cache.holds("untouched")) == (False, True)
    assert max(sizes) - sizes[0] < 24 * MB


def test_an_open_write_transaction_holds_neither_caching_nor_wal(new_stack):
    stack = new_stack({"cachematic.max_wal_lag": "256MB"})
    cache = primed(stack)
    cache.fill("other", "SELECT v FROM t WHERE id = 2")
    pid = stack.status()["pid"]
    writer = stack.connect(autocommit=False)
    writer.execute("UPDATE t SET v = 9 WHERE id = 2")
    write_wal(stack, 5)
    assert_caches(stack)
    wait_for(lambda: wal_held(stack) <= 32 * MB, "the slot to let go of the WAL")
    stack.sql("CHECKPOINT")
    assert cache.holds("other")
    writer.commit()
    cache.sync()
    assert not cache.holds("other")
    assert stack.status()["pid"] == pid


def test_an_invalidator_far_behind_lets_go_of_its_wal(new_stack):
    stack = new_stack({**QUICK, "cachematic.max_wal_lag": "32MB"})
    cache = primed(stack)
    cache.fill("untouched", "SELECT v FROM t WHERE id = 2")
    with stack.postgres.hanging(stack.status()["pid"]):
        stack.sql(WRITE)
        write_wal(stack, 4)
        wait_for(lambda: "max_wal_lag" in (stack.status()["last_error"] or ""), "the status to name the cause")
        wait_for(lambda: wal_held(stack) <= 32 * MB, "the slot to let go of the WAL", 15)
    assert_caches(stack)
    assert not cache.holds("untouched")


def test_an_open_transaction_takes_bounded_disk(new_stack):
    stack = new_stack({"cachematic.max_wal_lag": "32MB", "cachematic.max_memory": "16MB"})
    cache = primed(stack)
    stack.sql("CREATE TABLE big (id int)")
    spilled = """SELECT coalesce(sum((pg_stat_file(folder || file, true)).size), 0)
                 FROM pg_replication_slots, concat('pg_replslot/', slot_name, '/') folder,
                      pg_ls_dir(folder, true, false) file"""
    writer = stack.connect(autocommit=False)
    writer.execute(WRITE)

    def grow():
        """In steps that the invalidator keeps up with, so that it is not ended for its lag."""
        writer.execute("INSERT INTO big SELECT generate_series(1, 100000)")
        cache.try_sync(2)
        return stack.status()["last_error"]

    assert "pg_replslot" in wait_for(grow, "the invalidator to be ended")
    stack.wait_for_state("waiting")
    assert stack.value(spilled) < MB
    writer.commit()
    assert_caches(stack)


def test_a_scope_that_began_before_the_invalidator_served_is_refused(new_stack):
    stack = new_stack(extension=False)
    stack.sql("CREATE TABLE t AS SELECT 1 AS id, 0 AS v")
    writer, reader = stack.connect(autocommit=False), stack.connect()
    writer.execute(WRITE)
    stack.sql("CREATE EXTENSION cachematic")
    stack.wait_for_state("waiting")
    reader.execute("SELECT cachematic.begin_scope('k')")
    reader.execute(READ)
    writer.commit()
    stack.sync()
    assert reader.execute("SELECT cachematic.end_scope()").fetchone() == (False,)
    assert "not running when the scope began" in reader.execute("SELECT cachematic.last_refusal()").fetchone()[0]


def test_an_invalidator_that_waits_to_start_holds_bounded_wal(new_stack):
    stack = new_stack({"cachematic.max_wal_lag": "32MB"}, extension=False)
    writer = stack.connect(autocommit=False)
    writer.execute("CREATE TABLE t AS SELECT 1 AS id, 0 AS v")
    stack.sql("CREATE EXTENSION cachematic")
    stack.wait_for_state("waiting")
    write_wal(stack, 4)
    wait_for(lambda: wal_held(stack) <= 32 * MB, "the slot to let go of the WAL")
    writer.commit()
    assert_caches(stack)
