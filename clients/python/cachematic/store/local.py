"""The in-process tier.

A reader fetches a value from Redis and then puts it here. If the key's drop were heard between the two, there would
be nothing to remove yet, and the value would stay for ever. So the reader takes a ticket before it fetches, a drop
voids the key's ticket, and only a valid ticket lets a value in.

A maintained value is updated rather than dropped, so the listener fetches those that are in use, all together. Until
it has, it hears nothing further, just as if the message had come a moment later.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Mapping

from ..runtime import reset_on_fork
from .entries import MAINTAINED

_OVERHEAD = 200  # Roughly what Python spends on an item, besides its key and value.
_MAX_UNREAD_UPDATES = 8  # About as many as cost one reader's own round trip.


class LocalTier:
    """Holds stored forms, not objects, so that no caller can change what the next one gets."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self.after_fork()
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._values: OrderedDict[str, bytes] = OrderedDict()
        self._tickets: dict[str, object] = {}
        self._unread_updates: dict[str, int] = {}
        self._bytes = 0

    def get(self, key: str) -> bytes | None:
        with self._lock:
            stored = self._values.get(key)
            if stored is not None:
                self._values.move_to_end(key)
                self._unread_updates.pop(key, None)
            return stored

    def ticket(self, key: str) -> object:
        """Each ticket must be given back to `redeem`."""
        with self._lock:
            return self._tickets.setdefault(key, object())

    def redeem(self, key: str, ticket: object, stored: bytes | None) -> None:
        with self._lock:
            if self._tickets.get(key) is not ticket:
                return
            del self._tickets[key]
            if stored is None or _size(key, stored) > self._max_bytes:
                return
            self._remove(key)
            self._values[key] = stored
            self._bytes += _size(key, stored)
            self._make_room()

    def drop(self, keys: Iterable[str]) -> None:
        with self._lock:
            for key in keys:
                self._tickets.pop(key, None)
                self._remove(key)

    def drop_or_keep(self, keys: Iterable[str]) -> dict[str, bytes]:
        """Drops all but the maintained values that are in use. Those it returns, and they must be given to `update`."""
        kept = {}
        with self._lock:
            for key in keys:
                self._tickets.pop(key, None)
                stored = self._values.get(key)
                if stored and stored.startswith(MAINTAINED) and self._unread_updates.get(key, 0) < _MAX_UNREAD_UPDATES:
                    kept[key] = stored
                elif stored is not None:
                    self._remove(key)
        return kept

    def update(self, kept: Mapping[str, bytes], fresh: Mapping[str, bytes | None]) -> None:
        with self._lock:
            for key, old in kept.items():
                new = fresh.get(key)
                # If it was evicted meanwhile, a reader may have put a newer one in its place.
                if self._values.get(key) is old and new and new.startswith(MAINTAINED):
                    self._values[key] = new
                    self._bytes += len(new) - len(old)
                    self._unread_updates[key] = self._unread_updates.get(key, 0) + 1
                else:
                    self._remove(key)
            self._make_room()

    def flush(self) -> None:
        with self._lock:
            self._tickets.clear()
            self._values.clear()
            self._unread_updates.clear()
            self._bytes = 0

    def _make_room(self) -> None:
        while self._bytes > self._max_bytes:
            self._remove(next(iter(self._values)))

    def _remove(self, key: str) -> None:
        self._unread_updates.pop(key, None)
        stored = self._values.pop(key, None)
        if stored is not None:
            self._bytes -= _size(key, stored)


def _size(key: str, stored: bytes) -> int:
    return len(key) + len(stored) + _OVERHEAD
