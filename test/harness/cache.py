"""The lease recipe, written out plainly, so that tests of the extension depend on no client library."""

import json
import os
from typing import Any, Callable, Optional

import psycopg

from .postgres import Connection, Parameters, rows

LEASE_PREFIX = b"\0lease:"
_SETTLE_LEASE = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2]) else redis.call('DEL', KEYS[1]) end
return 1
"""


class Refused(AssertionError):
    """`fill` stored nothing. The message says why."""


class Cache:
    """One reader: a database connection, a Redis client and a namespace. Values are JSON.

    `hits` and `misses` count the calls of `get`; `refusal` is last_refusal() if the last scope was refused.
    """

    lease_ms = 30_000

    def __init__(self, connection: Connection, redis: Any, namespace: Optional[str] = None) -> None:
        self.connection = connection
        self.redis = redis
        self.namespace: str = namespace or self._value("SHOW cachematic.namespace")
        self.hits = 0
        self.misses = 0
        self.refusal: Optional[str] = None

    def redis_key(self, key: str) -> str:
        return f"{self.namespace}:{key}"

    def lookup(self, key: str) -> Optional[bytes]:
        """The stored bytes if a reader would have a hit now. Override it where the heartbeat lies elsewhere."""
        heartbeat, stored = self.redis.mget(self.namespace, self.redis_key(key))
        if heartbeat is None or stored is None or stored.startswith(LEASE_PREFIX):
            return None
        return bytes(stored)

    def holds(self, key: str) -> bool:
        """Whether a reader would have a hit now."""
        return self.lookup(key) is not None

    def get(self, key: str, query: str, parameters: Parameters = None, **scope: Any) -> Any:
        """The query's rows as a list of lists, from the cache if it has them. `scope` takes `name` and `ttl`."""
        stored = self.lookup(key)
        if stored is not None:
            self.hits += 1
            return json.loads(stored)
        self.misses += 1
        return self.compute(key, lambda: rows(self.connection, query, parameters), **scope)[0]

    def fill(self, key: str, query: str, parameters: Parameters = None, **scope: Any) -> Any:
        """Caches the query's rows under `key`, in place of any value there, and returns them; or raises Refused."""
        # Otherwise the drop for an earlier write could take the new lease away.
        self.sync()
        self.redis.delete(self.redis_key(key))
        value, stored = self.compute(key, lambda: rows(self.connection, query, parameters), **scope)
        if not stored:
            raise Refused(self.refusal or "the lease was lost")
        return value

    def compute(self, key: str, build: Callable[[], Any], name: Optional[str] = None,
                ttl: Optional[str] = None) -> tuple[Any, bool]:
        """A miss: takes the lease and runs `build` in a scope. Returns the value and whether it was stored."""
        self.refusal = None
        lease = LEASE_PREFIX + os.urandom(12).hex().encode()
        if not self.redis.set(self.redis_key(key), lease, nx=True, px=self.lease_ms):
            return json.loads(json.dumps(build(), default=str)), False
        admitted = False
        try:
            self.connection.execute("SELECT cachematic.begin_scope(%s, %s, %s::interval)", [key, name, ttl])
            try:
                text = json.dumps(build(), default=str)
            except Exception:
                if self.connection.info.transaction_status in (psycopg.pq.TransactionStatus.IDLE,
                                                               psycopg.pq.TransactionStatus.INTRANS):
                    self.connection.execute("SELECT cachematic.abort_scope()")
                raise
            admitted = self._value("SELECT cachematic.end_scope()")
            if not admitted:
                self.refusal = self._value("SELECT cachematic.last_refusal()")
        finally:
            settled = self.redis.eval(_SETTLE_LEASE, 1, self.redis_key(key), lease, *([text] if admitted else []))
        return json.loads(text), bool(admitted and settled)

    def try_sync(self, timeout: float = 5) -> bool:
        """What cachematic.sync() returns."""
        return bool(self._value("SELECT cachematic.sync(make_interval(secs => %s))", [timeout]))

    def sync(self, timeout: float = 60) -> bool:
        """Waits until every earlier commit's drops are in Redis; raises TimeoutError if they are not."""
        if not self.try_sync(timeout):
            status = self._value("SELECT to_json(s) FROM cachematic.status s")
            raise TimeoutError(f"sync() was false after {timeout:g} s; status is {status}")
        return True

    def close(self) -> None:
        self.connection.close()
        self.redis.close()

    def _value(self, query: str, parameters: Parameters = None) -> Any:
        return rows(self.connection, query, parameters)[0][0]
