"""PostgreSQL and Redis together, with the extension serving."""

import contextlib
import itertools
from typing import Any, Optional

import psycopg
from psycopg.rows import dict_row

from .cache import Cache
from .postgres import Connection, Parameters, Postgres, Settings
from .redis_server import Redis
from .waiting import wait_for


class Database:
    """One database of a stack. `disconnect()` closes the connections that it has handed out."""

    def __init__(self, postgres: Postgres, redis: Redis, dbname: str) -> None:
        self.postgres = postgres
        self.redis = redis
        self.dbname = dbname
        self._connections: list[Connection] = []

    @property
    def namespace(self) -> str:
        return str(self.value("SHOW cachematic.namespace"))

    def dsn(self, **options: Any) -> str:
        return self.postgres.dsn(self.dbname, **options)

    def connect(self, **options: Any) -> Connection:
        """A psycopg 3 connection, in autocommit unless told otherwise. `options` are libpq's, such as `user`."""
        connection = self.postgres.connect(self.dbname, **options)
        self._connections = [other for other in self._connections if not other.closed] + [connection]
        return connection

    def disconnect(self) -> None:
        while self._connections:
            self._connections.pop().close()

    def cache(self, **options: Any) -> Cache:
        """A reader with connections of its own. `options` are those of `connect`."""
        return Cache(self.connect(**options), self.redis.client())

    def sql(self, query: str, parameters: Parameters = None) -> list[Any]:
        """Runs SQL on a connection of its own, and returns its rows, if any."""
        return self.postgres.sql(query, parameters, dbname=self.dbname)

    def value(self, query: str, parameters: Parameters = None) -> Any:
        """The first column of the first row, or None if there is no row."""
        return self.postgres.value(query, parameters, dbname=self.dbname)

    def status(self) -> dict[str, Any]:
        """The row of cachematic.status."""
        with contextlib.closing(self.postgres.connect(self.dbname)) as connection:
            return connection.cursor(row_factory=dict_row).execute("TABLE cachematic.status").fetchall()[0]

    def wait_for_state(self, *states: str, timeout: float = 60) -> dict[str, Any]:
        """Waits until the status shows one of `states`, and returns it."""
        def reached() -> dict[str, Any]:
            status = self.status()
            assert status["state"] in states, status
            return status

        return wait_for(reached, f"state {' or '.join(states)}", timeout, (AssertionError, psycopg.OperationalError))

    def sync(self, timeout: float = 60) -> bool:
        """Waits until the invalidator is serving and every earlier commit's drops are in Redis."""
        try:
            return bool(wait_for(lambda: self.value("SELECT cachematic.sync('2s')"), "sync()", timeout))
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.status()}\n{self.postgres.log()[-3000:]}") from None

    def reset(self) -> None:
        """Ends every other session, and leaves an empty schema public and an empty cache."""
        self.disconnect()
        self.sql("""
            SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()""")
        schemas = self.sql("""
            SELECT oid::regnamespace::text FROM pg_namespace
            WHERE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', 'cachematic')""")
        self.sql("".join(f"DROP SCHEMA {name} CASCADE; " for name, in schemas)
                 + "CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC; SELECT cachematic.flush()")
        self.sync()

    def drop(self) -> None:
        self.disconnect()
        self.postgres.sql(f'DROP DATABASE "{self.dbname}" WITH (FORCE)')


class Stack(Database):
    """Both servers, and the database `app`, in which the extension is created and serving.

    settings: for postgresql.conf. Give cachematic.redis_url here to use some other address than `redis.url`.
    redis: a server to use instead of a plain one; the stack starts and closes it.
    extension: False leaves CREATE EXTENSION to the caller.
    Other options are those of Postgres.
    """

    def __init__(self, settings: Optional[Settings] = None, *, redis: Optional[Redis] = None, extension: bool = True,
                 **options: Any) -> None:
        redis = redis or Redis()
        super().__init__(Postgres({"cachematic.redis_url": redis.url, **(settings or {})}, **options), redis, "app")
        self._extension = extension
        self._numbers = itertools.count(1)
        self._created = False

    def __enter__(self) -> "Stack":
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> "Stack":
        """Starts whichever server is not running."""
        try:
            self.redis.start()
            self.postgres.start()
            if not self._created:
                self.new_database(self.dbname, extension=self._extension, options="STRATEGY file_copy")
                self._created = True
        except BaseException:
            self.close()
            raise
        return self

    def new_database(self, name: Optional[str] = None, *, extension: bool = True, options: str = "") -> Database:
        """Another database, with its invalidator serving. `options` are those of CREATE DATABASE."""
        database = Database(self.postgres, self.redis, name or f"db{next(self._numbers)}")
        self.postgres.sql(f'CREATE DATABASE "{database.dbname}" {options}')
        if extension:
            database.sql("CREATE EXTENSION cachematic")
            database.sync()
        return database

    def close(self) -> None:
        """Stops both servers and removes their files."""
        self.disconnect()
        self.postgres.close()
        self.redis.close()
