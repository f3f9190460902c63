"""Threads that read through the cache, write, and run DDL, recording a History as they go.

A writer holds its tenant's lock, and asks for all of that tenant's answers just before it commits. So the history
has each key's true answer after every commit, whatever the query. DDL holds every tenant's lock.
"""

import contextlib
import json
import math
import threading
import time
import traceback
from collections import Counter
from pathlib import Path
from random import Random
from typing import Any, Callable, Iterator, Optional, Sequence

import psycopg
import redis
from psycopg.rows import dict_row

from harness import Cache, Database, wait_for
from harness.postgres import Connection

from . import statements
from .history import History, Report, Violation

_SEARCH_PATH = "-c search_path=front,public"
_ALL_TENANTS = range(statements.TENANTS)
_REDIS_ERRORS = (redis.RedisError, redis.exceptions.RedisClusterException, OSError)
# DDL takes its locks in another order than readers do.
_LOCK_ERRORS = (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected)


class Workload:
    """Runs from `with` to its end, in a database that has the extension and none of the workload's tables.

    reader: makes a reader's Cache from its connection, for a Redis other than `database.redis`. It is called again
        after any error. Give its Redis client a short timeout.
    maintained: whether maintained entries are declared and read.

    The seed fixes each thread's choices, not how the threads interleave.
    """

    def __init__(self, database: Database, *, seed: int = 1, reader: Optional[Callable[[Connection], Cache]] = None,
                 maintained: bool = False) -> None:
        self.database = database
        self.history = History(database.value(
            "SELECT extract(epoch FROM current_setting('cachematic.max_staleness')::interval)::float8"))
        self.counts: Counter[str] = Counter()
        self._reader = reader or (lambda connection: Cache(connection, self.database.redis.client(socket_timeout=1)))
        self._reads = [statements.queries(statements.READS, tenant) for tenant in _ALL_TENANTS]
        self._maintained = [statements.queries(statements.MAINTAINED if maintained else {}, tenant)
                            for tenant in _ALL_TENANTS]
        self._locks = [threading.Lock() for _ in _ALL_TENANTS]
        self._turnstile = threading.Lock()
        self._stopping = threading.Event()
        self._errors: list[Violation] = []
        loops = [self._read_loop] * 3 + [self._write_loop] * 2 + [self._sync_loop, self._ddl_loop]
        self._threads = [threading.Thread(target=self._keep_running, args=(loop, Random(f"{seed}/{number}")),
                                          daemon=True) for number, loop in enumerate(loops)]

    def __enter__(self) -> "Workload":
        self.database.sql(Path(__file__).with_name("schema.sql").read_text())
        self._observe(_ALL_TENANTS, time.monotonic())
        for declarations in self._maintained:
            for key, query in declarations.items():
                self.database.sql("SELECT cachematic.maintain(%s, %s)", [key, query])
                self.history.maintained(key)
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(0.2 if error_type else 60)
            if thread.is_alive() and not error_type:
                raise TimeoutError("a reader or writer is stuck")

    def check(self) -> Report:
        """Judges the history, after the workload has ended. A statement that failed without cause is a violation."""
        report = self.history.check()
        report.violations += self._errors
        return report

    def wait_for_hits(self, count: int = 50, timeout: float = 120) -> None:
        """Waits until caching works: sync() is true, and then writers commit and readers store and hit."""
        goals = {"syncs": 2, "commits": 5, "stores": 3, "hits": count}
        if any(self._maintained):
            goals["maintained hits"] = 3
        for name, more in goals.items():
            goal = self.counts[name] + more
            try:
                wait_for(lambda: self._errors or self.counts[name] >= goal, f"{more} more {name}", timeout)
            except TimeoutError as error:
                raise TimeoutError(f"{error}; status is {self.database.status()}") from None

    def outlast_the_bound(self) -> None:
        """Lets writers commit, and then readers read for longer than any of those commits may go unnoticed."""
        goal = self.counts["commits"] + 30
        wait_for(lambda: self.counts["commits"] >= goal, "more commits")
        time.sleep(self.history.max_staleness + 0.5)

    @contextlib.contextmanager
    def writers_paused(self) -> Iterator[None]:
        """Holds writers back, as for a failover. Set `database` inside it to move everyone to another server."""
        with self._holding(_ALL_TENANTS):
            began = time.monotonic()
            yield
            self._observe(_ALL_TENANTS, began)

    @contextlib.contextmanager
    def _holding(self, tenants: Sequence[int]) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            # Python's locks are not fair: without the turnstile, writers would starve DDL.
            with self._turnstile:
                for tenant in tenants:
                    held.enter_context(self._locks[tenant])
            yield

    def _connect(self, user: str = "postgres") -> "contextlib.closing[Connection]":
        database = self.database
        return contextlib.closing(database.postgres.connect(database.dbname, user=user, options=_SEARCH_PATH))

    def _goes_on(self, connection: Connection) -> bool:
        return not self._stopping.is_set() and connection.info.port == self.database.postgres.port

    def _keep_running(self, loop: Callable[[Random], None], random: Random) -> None:
        while not self._stopping.is_set():
            try:
                loop(random)
            except Exception as error:
                if not (isinstance(error, _REDIS_ERRORS + _LOCK_ERRORS) or _is_disconnection(error)):
                    self._errors.append(Violation("promise 4", loop.__name__, time.monotonic() - self.history.origin,
                                                  traceback.format_exc(limit=-3)))
                self._stopping.wait(0.05)

    def _read_loop(self, random: Random) -> None:
        with self._connect("chaos_reader") as connection, contextlib.closing(self._reader(connection)) as cache:
            cache.lease_ms = 2000
            while self._goes_on(connection):
                tenant = random.choice(_ALL_TENANTS)
                key = random.choice([*self._reads[tenant], *self._maintained[tenant]])
                if self._lookup(cache, key) is not None:
                    time.sleep(0.0005)
                elif key in self._reads[tenant]:
                    with contextlib.suppress(psycopg.errors.InsufficientPrivilege):
                        self._miss(cache, key, self._reads[tenant][key], random)

    def _lookup(self, cache: Cache, key: str) -> Any:
        began = time.monotonic()
        stored = cache.lookup(key)
        if stored is None:
            return None
        ended = time.monotonic()
        value = json.loads(stored)
        self.history.hit(key, value, began, ended)
        self.counts["maintained hits" if key.startswith("kept-") else "hits"] += 1
        return value

    def _miss(self, cache: Cache, key: str, query: str, random: Random) -> None:
        connection = cache.connection

        def build() -> Any:
            value = connection.cursor(row_factory=dict_row).execute(query, prepare=prepare).fetchall()
            # Leaves room for a commit between the read and its admission.
            time.sleep(random.choice([0, 0, 0, 0.002, 0.02]))
            return json.loads(json.dumps(value, default=int))

        # A prepared SELECT * fails once its table gains a column.
        prepare = random.random() < 0.5 and not key.startswith("path:")
        if random.random() < 0.05:
            connection.execute(random.choice(statements.PLANS))
        with contextlib.ExitStack() as transaction:
            if random.random() < 0.1 and key.startswith(("point:", "toast:")):
                transaction.enter_context(connection.transaction())
                # A snapshot older than the lease. The lock comes first because a table's rewrite ignores snapshots.
                connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; "
                                   "LOCK authors IN ACCESS SHARE MODE; SELECT pg_sleep(0.01)")
            _, stored = cache.compute(key, build)
        self.counts["stores" if stored else "misses not stored"] += 1

    def _sync_loop(self, random: Random) -> None:
        with self._connect() as connection:
            while self._goes_on(connection):
                self._sync(connection)
                time.sleep(random.uniform(0, 0.05))

    def _sync(self, connection: Connection) -> None:
        began = time.monotonic()
        if connection.execute("SELECT cachematic.sync('200ms')").fetchall()[0][0]:
            self.history.sync(began, time.monotonic())
            self.counts["syncs"] += 1

    def _write_loop(self, random: Random) -> None:
        with self._connect() as connection:
            while self._goes_on(connection):
                tenant = random.choice(_ALL_TENANTS)
                self._commit(connection, [tenant], self._some_writes(tenant, random), random)
                time.sleep(random.uniform(0, 0.02))

    def _ddl_loop(self, random: Random) -> None:
        with self._connect() as connection:
            connection.execute("SET lock_timeout = '200ms'")
            while not self._stopping.wait(random.uniform(0.05, 0.5)) and self._goes_on(connection):
                tenant = random.choice(_ALL_TENANTS)
                steps = [statements.fill_in(random.choice(list(statements.DDL.values())), tenant, random)]
                if random.random() < 0.5:
                    steps = self._some_writes(tenant, random) + steps + self._some_writes(tenant, random)
                self.counts["ddl"] += self._commit(connection, _ALL_TENANTS, steps, random)

    @staticmethod
    def _some_writes(tenant: int, random: Random) -> list[str]:
        return [statements.fill_in(write, tenant, random)
                for write in random.choices(statements.WRITES, k=random.randint(1, 3))]

    def _commit(self, connection: Connection, tenants: Sequence[int], steps: list[str], random: Random) -> bool:
        ending = random.choices(["commit", "asynchronous", "rollback"], [16, 3, 1])[0]
        with self._holding(tenants):
            if not self._goes_on(connection):
                return False
            script = "; ".join(steps)
            connection.execute(f"BEGIN; {script}")
            if ending == "rollback":
                connection.execute("ROLLBACK")
                return False
            answers = self._answers(connection, tenants)
            began = time.monotonic()
            try:
                connection.execute("SET LOCAL synchronous_commit = off; COMMIT" if ending == "asynchronous"
                                   else "COMMIT")
                self._record(answers, began, time.monotonic(), script)
                if ending == "asynchronous":
                    self._sync(connection)
                    # Until a later commit is flushed, a crash can undo this one.
                    connection.execute("SELECT pg_logical_emit_message(true, 'chaos', '')")
            except psycopg.Error:
                self._record(answers, began, math.inf, script)
                self._observe(tenants, began)
                raise
        self.counts["commits"] += 1
        return True

    def _answers(self, connection: Connection, tenants: Sequence[int]) -> dict[str, Any]:
        queries = {key: query for tenant in tenants
                   for key, query in (self._reads[tenant] | self._maintained[tenant]).items()}
        connection.execute("SET LOCAL ROLE chaos_reader")
        return connection.execute("SELECT jsonb_object_agg(key, answer(value)) FROM jsonb_each_text(%s::jsonb)",
                                  [json.dumps(queries)]).fetchall()[0][0]

    def _record(self, answers: dict[str, Any], possible_from: float, certain_from: float, cause: str) -> None:
        for key, value in answers.items():
            self.history.state(key, value, possible_from, certain_from, cause)

    def _observe(self, tenants: Sequence[int], possible_from: float) -> None:
        """Records what the database holds, as soon as it is up."""
        def answers() -> dict[str, Any]:
            with self._connect() as connection, connection.transaction():
                return self._answers(connection, tenants)

        found = wait_for(answers, "PostgreSQL to come back", 300, ignore=(psycopg.OperationalError,))
        self._record(found, possible_from, time.monotonic(), "a start or a failover")


def _is_disconnection(error: Exception) -> bool:
    return isinstance(error, psycopg.OperationalError) and (error.sqlstate or "57P").startswith(("57P", "08"))
