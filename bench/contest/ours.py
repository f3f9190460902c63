"""Cachematic as a peer, through its Python client."""

from typing import Any

import cachematic

from .peers import Peer
from .workload import Operation

IN_PROCESS_BYTES = 64 * 2**20


class Cachematic(Peer):
    local_bytes = 0

    def open(self) -> None:
        def compute(name: str, *arguments: Any) -> Any:
            return self.compute(Operation(name, arguments))

        self._cache = self._connect()
        self._cached = self._cache.cached(key=lambda *call: ":".join(map(str, call)), name="read")(compute)

    def read(self, read: Operation) -> Any:
        return self._cached(read.name, *read.arguments)

    def settle(self) -> None:
        if not self._cache.sync(60):
            raise TimeoutError("sync() was false")

    def _connect(self) -> Any:
        self.workload.connect(self.dsn)
        return cachematic.Cachematic(self.redis_url, self.workload.connection, local_bytes=self.local_bytes)


class CachematicInDjango(Cachematic):
    def _connect(self) -> Any:
        self.workload.connect(self.dsn, INSTALLED_APPS=["cachematic.django"],
                              CACHEMATIC={"REDIS_URL": self.redis_url, "LOCAL_BYTES": self.local_bytes})
        from cachematic.django import cache  # It reads Django's settings.
        return cache
