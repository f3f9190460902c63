"""Cachematic as a peer, through its Python client."""

from typing import Any

import cachematic

from .peers import Peer
from .workload import Operation


class Cachematic(Peer):
    def open(self) -> None:
        self._cache = self._connect()
        self._cached = self._cache.cached(key=lambda read: read.key, name="read")(lambda read: self.compute(read))

    def read(self, read: Operation) -> Any:
        return self._cached(read)

    def settle(self) -> None:
        if not self._cache.sync(60):
            raise TimeoutError("sync() was false")

    def _connect(self) -> Any:
        self.workload.connect(self.dsn)
        return cachematic.Cachematic(self.redis_url, self.workload.connection)


class CachematicInDjango(Cachematic):
    def _connect(self) -> Any:
        self.workload.connect(self.dsn, INSTALLED_APPS=["cachematic.django"], CACHEMATIC={"REDIS_URL": self.redis_url})
        from cachematic.django import cache  # It reads Django's settings.
        return cache
