"""What the tests of maintained entries share."""

import contextlib
import decimal
import functools
import json
import re

from psycopg.rows import dict_row

from harness import Stack, wait_for

# With a long max_staleness, a busy machine does not make a value late.
PATIENT = {"cachematic.max_staleness": "60s", "cachematic.debug_fault": "wait_points"}
parse = functools.partial(json.loads, parse_float=decimal.Decimal)


class Declarer:
    """A session that declares entries and writes, and a reader of their values."""

    def __init__(self, database, **options):
        self.database = database
        self.cache = database.cache(**options)
        self.sql = self.cache.connection.execute
        self.queries = {}

    def declare(self, key, query, *args):
        self.sql("SELECT cachematic.maintain(%s, %s, VARIADIC %s::text[])", [key, query, list(args)])
        self.queries[key] = query, args

    def maintain(self, key, query, *args):
        self.declare(key, query, *args)
        self.check(key)

    def rows(self, query, args=()):
        """The query's answer, as the JSON that jsonb_agg() gives."""
        bound = re.sub(r"\$(\d)", r"%(\1)s", query.replace("%", "%%"))
        return self.sql(f"SELECT coalesce(jsonb_agg(answer.*), '[]')::text FROM ({bound}) answer",
                        {str(n): arg for n, arg in enumerate(args, 1)}).fetchone()[0]

    def value(self, key):
        stored = self.cache.lookup(key)
        return None if stored is None else parse(stored)

    def check(self, *keys):
        """After sync(), these entries, or all, have their queries' answers."""
        self.cache.sync()
        for key in keys or self.queries:
            assert self.value(key) == parse(self.rows(*self.queries[key])), self.listed().get(key)

    def recovers(self):
        wait_for(lambda: self.check() is None, "the values to be rebuilt", ignore=(AssertionError,))

    def listed(self):
        """The rows of cachematic.maintained, by key."""
        cursor = self.cache.connection.cursor(row_factory=dict_row)
        return {row["key"]: row for row in cursor.execute("TABLE cachematic.maintained")}

    def row(self, key):
        return self.listed()[key]

    @contextlib.contextmanager
    def loads_paused(self):
        """Holds the checker after its next query. Gives a function that waits until it is held."""
        with self.database.connect() as holder:
            holder.execute("SELECT pg_advisory_lock(25453, hashtext('loaded'))")
            yield self.wait_until_held

    def wait_until_held(self):
        waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
        wait_for(lambda: self.sql(waiting).fetchone()[0], "the checker to be held")


@functools.cache
def _server():
    return Stack({**PATIENT, "max_prepared_transactions": 1})


@contextlib.contextmanager
def declarer_on_shared_server():
    """On an empty database. The harness stops the server when the process ends."""
    stack = _server().start()
    mark = len(stack.postgres.log())
    stack.sql("DELETE FROM cachematic.declarations")
    stack.reset()
    yield Declarer(stack)
    stack.disconnect()
    print(stack.postgres.log()[mark:][-4000:])
    stack.postgres.require_no_crash(mark)
