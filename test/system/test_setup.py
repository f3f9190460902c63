"""A missing piece of set-up is named, with its fix; and other libraries can be loaded beside this one."""

import time

import psycopg
import pytest

from support import TABLE, admitted, assert_caches, assert_not_logged_in_a_loop, explanation, primed


def assert_names(database, setting):
    """The status's hint names `setting`, and a refusal gives the same cause as the status."""
    status = database.wait_for_state("misconfigured")
    assert setting in status["hint"]
    connection = database.connect()
    assert not admitted(connection)
    assert status["detail"] in connection.execute("SELECT cachematic.last_refusal()").fetchone()[0]
    assert not database.value("SELECT cachematic.sync('100ms')")


def test_without_the_library_preloaded(new_stack):
    stack = new_stack()
    stack.sql(TABLE)
    stack.postgres.restart({"shared_preload_libraries": None})
    assert "shared_preload_libraries" in stack.status()["hint"]
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState) as raised:
        stack.sql("SELECT cachematic.begin_scope('k')")
    assert "shared_preload_libraries" in raised.value.diag.message_hint
    stack.postgres.restart({"shared_preload_libraries": "cachematic"})
    assert_caches(stack)


@pytest.mark.parametrize("setting, bad, good", [
    ("wal_level", "replica", "logical"), ("max_replication_slots", 0, 4), ("max_worker_processes", 0, 8)])
def test_a_wrong_setting(new_stack, setting, bad, good):
    stack = new_stack({setting: bad}, extension=False)
    stack.sql("CREATE EXTENSION cachematic; " + TABLE)
    assert_names(stack, setting)
    stack.postgres.restart({setting: good})
    assert_caches(stack)


def test_no_free_slot(new_stack):
    stack = new_stack({"max_replication_slots": 1}, extension=False)
    stack.sql("SELECT pg_create_physical_replication_slot('taken')")
    mark = len(stack.postgres.log())
    stack.sql("CREATE EXTENSION cachematic; " + TABLE)
    assert_names(stack, "max_replication_slots")
    time.sleep(3)
    assert_not_logged_in_a_loop(stack.postgres, mark)
    stack.sql("SELECT pg_drop_replication_slot('taken')")
    assert_caches(stack)


def test_no_free_worker(new_stack):
    stack = new_stack({"max_worker_processes": 2, "max_logical_replication_workers": 0})
    mark = len(stack.postgres.log())
    second = stack.new_database(extension=False)
    second.sql("CREATE EXTENSION cachematic; " + TABLE)
    assert_names(second, "max_worker_processes")
    time.sleep(3)
    assert_not_logged_in_a_loop(stack.postgres, mark)
    stack.sql("DROP EXTENSION cachematic")
    assert_caches(second)


def test_a_schema_that_another_role_has_prepared_is_refused(new_stack):
    stack = new_stack(extension=False)
    stack.sql("CREATE ROLE early; CREATE SCHEMA cachematic AUTHORIZATION early")
    for then in ("ALTER SCHEMA cachematic OWNER TO CURRENT_USER; "
                 "CREATE FUNCTION cachematic.unnest(bigint[]) RETURNS bigint RETURN 0; "
                 "ALTER FUNCTION cachematic.unnest OWNER TO early", "DROP FUNCTION cachematic.unnest"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege, match="no superuser"):
            stack.sql("CREATE EXTENSION cachematic")
        stack.sql(then)
    stack.sql("CREATE EXTENSION cachematic; " + TABLE)
    assert_caches(stack)


def test_a_start_waits_for_open_writers_and_says_so(new_stack):
    stack = new_stack(extension=False)
    stack.sql(TABLE)
    writer = stack.connect(autocommit=False)
    writer.execute("UPDATE t SET v = 5 WHERE id = 1")
    stack.sql("CREATE EXTENSION cachematic")
    assert "transaction" in explanation(stack.wait_for_state("waiting"))
    assert not admitted(stack.connect())
    writer.commit()
    assert_caches(stack)


@pytest.mark.parametrize("libraries", ["cachematic, pg_stat_statements, auto_explain",
                                       "auto_explain, pg_stat_statements, cachematic"])
def test_beside_other_libraries(new_stack, libraries):
    stack = new_stack({"shared_preload_libraries": libraries, "pg_stat_statements.track": "all",
                       "auto_explain.log_min_duration": 0, "auto_explain.log_analyze": "on",
                       "auto_explain.log_nested_statements": "on"})
    stack.sql("CREATE EXTENSION pg_stat_statements")
    cache = primed(stack)
    join = "SELECT a.v FROM t a JOIN t b ON b.id = a.v + 2 WHERE a.id = 3"
    mark = len(stack.postgres.log())
    assert cache.fill("join", join) == [[0]]
    assert stack.sql("SELECT calls, rows FROM pg_stat_statements WHERE query LIKE 'SELECT a.v FROM t a%'") == [(1, 1)]
    plan = stack.postgres.log()[mark:].partition(join)[2]
    assert " on t b " in plan and "actual time" in plan

    stack.sql("DELETE FROM t WHERE id = 2")
    cache.sync()
    assert (cache.holds("join"), cache.holds("k")) == (False, True)
    stack.sql("ALTER TABLE t ALTER v TYPE bigint USING v + 1")
    cache.sync()
    assert not cache.holds("k")
    assert stack.value("SELECT calls FROM pg_stat_statements WHERE query LIKE 'ALTER TABLE t %'") == 1
