"""Servers set up for measuring, and ways to load them."""

import contextlib
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from typing import Iterable, Iterator, Optional, Sequence

from harness import Database, Postgres, Redis, Stack, scratch_dir
from harness.postgres import Settings

from .native import built

IDENTITIES = ("default", "full")
# Background work would land on one side of a comparison by chance.
SETTINGS = {"shared_buffers": "512MB", "max_wal_size": "8GB", "checkpoint_timeout": "1h", "autovacuum": "off",
            "jit": "off", "max_connections": 200}


def with_cachematic(settings: Optional[Settings] = None) -> Stack:
    """Cachematic with its default settings, and Redis on a Unix socket like PostgreSQL."""
    return Stack({**SETTINGS, **(settings or {})}, redis=Redis(socket=True))


@contextlib.contextmanager
def without_cachematic(settings: Optional[Settings] = None) -> Iterator[Database]:
    """The same server without the library. Its Redis is not started."""
    with Postgres({**SETTINGS, **(settings or {})}, library=False, build=True) as postgres:
        postgres.sql("CREATE DATABASE app STRATEGY file_copy")
        yield Database(postgres, Redis(socket=True), "app")


def baseline_settings() -> Settings:
    """Lets a server load the library `baseline`, from a folder that its user can read."""
    folder = scratch_dir("baseline")
    shutil.copyfile(built("baseline.so"), folder / "baseline.so")
    (folder / "baseline.so").chmod(0o755)
    return {"dynamic_library_path": f"$libdir:{folder}"}


def set_identity(database: Database, identity: str) -> None:
    """Sets the replica identity of every table of schema public."""
    for table, in database.sql("SELECT oid::regclass::text FROM pg_class "
                               "WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace"):
        database.sql(f"ALTER TABLE {table} REPLICA IDENTITY {identity}")


def in_scopes(read: str, numbers: Iterable[int]) -> str:
    """A statement that makes an entry for each number `i`, with a 16-byte key, from `SELECT <read>`."""
    return f"""
        DO $$ DECLARE i int; BEGIN
          FOREACH i IN ARRAY '{{{",".join(map(str, numbers))}}}'::int[] LOOP
            FOR attempt IN 1 .. 3 LOOP  -- On a busy machine, the invalidator can be late with its answer.
              PERFORM cachematic.begin_scope('entry:' || lpad(i::text, 10, '0'));
              PERFORM {read};
              EXIT WHEN cachematic.end_scope();
              IF attempt = 3 THEN RAISE 'refused: %', cachematic.last_refusal(); END IF;
            END LOOP;
          END LOOP;
        END $$"""


def fill(database: Database, read: str, numbers: Sequence[int]) -> None:
    """Runs `in_scopes` on several connections, so that the invalidator has a batch to admit each time it wakes."""
    connections = 8 if len(numbers) > 5000 else 1
    database.sync()
    with ThreadPoolExecutor(connections) as pool:
        list(pool.map(database.sql, [in_scopes(read, numbers[i::connections]) for i in range(connections)]))
    database.sync()


def flush(database: Database) -> None:
    database.sql("SELECT cachematic.flush()")
    database.sync()


def expect_entries(database: Database, count: int) -> None:
    """A figure means nothing if the entries that it was to be taken among are not there."""
    status = database.status()
    if status["entries"] != count:
        raise RuntimeError(f"expected {count} entries, but the status is {status}")


def invalidator_pid(database: Database) -> int:
    return int(database.status()["pid"])


def pgbench(database: Database, *options: object, script: Optional[str] = None) -> float:
    """Runs pgbench with prepared statements, and returns its transactions a second."""
    arguments = ["--no-vacuum", "--protocol=prepared", *map(str, options), *(["--file=-"] if script else [])]
    output = database.postgres.run("pgbench", *arguments, dbname=database.dbname, input=script)
    return float(re.findall(r"^tps = ([\d.]+)", output, re.MULTILINE)[0])


def load_pgbench(database: Database, scale: int) -> None:
    database.postgres.run("pgbench", "--initialize", "--init-steps=dtGvp", f"--scale={scale}", dbname=database.dbname)
