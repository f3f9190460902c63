"""Helpers of the client's tests."""

import contextlib
import logging
import multiprocessing
import socket
import threading

import psycopg
import psycopg2
import pytest

from cachematic import Cachematic

PATIENT = {"timeout": 20, "lease": 60, "report_interval": None}
FORK = multiprocessing.get_context("fork")
TITLE = "SELECT title FROM posts WHERE id = %s"


class Drivers(contextlib.ExitStack):
    CONNECTIONS = ["psycopg", "psycopg autocommit", "psycopg2", "psycopg2 autocommit"]

    def connect(self, kind, dsn):
        connection = psycopg2.connect(dsn) if "2" in kind else psycopg.connect(dsn, prepare_threshold=None)
        connection.autocommit = "autocommit" in kind
        self.callback(connection.close)
        return connection


def one(connection, sql, *parameters):
    """The first value of a statement's result, with either driver."""
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters or None)
        row = cursor.fetchone() if cursor.description else None
    return row and row[0]


def query(cache, sql, *parameters):
    with cache.connection() as connection:
        return one(connection, sql, *parameters)


async def async_query(cache, sql, *parameters):
    async with cache.aio.connection() as connection:
        return (await (await connection.execute(sql, parameters or None)).fetchone())[0]


def cached_title(cache, **options):
    return cache.cached(**({"name": "title"} | options))(lambda post: query(cache, TITLE, post))


def traced(function, *args, **kwargs):
    """What a cached call returns, and its outcome."""
    with Cachematic.trace() as events:
        value = function(*args, **kwargs)
    return value, events[-1].outcome


def warnings(caplog):
    return [record.getMessage() for record in caplog.records
            if record.name == "cachematic" and record.levelno >= logging.WARNING]


def assert_no_scope(connection):
    """On each of PgBouncer's backends too."""
    for _ in range(4):
        connection.rollback()
        with pytest.raises((psycopg.Error, psycopg2.Error)) as caught:
            one(connection, "SELECT cachematic.end_scope()")
        assert caught.value.diag.sqlstate == "55000"
    connection.rollback()


class Relay:
    """A proxy on loopback that counts round trips, and can hold back the server's replies."""

    def __init__(self, family, address):
        self.trips = self.connections = 0
        self.hold = lambda data: None
        self._target = family, address
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    @classmethod
    def to_postgres(cls, postgres):
        return cls(socket.AF_UNIX, f"{postgres.host}/.s.PGSQL.{postgres.port}")

    @classmethod
    def to_redis(cls, redis):
        return cls(socket.AF_INET, (redis.host, redis.port))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut(self._sockets)

    def cut(self, sockets=None):
        for each in sockets or self._sockets[1:]:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def trips_of(self, function, *args):
        before = self.trips
        function(*args)
        return self.trips - before

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                server = socket.socket(self._target[0])
                server.connect(self._target[1])
                self._sockets += client, server
                self.connections += 1
                answered = [True]
                for ends in ((client, server, True), (server, client, False)):
                    threading.Thread(target=self._pump, args=(*ends, answered), daemon=True).start()

    def _pump(self, source, sink, request, answered):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if request:
                    self.trips += answered[0]
                else:
                    self.hold(data)
                answered[0] = not request
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)
