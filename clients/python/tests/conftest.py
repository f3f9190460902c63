"""One PostgreSQL and Redis for all the client's tests, and a PgBouncer in front of them."""

import contextlib
import sys
from pathlib import Path

import psycopg
import pytest

from harness import Stack, start_pgbouncer

sys.path.insert(0, str(Path(__file__).parents[1]))

from cachematic import Cachematic  # noqa: E402
from support import PATIENT, Drivers  # noqa: E402

SCHEMA = """
CREATE TABLE authors (id int PRIMARY KEY, name text);
CREATE TABLE posts (id int PRIMARY KEY, author_id int REFERENCES authors ON DELETE CASCADE, title text);
ALTER TABLE authors REPLICA IDENTITY FULL;
ALTER TABLE posts REPLICA IDENTITY FULL;
"""
ROWS = """
DELETE FROM posts; DELETE FROM authors;
INSERT INTO authors VALUES (1, 'first'), (2, 'second');
INSERT INTO posts VALUES (1, 1, 'one'), (2, 1, 'two'), (3, 2, 'three');
SELECT cachematic.flush();
"""


@pytest.fixture(scope="session")
def servers():
    with Stack({"cachematic.recheck": "off"}) as stack:
        stack.sql(SCHEMA)
        yield stack


@pytest.fixture
def stack(servers):
    """The shared servers, with the rows above and an empty cache."""
    servers.start()
    servers.write = lambda *statement: (servers.sql(*statement), servers.sync())
    servers.write(ROWS)
    yield servers
    servers.disconnect()


@pytest.fixture
def redis(stack):
    return stack.redis.client()


@pytest.fixture
def new_cache(stack):
    """Makes caches on the shared servers, with limits that a loaded machine will not reach."""
    with contextlib.ExitStack() as cleanup:
        def make(database=stack.dsn(), url=stack.redis.url, **options):
            return cleanup.enter_context(Cachematic(url, database, **(PATIENT | options)))

        yield make


@pytest.fixture
def cache(new_cache):
    return new_cache()


@pytest.fixture(scope="session")
def pgbouncer(servers):
    """Its address."""
    dsn = f"host=127.0.0.1 port={start_pgbouncer(servers.postgres, 4)} user=postgres dbname=app"
    held = [psycopg.connect(dsn) for _ in range(4)]
    for connection in held:  # So that it has all four backends to take turns with.
        connection.execute("SELECT 1")
    for connection in held:
        connection.commit()
        connection.close()
    return dsn


@pytest.fixture(params=["direct", "pgbouncer"])
def dsn(request, stack):
    return stack.dsn() if request.param == "direct" else request.getfixturevalue("pgbouncer")


@pytest.fixture
def drivers():
    with Drivers() as drivers:
        yield drivers


@pytest.fixture(params=Drivers.CONNECTIONS)
def connection(request, drivers, dsn):
    """A connection of each driver, in and out of autocommit, direct and through PgBouncer."""
    return drivers.connect(request.param, dsn)
