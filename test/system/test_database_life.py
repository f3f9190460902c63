"""Databases are made, copied, renamed, dumped and dropped as they are without the extension."""

import pytest

from harness import Database, Postgres, scratch_dir, wait_for
from support import READ, WRITE, assert_caches, primed, slots


@pytest.fixture
def database(stack):
    database = stack.new_database()
    yield database
    database.disconnect()
    for name, in stack.sql("SELECT datname FROM pg_database WHERE datname LIKE %s", [database.dbname + "%"]):
        Database(stack.postgres, stack.redis, name).drop()


def assert_leaves_nothing(database, namespace):
    redis = database.redis.client()
    wait_for(lambda: not redis.exists(namespace, f"{namespace}:k"), "the heartbeat and the entry to go")
    wait_for(lambda: slots(database) == 0, "the slot to go")
    wait_for(lambda: not database.postgres.sql(
        "SELECT FROM pg_stat_activity WHERE datname = %s AND backend_type LIKE 'cachematic%%'", [database.dbname]),
        "the workers to go")


@pytest.mark.parametrize("options", ["", "WITH (FORCE)"])
def test_drop_database(stack, database, options):
    neighbour = primed(stack)
    namespace = primed(database).namespace
    database.disconnect()
    stack.sql(f"DROP DATABASE {database.dbname} {options}")
    assert_leaves_nothing(database, namespace)
    assert neighbour.sync() and neighbour.holds("k")


def test_a_drop_database_that_fails_leaves_it_caching(stack, database):
    primed(database)
    stack.sql(f"ALTER DATABASE {database.dbname} IS_TEMPLATE true")
    with pytest.raises(Exception, match="cannot drop a template database"):
        stack.sql(f"DROP DATABASE {database.dbname}")
    stack.sql(f"ALTER DATABASE {database.dbname} IS_TEMPLATE false")
    assert_caches(database)


def test_a_role_that_may_not_drop_a_database_cannot_disturb_it(stack, database):
    cache = primed(database)
    pid = database.status()["pid"]
    for statement in ("DROP DATABASE {0}", "ALTER DATABASE {0} RENAME TO {0}_x", "CREATE DATABASE {0}_x TEMPLATE {0}"):
        connection = stack.connect(options="-c role=pg_monitor")
        with pytest.raises(Exception, match="must be owner|permission denied"):
            connection.execute(statement.format(database.dbname))
    assert cache.sync() and cache.holds("k")
    assert database.status()["pid"] == pid


def test_drop_extension_and_create_it_again(database):
    namespace = primed(database).namespace
    database.sql("BEGIN; DROP EXTENSION cachematic; ROLLBACK")
    assert_caches(database)
    database.cache().fill("k", READ)
    database.sql("DROP EXTENSION cachematic")
    assert_leaves_nothing(database, namespace)
    database.sql(WRITE)
    database.sql("CREATE EXTENSION cachematic")
    assert_caches(database)


def test_rename(stack, database):
    namespace = primed(database).namespace
    database.disconnect()
    renamed = Database(stack.postgres, stack.redis, database.dbname + "_renamed")
    stack.sql(f"ALTER DATABASE {database.dbname} RENAME TO {renamed.dbname}")
    assert_leaves_nothing(database, namespace)
    assert renamed.namespace == f"cachematic:{renamed.dbname}"
    assert_caches(renamed)


@pytest.mark.parametrize("strategy", ["wal_log", "file_copy"])
def test_create_database_from_a_template(stack, database, strategy):
    primed(database)
    database.disconnect()
    copy = stack.new_database(database.dbname + "_copy", extension=False,
                              options=f"TEMPLATE {database.dbname} STRATEGY {strategy}")
    assert_caches(copy)
    assert_caches(database)


def test_move_to_another_tablespace(stack, database):
    primed(database)
    database.disconnect()
    stack.sql(f"CREATE TABLESPACE {database.dbname} LOCATION '{scratch_dir(for_server=True)}'")
    stack.sql(f"ALTER DATABASE {database.dbname} SET TABLESPACE {database.dbname}")
    assert_caches(database)


def test_dump_and_restore(stack, database):
    primed(database)
    dump = scratch_dir() / "dump"
    stack.postgres.run("pg_dump", "--format=custom", "--file", dump, dbname=database.dbname)
    copy = stack.new_database(database.dbname + "_copy", extension=False)
    stack.postgres.run("pg_restore", "--exit-on-error", "--single-transaction", "--dbname", copy.dbname, dump)
    assert_caches(copy)

    assert_caches(database)
    database.cache().fill("k", READ)
    stack.postgres.run("pg_restore", "--exit-on-error", "--clean", "--dbname", database.dbname, dump)
    assert database.value(READ) == 0
    assert_caches(database)


def test_a_dump_restores_where_the_library_is_not_loaded(stack, database):
    primed(database)
    dump = scratch_dir() / "dump"
    stack.postgres.run("pg_dump", "--format=custom", "--file", dump, dbname=database.dbname)
    with Postgres(library=False, build=True) as plain:
        plain.run("pg_restore", "--exit-on-error", "--dbname", "postgres", dump)
        assert plain.value(READ) == 0


def test_databases_are_independent(stack, database):
    first, second = primed(stack), primed(database)
    stack.sql(WRITE + "; SELECT cachematic.flush()")
    first.sync()
    second.sync()
    assert (first.holds("k"), second.holds("k")) == (False, True)
