"""Small commits are read straight from the reorder buffer. That must never lose a change, nor misread one."""

import pytest

from support import READ, WRITE, primed

OTHER_ROW = "UPDATE t SET v = v + 1 WHERE id = 2"
NEW_FILES = ["VACUUM FULL t", "CLUSTER t USING t_pkey", "ALTER TABLE t ALTER v TYPE bigint",
             "TRUNCATE t; INSERT INTO t VALUES (1, 0), (2, 0)", "ALTER TABLE t SET UNLOGGED; ALTER TABLE t SET LOGGED",
             "DROP TABLE t; CREATE TABLE t (v text, id int PRIMARY KEY); ALTER TABLE t ALTER v TYPE int USING 0;"
             "INSERT INTO t VALUES (0, 1), (0, 2)"]
SAME_FILE = ["ALTER TABLE t ADD w int DEFAULT 3", "ALTER TABLE t DROP v, ADD v int DEFAULT 0",
             "ALTER TABLE t REPLICA IDENTITY FULL"]


def replayed(stack):
    stack.sync()
    return stack.value("SELECT total_txns FROM pg_stat_replication_slots")


def write_both_rows(stack, cache):
    """Several times, since the first change to a file is always replayed."""
    for _ in range(3):
        cache.fill("k", READ)
        stack.sql(OTHER_ROW)
        cache.sync()
        assert cache.holds("k")
        stack.sql(WRITE)
        cache.sync()
        assert not cache.holds("k")


def test_only_plain_commits_are_spared_the_replay(stack):
    cache = primed(stack)
    stack.sql("ALTER TABLE t ADD body text, ALTER body SET STORAGE EXTERNAL")
    write_both_rows(stack, cache)
    for write, plain in [(WRITE, True), (f"{OTHER_ROW}; DELETE FROM t WHERE id = 1", True),
                         ("INSERT INTO t VALUES (1, 5)", True), (f"BEGIN; SAVEPOINT s; {WRITE}; COMMIT", False),
                         ("UPDATE t SET v = 0, body = repeat('x', 9000) WHERE id = 1", False), (WRITE, True),
                         (f"INSERT INTO t SELECT generate_series(100, 5000); {WRITE}", False)]:
        cache.fill("k", READ)
        before = replayed(stack)
        stack.sql(write)
        assert (replayed(stack) == before) == plain and not cache.holds("k"), write


def test_a_write_that_was_rolled_back_to_a_savepoint_does_not_count(stack):
    cache = primed(stack)
    write_both_rows(stack, cache)
    cache.fill("k", READ)
    stack.sql(f"BEGIN; {OTHER_ROW}; SAVEPOINT s; {WRITE}; ROLLBACK TO s; COMMIT")
    cache.sync()
    assert cache.holds("k")


@pytest.mark.parametrize("ddl", NEW_FILES + SAME_FILE)
def test_after_ddl_rows_are_read_as_the_table_now_is(stack, ddl):
    cache = primed(stack)
    write_both_rows(stack, cache)
    stack.sql(ddl)
    cache.sync()
    write_both_rows(stack, cache)


def test_a_table_that_was_written_before_any_scope_read_it(stack):
    cache = primed(stack)
    stack.sql("ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old INCLUDING ALL); INSERT INTO t TABLE old")
    stack.sql(WRITE)
    cache.sync()
    write_both_rows(stack, cache)
