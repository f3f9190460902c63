"""The ways of caching that are compared. A peer is made in the main process, and opened in each client process."""

import json
import select
from typing import Any, NoReturn, Sequence

import psycopg2
import redis

from .workload import Operation, Workload


class Peer:
    """With nothing overridden, no cache at all."""

    def __init__(self, workload: Workload, dsn: str, redis_url: str) -> None:
        self.workload, self.dsn, self.redis_url = workload, dsn, redis_url
        self._computed = 0

    def open(self) -> None:
        self.workload.connect(self.dsn)

    def read(self, read: Operation) -> Any:
        return self.compute(read)

    def write(self, number: int, write: Operation) -> None:
        self.workload.perform(write)

    def settle(self) -> None:
        """Waits until the invalidations for earlier writes have been made."""

    def work_done(self) -> int:
        """A count that rises during a read unless it is a hit."""
        return self._computed

    def compute(self, read: Operation) -> Any:
        self._computed += 1
        return self.workload.perform(read)


class TimeToLive(Peer):
    seconds = 60

    def open(self) -> None:
        super().open()
        self.redis: Any = redis.Redis.from_url(self.redis_url)

    def read(self, read: Operation) -> Any:
        stored = self.redis.get(read.key)
        if stored is not None:
            return json.loads(stored)
        value = self.compute(read)
        self.store(read, value)
        return value

    def store(self, read: Operation, value: Any) -> None:
        self.redis.set(read.key, json.dumps(value), ex=self.seconds)


class HandWritten(TimeToLive):
    """One round trip to Redis for each look-up, store and write, and no guard against a write that races a miss."""

    STORE = """
        redis.call('SET', KEYS[1], ARGV[1])
        for i = 2, #ARGV do redis.call('SADD', 'tag:' .. ARGV[i], KEYS[1]) end"""
    DROP = """
        for _, tag in ipairs(ARGV) do
          for _, key in ipairs(redis.call('SMEMBERS', 'tag:' .. tag)) do redis.call('UNLINK', key) end
          redis.call('UNLINK', tag, 'tag:' .. tag)
        end"""

    def open(self) -> None:
        super().open()
        self._store, self.drop = self.redis.register_script(self.STORE), self.redis.register_script(self.DROP)

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        return self.workload.tags(read, value)

    def store(self, read: Operation, value: Any) -> None:
        self._store([read.key], [json.dumps(value), *self.tags(read, value)])

    def write(self, number: int, write: Operation) -> None:
        self.drop(args=self.workload.perform(write))


class TableLevel(HandWritten):
    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        return self.workload.tables[read.name]

    def write(self, number: int, write: Operation) -> None:
        self.workload.perform(write)
        self.drop(args=self.workload.tables[write.name])


class Oracle(HandWritten):
    """Told, from a rehearsal, which keys each write changes."""

    changed: dict[int, list[str]] = {}

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        return ()

    def write(self, number: int, write: Operation) -> None:
        self.workload.perform(write)
        if self.changed[number]:
            self.redis.unlink(*self.changed[number])


class Triggers(HandWritten):
    """Row triggers send the tags by NOTIFY, and a process of its own, running `listen`, drops them."""

    def write(self, number: int, write: Operation) -> None:
        self.workload.perform(write)

    def settle(self) -> None:
        self.workload.sql("NOTIFY tags, 'settle'")
        if not self.redis.blpop("settled", 60):
            raise TimeoutError("the listener did not answer")

    def install(self) -> None:
        for n, trigger in enumerate(self.workload.triggers):
            self.workload.sql(f"""
                CREATE FUNCTION announce{n}() RETURNS trigger LANGUAGE plpgsql AS
                  $$ BEGIN PERFORM pg_notify('tags', tag) FROM unnest({trigger.tags}) tag; RETURN NULL; END $$;
                CREATE TRIGGER announce{n} AFTER {trigger.events} ON {trigger.table}
                  FOR EACH ROW EXECUTE FUNCTION announce{n}()""")
        self._listener = psycopg2.connect(self.dsn)
        self._listener.autocommit = True
        self._listener.cursor().execute("LISTEN tags")

    def listen(self) -> NoReturn:
        while True:
            select.select([self._listener], [], [])
            self._listener.poll()
            tags = [notice.payload for notice in self._listener.notifies]
            self._listener.notifies.clear()
            self.drop(args=tags)
            if "settle" in tags:
                self.redis.rpush("settled", "")


class Pgpool(Peer):
    """Its `dsn` leads to Pgpool-II."""

    def work_done(self) -> int:
        _cache_hits, selects, *_ = self.workload.sql("SHOW pool_cache")[0]
        return int(selects)


class OrmCache(Peer):
    """A cache below Django's querysets, for which a hit is a read that sends no query."""

    def settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def open(self) -> None:
        self.workload.connect(self.dsn, **self.settings())
        self.workload.connection.execute_wrappers.append(self._count)

    def read(self, read: Operation) -> Any:
        return self.workload.perform(read)

    def _count(self, execute: Any, *arguments: Any) -> Any:
        self._computed += 1
        return execute(*arguments)


class Cacheops(OrmCache):
    def settings(self) -> dict[str, Any]:
        return {"INSTALLED_APPS": ["cacheops"], "CACHEOPS_REDIS": self.redis_url,
                "CACHEOPS": {"blog.*": {"ops": "all", "timeout": 3600}}}


class Cachalot(OrmCache):
    def settings(self) -> dict[str, Any]:
        return {"INSTALLED_APPS": ["cachalot"],
                "CACHES": {"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": self.redis_url}}}
