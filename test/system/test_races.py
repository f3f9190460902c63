"""Each race of docs/architecture.md, held still by a wait point, a lock or a snapshot."""

import concurrent.futures
import contextlib

import psycopg
import pytest

from harness import wait_for
from outcomes import KEY, LIBRARY, Site
from support import ABSENT_STANDBY, decoded_but_invisible

TITLE = "SELECT title FROM books WHERE id = 5"
RETITLE = "UPDATE books SET title = title || '!' WHERE id = 5"
CHEAPEST = "SELECT min(price) FROM books WHERE author = 1"


@pytest.fixture(scope="module")
def served():
    with Site.serving({"cachematic.debug_fault": "wait_points", **ABSENT_STANDBY}) as site:
        yield site


@pytest.fixture
def site(served):
    served.reset()
    served.write(LIBRARY)
    # The invalidator keeps the rows of a table's changes from its first read on.
    served.fill("SELECT FROM books WHERE id = -1", "warm")
    served.sync()
    return served


@pytest.fixture
def background():
    with concurrent.futures.ThreadPoolExecutor() as pool:
        yield pool.submit


@contextlib.contextmanager
def paused(site, point):
    """Holds whichever process comes to the wait point. Gives a function that waits until one has."""
    with site.stack.connect() as holder:
        holder.execute("SELECT pg_advisory_lock(25453, hashtext(%s))", [point])
        waiting = "SELECT 1 FROM pg_locks WHERE classid = 25453 AND objid = hashtext(%s)::oid AND NOT granted"
        yield lambda: wait_for(lambda: holder.execute(waiting, [point]).fetchone(), f"a process at {point}")


def stored(site, build):
    """Whether the lease recipe left a value behind, once the dust has settled."""
    site.cache.compute(KEY, build)
    site.sync()
    return site.holds()


@pytest.mark.parametrize("write, survives", [(RETITLE, False), ("DELETE FROM books WHERE id = 6", True)])
def test_a_commit_between_read_and_admission(site, background, write, survives):
    with paused(site, "before_submit") as arrival:
        scope = background(site.cache.compute, KEY, lambda: site.read(TITLE))
        arrival()
        site.write(write)
    assert scope.result()[1] == survives
    site.sync()
    assert site.holds() == survives


@pytest.mark.parametrize("write, survives", [(RETITLE, False), ("DELETE FROM books WHERE id = 6", True)])
def test_a_snapshot_from_before_the_scope(site, write, survives):
    site.reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    site.write(write)
    assert stored(site, lambda: site.read(TITLE)) == survives


def test_a_commit_that_a_later_statement_saw_does_not_refuse(site):
    def build():
        site.write(RETITLE)
        return site.read(TITLE)

    assert stored(site, build)


def test_a_writer_that_was_open_during_the_read(site):
    with site.stack.connect() as slow:
        slow.execute(f"BEGIN; {RETITLE}")
        site.write("DELETE FROM loans")

        def build():
            value = site.read(TITLE)
            slow.execute("COMMIT")
            site.sync()
            return value

        assert not stored(site, build)


def test_a_commit_that_is_decoded_before_it_is_visible(site):
    site.fill(TITLE, "witness")
    with decoded_but_invisible(site.stack, RETITLE):
        wait_for(lambda: not site.holds("witness"), "the commit to be decoded")
        assert not site.cache.compute(KEY, lambda: site.read(TITLE))[1]
        assert '"books"' in site.cache.refusal
    assert stored(site, lambda: site.read(TITLE))


def test_a_recheck_waits_until_its_commit_is_visible(site):
    site.set_recheck("always")
    site.fill(CHEAPEST)
    site.fill("SELECT title FROM books WHERE id = 4", "witness")
    rechecks = site.counter("rechecks")
    with decoded_but_invisible(site.stack, "DELETE FROM books WHERE id = 4"):
        wait_for(lambda: not site.holds("witness"), "the commit to be decoded")
        assert not site.cache.try_sync(0.3)
        assert site.counter("rechecks") == rechecks
    site.sync()
    assert not site.holds()


def test_the_scopes_own_transaction_commits_before_it_is_judged(site, background):
    site.cache.redis.set(site.cache.redis_key(KEY), "value")
    # Its id is below the snapshot's xmax, and snapshots do not list their own transaction.
    site.reader.execute("BEGIN; UPDATE loans SET days = 0 WHERE id = 0")
    site.write("DELETE FROM authors")
    site.reader.execute(f"SELECT cachematic.begin_scope('{KEY}'); {TITLE}")
    admitted = site.counter("scopes_admitted")
    with paused(site, "decoded") as arrival:
        nudge = background(site.sync)
        arrival()
        # The scope stays in the inbox, whether or not its backend waits for the answer.
        site.reader.execute(f"SELECT cachematic.end_scope(); {RETITLE}; COMMIT")
    nudge.result()
    site.sync()
    assert site.counter("scopes_admitted") == admitted
    assert not site.holds()


def test_a_scope_that_arrives_while_commits_are_decoded(site, background):
    site.cache.redis.set(site.cache.redis_key(KEY), "value")
    site.reader.execute(f"SELECT cachematic.begin_scope('{KEY}'); {TITLE}")
    site.writer.execute(RETITLE)
    with paused(site, "decoded") as arrival:
        syncing = background(site.sync)
        arrival()
        ending = background(site.reader.execute, "SELECT cachematic.end_scope()")
        waiting = "SELECT 1 FROM pg_stat_activity WHERE query LIKE '%end_scope()' AND wait_event_type = 'Extension'"
        wait_for(lambda: ending.done() or site.stack.value(waiting), "the scope to be in the inbox")
    syncing.result()
    assert not site.holds()
    assert not ending.result().fetchone()[0]


def test_a_scope_that_does_not_wait_for_its_verdict(site, background):
    site.sync()
    site.cache.redis.set(site.cache.redis_key(KEY), "value")
    site.reader.execute(f"SELECT cachematic.begin_scope('{KEY}'); {TITLE}")
    with paused(site, "decoded") as arrival:
        nudge = background(site.sync)
        arrival()
        site.stack.sql(RETITLE)
        # The invalidator is held, and has not decoded that commit.
        assert site.reader.execute("SELECT cachematic.end_scope()").fetchone()[0]
    nudge.result()
    site.sync()
    assert not site.holds()


def test_ddl_that_is_visible_before_its_invalidation_messages(site, background):
    define = "CREATE OR REPLACE FUNCTION edition() RETURNS int LANGUAGE sql STABLE AS 'SELECT {}'"
    site.write(define.format(1))
    site.reader.execute("PREPARE edition AS SELECT edition()")
    old = site.read("EXECUTE edition")
    with site.stack.connect() as migration, paused(site, "ddl_visible") as arrival:
        replacing = background(migration.execute, define.format(2))
        arrival()
        site.sync()
        assert site.cache.compute(KEY, lambda: site.read("EXECUTE edition")) == (old, False)
        assert "DDL" in site.cache.refusal
    replacing.result()
    assert site.fill("EXECUTE edition") != old


def test_a_write_that_races_a_recheck(site):
    """The second write touches only what the recheck read, and commits before the invalidator knows of those reads."""
    site.set_recheck("always")
    site.write("UPDATE authors SET name = 'twin' WHERE id IN (1, 2)")
    site.fill("SELECT name FROM books b JOIN authors a ON a.id = b.author WHERE b.id = 5")
    site.fill("SELECT name FROM authors WHERE id = 2", "witness")
    site.sync()
    with paused(site, "rechecked") as arrival:
        site.writer.execute("UPDATE books SET author = 2 WHERE id = 5")
        arrival()
        site.writer.execute("UPDATE authors SET name = 'other' WHERE id = 2")
        wait_for(lambda: not site.holds("witness"), "the second write to be matched")
        assert site.holds()
        assert not site.cache.try_sync(0.1)
    site.sync()
    assert not site.holds()


def test_depend_on_an_entry_whose_drop_is_on_its_way(site):
    """The inner entry is live again by the time the outer ends, but the outer may have read its old value."""
    site.fill(TITLE, "inner")
    site.sync()
    drops = site.counter("drops")
    site.cache.redis.execute_command("CLIENT PAUSE 60000 WRITE")
    try:
        site.writer.execute(RETITLE)
        wait_for(lambda: site.counter("drops") > drops, "the drop to be issued")
        site.reader.execute(f"SELECT cachematic.begin_scope('{KEY}')")
        assert site.holds("inner")
    finally:
        site.cache.redis.execute_command("CLIENT UNPAUSE")
    site.sync()
    with contextlib.closing(site.stack.cache()) as other:
        other.fill("inner", TITLE)
    site.reader.execute("SELECT cachematic.depend_on('inner')")
    assert site.reader.execute("SELECT cachematic.end_scope(), cachematic.last_refusal() ~ 'inner'").fetchone() == (
        False, True)


def test_depend_on_an_entry_whose_write_is_not_yet_decoded(site):
    site.fill(TITLE, "inner")

    def build():
        site.reader.execute("SELECT cachematic.depend_on('inner')")
        site.writer.execute(RETITLE)

    assert not stored(site, build)


def test_a_statement_that_goes_on_after_it_has_ended_an_inner_scope(site):
    def build():
        site.reader.execute("SELECT cachematic.begin_scope('inner')")
        return site.read(f"SELECT cachematic.end_scope(), ({TITLE})")

    assert stored(site, build)
    site.write(RETITLE)
    assert not site.holds()


@pytest.mark.parametrize("call, left_open", [("abort_scope()", 1), ("begin_scope('more')", 3)])
def test_a_function_that_is_computed_twice_opens_or_closes_a_scope_once(site, call, left_open):
    site.write(f"""
        CREATE FUNCTION meddle() RETURNS int LANGUAGE plpgsql IMMUTABLE
          AS $$BEGIN PERFORM cachematic.{call}; RETURN 1; END$$;
        CREATE PROCEDURE take(n int) LANGUAGE plpgsql AS 'BEGIN END'""")
    site.reader.execute("SELECT cachematic.begin_scope('outer'); SELECT cachematic.begin_scope('inner')")
    site.reader.execute("CALL take(meddle())")
    for _ in range(left_open):
        site.reader.execute("SELECT cachematic.end_scope()")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        site.reader.execute("SELECT cachematic.end_scope()")
