"""Runs sqlsmith's statements inside scopes while a writer runs.

Fails on a crash, a leak, a restart of the invalidator, or an outcome that differs from the one outside a scope.
Statements run as a role without privileges, since sqlsmith calls any function that it finds.
"""

import argparse
import itertools
import re
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from typing import Iterator, NamedTuple

import psycopg
from psycopg.pq import DiagnosticField

from harness import Database, Stack, spawn

TIMED_OUT = b"57014"
CONFLICTS = {b"40001", b"40P01"}
REPEATS = 8
# PostgreSQL's own caches fill as sqlsmith reaches new functions and types, and the allocator keeps some slack.
ALLOWED_GROWTH = 24 << 20
SETTINGS = {"cachematic.max_memory": "16MB", "log_min_error_statement": "panic", "jit": "off"}


class Outcome(NamedTuple):
    sqlstate: bytes
    message: bytes
    rows: tuple[str, ...]


def generate(model: Database, seed: int, count: int, catalog: bool) -> Iterator[str]:
    command = ["sqlsmith", f"--target={model.dsn(user='smith')}", "--dry-run", f"--seed={seed}",
               f"--max-queries={count}", *([] if catalog else ["--exclude-catalog"])]
    process = spawn(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    assert process.stdout
    lines = []
    for line in process.stdout:
        lines.append(line)
        if line.endswith(";\n"):
            yield "".join(lines)
            lines = []
    if process.wait() != 0:
        raise RuntimeError(f"sqlsmith exited with {process.returncode}")


def private_memory(pid: int) -> int:
    match = re.search(r"RssAnon:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert match
    return int(match[1]) << 10


class Session:
    def __init__(self, stack: Stack, seed: int) -> None:
        self.connection = stack.connect(user="smith")
        self.connection.add_notice_handler(self._notice)
        self.counts: Counter[str] = Counter()
        self.failures = 0
        self._random = Random(seed)

    def fail(self, why: str) -> None:
        self.failures += 1
        print(f"FAILED: {why}\n", flush=True)

    def _notice(self, notice: psycopg.errors.Diagnostic) -> None:
        if re.search("leak|still|not closed", notice.message_primary or ""):
            self.fail(f"PostgreSQL warned: {notice.message_primary}")

    def compare(self, statement: str) -> None:
        """Runs the statement outside a scope and inside one, on one snapshot, and undoes what it wrote."""
        self.counts["statements"] += 1
        plan = self._random.choice(["nestloop", "hashjoin", "seqscan", "material", "tidscan"])
        outside, inside = set(), set()
        for attempt in range(REPEATS):
            self.connection.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL enable_{plan} = off")
            # The order alternates, as the first run can change the second: by taking a transaction id, for one.
            order = (False, True) if attempt % 2 else (True, False)
            outcomes = {in_scope: self._run(statement, in_scope) for in_scope in order}
            plain, scoped = outcomes[False], outcomes[True]
            self.connection.execute("COMMIT")
            if TIMED_OUT in (plain.sqlstate, scoped.sqlstate):
                self.counts["timed out"] += 1
                return
            if CONFLICTS & {plain.sqlstate, scoped.sqlstate}:
                self.counts["collided with the writer"] += 1
                return
            if plain == scoped:
                self.counts["same error" if plain.sqlstate else "same rows"] += 1
                return
            outside.add(plain)
            inside.add(scoped)
            if outside & inside or (scoped.sqlstate == plain.sqlstate and self._varies(statement)):
                self.counts["vary by themselves"] += 1
                return
        self.fail(f"{statement}\noutside a scope: {str(outside)[:500]}\ninside: {str(inside)[:500]}")

    def _varies(self, statement: str) -> bool:
        """Whether the statement's outcome changes from run to run with no scope at all."""
        with self.connection.transaction():
            self.connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            return len({self._run(statement, in_scope=False) for _ in range(3)}) > 1

    def _run(self, statement: str, in_scope: bool) -> Outcome:
        prologue = "SAVEPOINT run; SELECT setseed(0);"
        if in_scope:
            # With a ttl, reads of the clock and the catalogs are admitted too.
            ttl = self._random.choice(["NULL", "'1 min'", "'1 min'"])
            prologue += f"SELECT cachematic.begin_scope('smith:{self.counts['statements']}', ttl => {ttl});"
        self.connection.execute(prologue + "SET LOCAL statement_timeout = '250ms'")
        result = self.connection.pgconn.exec_(statement.encode())
        if self.connection.closed:
            raise ConnectionError(f"the server closed the connection during:\n{statement}")
        sqlstate = result.error_field(DiagnosticField.SQLSTATE) or b""
        rows = tuple(sorted(str([result.get_value(row, column) for column in range(result.nfields)])
                            for row in range(min(result.ntuples, 1000))))
        # A timeout that fires as the statement ends is reported by the next one.
        try:
            if in_scope and not sqlstate:
                admitted = self.connection.execute("SELECT cachematic.end_scope()").fetchall()[0][0]
                self.counts["admitted" if admitted else "refused"] += 1
            self.connection.execute("ROLLBACK TO run")
        except psycopg.errors.QueryCanceled:
            sqlstate = TIMED_OUT
            self.connection.execute("ROLLBACK TO run")
        return Outcome(sqlstate, result.error_field(DiagnosticField.MESSAGE_PRIMARY) or b"", rows)


def write(stack: Stack, seed: int, stopping: threading.Event) -> int:
    random, commits = Random(seed), 0
    with stack.postgres.connect(stack.dbname) as connection:
        while not stopping.wait(0.03):
            try:
                connection.execute(f"CALL churn({random.randrange(40)}, {random.randrange(1_000_000)})")
                commits += 1
            except psycopg.errors.DeadlockDetected:
                pass
    return commits


def fuzz(stack: Stack, seed: int, count: int) -> int:
    """Returns the number of failures."""
    stack.sql(Path(__file__).with_name("schema.sql").read_text())
    # sqlsmith learns from a copy without the extension, so that its statements open and close no scopes.
    model = stack.new_database(extension=False, options=f"TEMPLATE {stack.dbname}")
    model.sql(Path(__file__).with_name("prune.sql").read_text())
    statements = itertools.chain(generate(model, seed, count // 10, catalog=True),
                                 generate(model, seed, count - count // 10, catalog=False))
    stack.sql("CREATE EXTENSION cachematic; GRANT USAGE ON SCHEMA cachematic TO smith")
    stack.sync()
    session = Session(stack, seed)
    pids = {"the backend": session.connection.info.backend_pid, "the invalidator": stack.status()["pid"]}

    def memory_when_empty() -> dict[str, int]:
        stack.sql("SELECT cachematic.flush()")
        stack.sync()
        status = stack.status()
        if status["pid"] != pids["the invalidator"] or status["entries"]:
            raise RuntimeError(f"the invalidator restarted, or kept entries through a flush: {status}")
        return {name: private_memory(pid) for name, pid in pids.items()}

    stopping = threading.Event()
    began = time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write, stack, seed, stopping)
        try:
            for number, statement in enumerate(statements, 1):
                session.compare(statement)
                if number == count // 5:
                    warm = memory_when_empty()
                if number % 5000 == 0:
                    print(f"{time.monotonic() - began:6.0f} s  {number} statements, {session.failures} failures",
                          *(f"{private_memory(pid) >> 20} MB in {name}" for name, pid in pids.items()),
                          sep=", ", flush=True)
        finally:
            stopping.set()
    session.counts["commits by the writer"] = writer.result()

    print("".join(f"{number:10}  {name}\n" for name, number in session.counts.most_common()), end="")
    for name, size in memory_when_empty().items():
        print(f"{name} grew from {warm[name] >> 10} kB to {size >> 10} kB over the last four fifths")
        if size - warm[name] > ALLOWED_GROWTH:
            session.fail(f"{name} leaks memory")
    if not session.counts["admitted"]:
        session.fail("no scope was admitted")
    return session.failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--statements", type=int, default=5000)
    options = parser.parse_args()
    if options.statements < 10:
        parser.error("--statements must be at least 10")
    with Stack(SETTINGS, extension=False) as stack:
        try:
            failures = fuzz(stack, options.seed, options.statements)
            stack.postgres.require_no_crash()
        except Exception:
            print(stack.postgres.log()[-6000:], file=sys.stderr)
            raise
    print(f"{failures} failures")
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
