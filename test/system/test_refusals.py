"""Which scopes are refused and which are admitted, and what last_refusal() then names."""

import psycopg
import pytest

from outcomes import LIBRARY, MANY_LARGE_VALUES, answer

ODDITIES = LIBRARY + """
    CREATE UNLOGGED TABLE drafts (id int); CREATE SEQUENCE tickets; CREATE VIEW today AS SELECT current_date;
    CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
    CREATE FOREIGN TABLE imported (line text) SERVER files OPTIONS (filename 'PG_VERSION');
    CREATE FUNCTION stamp() RETURNS timestamptz LANGUAGE plpgsql STABLE AS 'BEGIN RETURN now(); END';
    CREATE FUNCTION this_day() RETURNS date LANGUAGE sql STABLE AS 'SELECT current_date';
    CREATE FUNCTION fickle() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE PROCEDURE echo(INOUT day date) LANGUAGE plpgsql AS 'BEGIN END';
    CREATE DOMAIN future AS date CHECK (VALUE > this_day()); CREATE DOMAIN past AS timestamptz CHECK (VALUE < now());
    CREATE TABLE plans AS SELECT '2999-01-01'::future AS day;
    CREATE FUNCTION deadline() RETURNS date LANGUAGE plpgsql STABLE
      AS 'DECLARE day future := make_date(2999, 1, 1); BEGIN RETURN day + 1; END';
    CREATE FUNCTION first_row(c refcursor, closing bool = false) RETURNS text LANGUAGE plpgsql STABLE
      AS 'DECLARE r record; BEGIN FETCH FIRST FROM c INTO r; IF closing THEN CLOSE c; END IF; RETURN r; END';
    SELECT lo_from_bytea(4242, 'large');
"""
ECHO = "PREPARE echo (date) AS SELECT $1"
HELD = "DECLARE held SCROLL CURSOR WITH HOLD FOR TABLE books"
INNER_SCOPE = "SELECT cachematic.begin_scope('inner'); SELECT cachematic.end_scope()"

# What the session does first, what it does in the scope, and what last_refusal() must name.
ALWAYS_REFUSED = [
    ("", "UPDATE books SET stock = 1", '"books"'),
    ("", "WITH gone AS (DELETE FROM loans RETURNING 1) SELECT count(*) FROM gone", '"loans"'),
    ("", "SELECT FROM books FOR SHARE", '"books"'),
    ("", "CREATE TABLE more (id int)", "CREATE TABLE"),
    ("BEGIN; UPDATE books SET stock = 1", "SELECT title FROM books", '"books"'),
    ("BEGIN; ALTER TABLE loans ADD note text", "SELECT title FROM books", "DDL"),
    ("BEGIN; GRANT SELECT ON books TO PUBLIC", "SELECT title FROM books", "DDL"),
    ("BEGIN; CREATE ROLE passing SUPERUSER; SET ROLE passing", "SELECT title FROM books", "DDL"),
    ("", "EXPLAIN ANALYZE CREATE TEMP TABLE copied AS TABLE books", "EXPLAIN"),
    ("CREATE TEMP TABLE basket (id int)", "TABLE basket", '"basket"'),
    ("", "TABLE drafts", '"drafts"'),
    ("", "TABLE imported", '"imported"'),
    ("", "SELECT last_value FROM tickets", '"tickets"'),
    ("", "SELECT nextval('tickets')", "nextval"),
    ("", "SELECT lo_get(4242)", "lo_get"),
    ("BEGIN; DECLARE early CURSOR FOR TABLE books", "FETCH early", '"books"'),
    ("DECLARE held CURSOR WITH HOLD FOR TABLE books", "FETCH held", '"held"'),
    (HELD, "SELECT first_row('held')", '"held"'),
    (f"{HELD}; FETCH held", "SELECT first_row('held')", '"held"'),
    (HELD, "SELECT first_row('held', closing => true)", '"held"'),
    (HELD, f"SELECT first_row('held'); {INNER_SCOPE}", '"held"'),
    ("BEGIN; PREPARE shelf AS TABLE books;"
     " DO $$DECLARE c refcursor := 'shown'; BEGIN OPEN c SCROLL FOR EXECUTE 'EXECUTE shelf'; MOVE c; END$$",
     "SELECT first_row('shown')", '"shown"'),
]
NEED_A_TTL = [
    ("", "SELECT now()", "now()"),
    ("", "TABLE today", "CURRENT_DATE"),
    ("SELECT stamp()", "SELECT stamp()", "now()"),
    ("", "SELECT this_day()", "CURRENT_DATE"),
    (ECHO, "EXECUTE echo(now())", "now()"),
    (ECHO, "EXECUTE echo(current_date)", "CURRENT_DATE"),
    (ECHO, "EXECUTE echo(this_day())", "CURRENT_DATE"),
    ("", "CALL echo(this_day())", "CURRENT_DATE"),
    ("", "SELECT '2999-01-01'::future", "CURRENT_DATE"),
    ("", "SELECT '2020-01-01'::past", "now()"),
    ("", "SELECT '{2999-01-01}'::future[]", "CURRENT_DATE"),
    ("", "SELECT '(2999-01-01)'::text::plans", "CURRENT_DATE"),
    ("", """SELECT json_populate_record(p, '{"day": "2999-01-01"}') FROM plans p""", "CURRENT_DATE"),
    ("", "SELECT deadline()", "CURRENT_DATE"),
    ("", "SELECT age(timestamp '2020-01-01')", "age()"),
    ("", "SELECT random()", "random()"),
    ("", "SELECT fickle()", "fickle()"),
    ("", "SELECT FROM books TABLESAMPLE BERNOULLI (50)", "TABLESAMPLE"),
    ("", "SELECT count(*) FROM pg_class", '"pg_class"'),
    ("", "SELECT pg_stat_get_numscans(1)", "pg_stat_get_numscans()"),
    ("", "SELECT xmax FROM books", '"books"'),
]
ADMITTED = [
    ("", "SELECT 1"),
    ("BEGIN; UPDATE loans SET days = 0", "TABLE books"),
    ("BEGIN; SAVEPOINT s; DELETE FROM books; ROLLBACK TO s", "TABLE books"),
    ("BEGIN ISOLATION LEVEL SERIALIZABLE", "SAVEPOINT s; TABLE books; RELEASE s; SET LOCAL work_mem = '1MB'"),
    ("", "SELECT to_char(date '2024-01-01', 'Mon'), format('%s', 1), concat(1, 2), current_user"),
    ("", "SELECT jsonb_agg(b), string_agg(title, ', ') FROM books b"),
    ("", "SELECT (timestamptz '2024-01-01' + interval '1 day')::timetz, date_trunc('day', timestamptz '2024-01-01')"),
    ("", "SELECT to_tsvector(name::regconfig, 'cats') FROM unnest('{english,simple}'::text[]) name"),
    ("", "SELECT tableoid::regclass::text, pg_typeof(id)::text FROM books"),
    ("", "SELECT xmlelement(name book, title), row_number() OVER () FROM books"),
    (ECHO, "EXECUTE echo(date '2024-01-01' + 1)"),
    ("", "TABLE plans"),
    (f"{HELD}; COMMIT; FETCH held", "TABLE books"),
    (f"{HELD}; COMMIT; FETCH held", "CLOSE held"),
    ("", f"BEGIN; {HELD}; COMMIT; {INNER_SCOPE}; SELECT first_row('held')"),
    ("", "CALL echo('2024-01-01')"),
    ("", "DO 'BEGIN PERFORM FROM books; END'"),
]


@pytest.fixture(scope="module")
def oddities(site):
    site.reset()
    site.write(ODDITIES)
    return site


def verdict(site, before, statement, ttl=None):
    """None if the scope was admitted, else why not."""
    reader = site.reader
    try:
        reader.execute(before)
        reader.execute("SELECT cachematic.begin_scope('entry', ttl => %s)", [ttl])
        statement(reader) if callable(statement) else reader.execute(statement)
        admitted, = reader.execute("SELECT cachematic.end_scope()").fetchone()
        return None if admitted else reader.execute("SELECT cachematic.last_refusal()").fetchone()[0]
    finally:
        reader.rollback()
        reader.execute("DISCARD ALL")
        site.sync()


@pytest.mark.parametrize("before, statement, named", ALWAYS_REFUSED)
def test_whatever_the_ttl(oddities, before, statement, named):
    assert named in verdict(oddities, before, statement, "1h")


@pytest.mark.parametrize("before, statement, named", NEED_A_TTL)
def test_without_a_ttl(oddities, before, statement, named):
    reason = verdict(oddities, before, statement)
    assert named in reason and "ttl" in reason
    assert verdict(oddities, before, statement, "1h") is None


@pytest.mark.parametrize("before, statement", ADMITTED)
def test_everything_else_is_admitted(oddities, before, statement):
    assert verdict(oddities, before, statement) is None


def test_a_failed_statement(oddities):
    def fail(reader):
        with pytest.raises(psycopg.errors.DivisionByZero):
            reader.execute("SELECT 1 / (id - 5) FROM books")

    assert "failed" in verdict(oddities, "", fail)


def test_a_write_that_overtakes(oddities):
    def overtaken(reader):
        reader.execute("SELECT name FROM authors WHERE id = 1")
        oddities.write("UPDATE authors SET name = name || '!' WHERE id = 1")

    assert '"authors"' in verdict(oddities, "", overtaken)


def test_a_large_object_read_by_the_protocols_function_call(oddities):
    shown = oddities.stack.postgres.run(
        "psql", "-Atq", "-c", "BEGIN", "-c", "SELECT cachematic.begin_scope('entry', ttl => '1h')",
        "-c", r"\lo_export 4242 /dev/null", "-c", "SELECT cachematic.end_scope(), cachematic.last_refusal()",
        dbname=oddities.stack.dbname)
    assert "f|" in shown and "lo_open" in shown


@pytest.mark.parametrize("source", ["books", "(SELECT title FROM books WHERE id = 5)"])
def test_copy_is_admitted_and_watched(oddities, source):
    def copy():
        with oddities.reader.cursor().copy(f"COPY {source} TO STDOUT") as rows:
            return len(list(rows))

    assert oddities.cache.compute("entry", copy)[1]
    oddities.write("UPDATE books SET title = title || '!' WHERE id = 5")
    assert not oddities.holds()


def test_a_failing_argument_gives_its_own_error(oddities):
    def fail(reader):
        with pytest.raises(psycopg.errors.UndefinedFunction):
            answer(reader, "EXECUTE echo(no_such_function())")

    assert "failed" in verdict(oddities, ECHO, fail)


def test_no_room(oddities):
    oddities.configure({"cachematic.max_memory": "4MB"})
    try:
        assert "max_memory" in verdict(oddities, "", MANY_LARGE_VALUES)
    finally:
        oddities.configure({"cachematic.max_memory": None})


def test_an_invalidator_that_is_not_running(oddities):
    oddities.reader.execute("SELECT cachematic.begin_scope('entry')")
    try:
        oddities.stack.redis.stop()
        oddities.stack.wait_for_state("redis down")
        admitted, reason = oddities.reader.execute(
            "SELECT cachematic.end_scope(), cachematic.last_refusal()").fetchone()
    finally:
        oddities.stack.redis.start()
    assert not admitted and "redis down" in reason
