"""Standbys, promotion, and servers that are given one namespace."""

import pytest

from chaos import Workload
from harness import Database, Postgres, wait_for
from support import QUICK, READ, TABLE, WRITE, admitted, assert_caches, primed, wait_for_detail


def test_a_base_backup_idles_as_a_standby_and_serves_once_promoted(new_stack):
    stack = new_stack(QUICK)
    cache = primed(stack)
    with stack.postgres.standby() as server:
        standby = Database(server, stack.redis, stack.dbname)
        assert standby.status()["state"] == "standby"
        connection = standby.connect()
        assert not admitted(connection)
        assert "standby" in connection.execute("SELECT cachematic.last_refusal()").fetchone()[0]
        assert cache.sync() and cache.holds("k")
        stack.postgres.stop()
        server.promote()
        wait_for(lambda: standby.status()["state"] == "running", "the promoted server to serve")
        assert_caches(standby)


def test_promotion_with_the_old_primary_left_running(new_stack):
    old = new_stack(QUICK)
    with old.postgres.standby() as standby:
        new = Database(standby, old.redis, old.dbname)
        with Workload(old) as workload:
            workload.wait_for_hits()
            assert new.status()["state"] == "standby"
            assert not standby.value("SELECT count(*) FROM pg_replication_slots")
            with workload.writers_paused():
                standby.wait_for_replay(old.postgres)
                standby.promote()
                workload.database = new
            workload.wait_for_hits(500)
            workload.outlast_the_bound()
        workload.check().require_clean()

        assert "promoted server" in old.wait_for_state("fenced")["detail"]
        assert "older primary" in wait_for_detail(new, "still runs")
        cache = old.cache()
        assert not cache.try_sync(0.2)
        assert cache.compute("k", lambda: 1) == (1, False) and cache.refusal


@pytest.mark.slow
def test_a_deposed_primary_that_is_written_to_stops_all_hits(new_stack):
    production = new_stack(QUICK)
    production.sql(TABLE)
    with production.postgres.standby() as copy:
        copy.promote()
        staging = Database(copy, production.redis, production.dbname)
        staging.sync()
        staging.cache().fill("k", READ)
        reader = production.cache()

        def write():
            production.sql(WRITE)
            return not reader.holds("k") and staging.status()["state"] == "fenced"

        wait_for(write, "production's readers to miss")
        assert "also used by" in staging.status()["detail"] and production.status()["state"] == "fenced"

    wait_for(lambda: not reader.redis.exists("cachematic:app:\0owner"), "the copy's lease to run out")
    production.sql("SELECT pg_terminate_backend(pid) FROM cachematic.status")
    production.sync()
    assert not reader.holds("k")


@pytest.mark.slow
def test_a_promoted_server_that_must_wait_ends_the_old_heartbeat(new_stack):
    old = new_stack({**QUICK, "max_prepared_transactions": 1})
    old.sql(TABLE)
    old.cache().fill("k", READ)
    old.sql("BEGIN; INSERT INTO t VALUES (99); PREPARE TRANSACTION 'open'")
    with old.postgres.standby() as standby:
        standby.promote()
        new = Database(standby, old.redis, old.dbname)
        new.sql(WRITE)
        cache = new.cache()
        wait_for(lambda: not cache.holds("k"), "the old primary's entry to stop being a hit", 20)
        new.sql("COMMIT PREPARED 'open'")
        new.sync()
        assert cache.get("k", READ) == [[1]]


def test_two_unrelated_servers_with_one_namespace(new_stack):
    production = new_stack(QUICK)
    production.sql(TABLE)
    cache = production.cache()
    cache.fill("k", READ)
    with Postgres({"cachematic.redis_url": production.redis.url}) as other:
        other.sql("CREATE DATABASE app")
        staging = Database(other, production.redis, "app")
        staging.sql("CREATE EXTENSION cachematic")
        for side in (production, staging):
            assert "also used by" in side.wait_for_state("fenced")["detail"]
            assert side.postgres.log().count("also used by") == 1
            reader = side.cache()
            assert not reader.holds("k") and not reader.try_sync(0.1)
            assert not reader.compute("other", lambda: 1)[1]
        staging.sql("ALTER DATABASE app SET cachematic.namespace = 'staging'")
        staging.sync()
        production.sync()
        cache.fill("k", READ)
        assert cache.holds("k")
