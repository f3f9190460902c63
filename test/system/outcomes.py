"""Tables of cases: a read, then writes that must each keep or drop its entry.

The database checks every label. A `keep` must leave the answer as it was, and a `drop` must change it.
"""

import contextlib
from typing import NamedTuple

import psycopg
import pytest

from harness import Stack, wait_for

KEY = "entry"
# An invalidator that a busy machine starves for max_staleness starts again with a flush, which no `keep` survives.
SETTINGS = {"cachematic.recheck": "off", "cachematic.max_staleness": "120s", "cachematic.recheck_timeout": "60s",
            "autovacuum": "off", "jit": "off"}
FULL_ROWS = "SELECT cachematic.log_full_rows_in('public')"
JOINS = {
    "loop": "SET enable_hashjoin = off; SET enable_mergejoin = off",
    "hash": "SET enable_nestloop = off; SET enable_mergejoin = off",
    "merge": "SET enable_nestloop = off; SET enable_hashjoin = off",
}
NO_INDEXES = "SET enable_indexscan = off; SET enable_indexonlyscan = off; SET enable_bitmapscan = off"
INDEXES = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off"

# Book n is by author n / 4 and costs 10 n. Authors from 10 on have no books. Books below 20 have two loans each.
LIBRARY = """
    CREATE TABLE authors (id int PRIMARY KEY, name text, born int);
    CREATE TABLE books (id int PRIMARY KEY, author int, title text, price int, stock int DEFAULT 0);
    CREATE TABLE loans (id int PRIMARY KEY, book int, days int);
    INSERT INTO authors SELECT n, 'author ' || n, 1900 + n FROM generate_series(0, 14) n;
    INSERT INTO books SELECT n, n / 4, 'book ' || n, 10 * n FROM generate_series(0, 39) n;
    INSERT INTO loans SELECT n, n / 2, n FROM generate_series(0, 39) n;
    CREATE INDEX ON books (author);
    ANALYZE authors, books, loans;
"""
MANY_LARGE_VALUES = """
    SELECT (SELECT count(*) FROM books WHERE title = wanted)
    FROM (SELECT repeat('x', 20000) || n AS wanted FROM generate_series(1, 50) n OFFSET 0) s
"""


def answer(connection, query, ordered=False):
    """The column names and rows of each statement, as the server printed them."""
    cursor = connection.execute(query)
    results = []
    while True:
        result = cursor.pgresult
        columns = range(result.nfields)
        rows = [repr([result.get_value(row, column) for column in columns]) for row in range(result.ntuples)]
        results += [repr([result.fname(column) for column in columns]), *(rows if ordered else sorted(rows))]
        if not cursor.nextset():
            return results


class Site:
    """A stack with one reader and one writer."""

    def __init__(self, stack):
        self.stack = stack
        self.writer = stack.connect()
        self.cache = stack.cache()

    @classmethod
    @contextlib.contextmanager
    def serving(cls, settings=None, **options):
        with Stack({**SETTINGS, **(settings or {})}, **options) as stack:
            yield cls(stack)
            stack.postgres.require_no_crash()

    @property
    def reader(self):
        return self.cache.connection

    def reset(self, recheck="off"):
        """Leaves fresh sessions, an empty schema public, and no entries."""
        if self.reader.closed or self.writer.closed:
            self.stack.postgres.wait_until_up()
            self.writer, self.cache = self.stack.connect(), self.stack.cache()
        for connection in (self.reader, self.writer):
            connection.rollback()
            connection.execute("DISCARD ALL")
        self.set_recheck(recheck)
        self.write("""
            DO $$ DECLARE name text; BEGIN
              FOR name IN SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema|cachematic)' LOOP
                EXECUTE format('DROP SCHEMA %I CASCADE', name);
              END LOOP;
              FOR name IN SELECT rolname FROM pg_roles WHERE oid >= 16384 LOOP
                EXECUTE format('DROP OWNED BY %1$I; DROP ROLE %1$I', name);
              END LOOP;
            END $$;
            CREATE SCHEMA public; GRANT USAGE ON SCHEMA public, cachematic TO PUBLIC; SELECT cachematic.flush()""")

    def set_recheck(self, mode):
        if mode != self.stack.postgres.settings["cachematic.recheck"]:
            self.configure({"cachematic.recheck": mode})

    def configure(self, settings):
        self.stack.postgres.reload(settings)
        # The first round may have begun before the signal came.
        self.sync()
        self.sync()

    def sync(self):
        wait_for(lambda: self.writer.execute("SELECT cachematic.sync()").fetchone()[0], "sync()")

    def write(self, statement):
        self.writer.execute(statement)
        self.sync()

    def holds(self, key=KEY):
        return self.cache.redis.exists(self.cache.redis_key(key)) == 1

    def fill(self, query, key=KEY, **scope):
        self.cache.redis.delete(self.cache.redis_key(key))
        value, stored = self.cache.compute(key, lambda: self.read(query), **scope)
        assert stored, f"refused: {self.cache.refusal}"
        return value

    def read(self, query):
        return answer(self.reader, query, ordered="ORDER BY" in query)

    def counter(self, name):
        return self.writer.execute(f"SELECT {name} FROM cachematic.status").fetchone()[0]


class Step(NamedTuple):
    statement: str
    held: bool
    changes: object  # None if either will do


def keep(statement):
    return Step(statement, True, False)


def drop(statement):
    """It changes the answer, or makes the read fail."""
    return Step(statement, False, True)


def needless(statement):
    """A drop that docs/precision.md owns up to."""
    return Step(statement, False, False)


def falls(statement):
    """It drops the entry, whether or not the answer changes."""
    return Step(statement, False, None)


def unchecked(statement):
    """It prepares for a later step."""
    return Step(statement, None, None)


class Case:
    """`reader` sets the reader's session up; `plan` lists what its EXPLAIN must show, so that a case hits its rule."""

    def __init__(self, name, read, *steps, setup=LIBRARY, reader="", plan=(), ttl=None):
        self.name, self.read, self.steps = name, read, steps
        self.setup, self.reader, self.plan, self.ttl = setup, reader, plan, ttl

    def check(self, site, *, full_rows, reader="", recheck="off", bystander=False):
        site.reset(recheck)
        site.write(f"{self.setup}; {FULL_ROWS if full_rows else ''}")
        if bystander:
            site.write("CREATE SCHEMA elsewhere; CREATE TABLE elsewhere.quiet (id int)")
            site.reader.execute("SET search_path = elsewhere")
            site.fill("TABLE quiet", "bystander")
            site.reader.execute("RESET search_path")
        site.reader.execute(f"{reader}; {self.reader}")
        if self.plan:
            plan = "\n".join(line for line, in site.reader.execute(f"EXPLAIN (COSTS OFF) {self.read}"))
            assert all(part in plan for part in self.plan), plan

        value = None
        for step in self.steps:
            if value is None and step.held is not None:
                value = site.fill(self.read, ttl=self.ttl)
            site.write(step.statement)
            held = site.holds()
            if step.changes is not None:
                assert (self._answer(site) != value) == step.changes, f"wrongly labelled: {step.statement}"
            assert step.held in (held, None), (
                f"{'kept' if held else 'dropped'} after {step.statement}\n{site.stack.postgres.log()[-1000:]}")
            value = value if held else None
        assert not bystander or site.holds("bystander"), "an unrelated entry fell too"

    def _answer(self, site):
        try:
            return site.read(self.read)
        except psycopg.DatabaseError as error:
            site.reader.rollback()
            return str(error)


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name.replace(" ", "_"))
