"""Recomputes hot entries in the background when they are dropped.

It is an ordinary miss that happens early: the entry is gone from Redis meanwhile, so nobody gets the old value.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from .engine import Engine
from .runtime import reset_on_fork

_MAX_KEYS = 1000
_HOT_HITS = 2  # Since the key last fell, in this process.
_HOT_SECONDS = 60.0  # Since its last hit.


@dataclass
class _Heat:
    recompute: Callable[[], None]
    hits: int = 0
    last_hit: float = 0.0


class Refresher:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._closed = False
        self.after_fork()
        reset_on_fork(self)
        engine.drop_listeners.append(self._dropped)

    def after_fork(self) -> None:
        self._changed = threading.Condition()
        self._heat: OrderedDict[str, _Heat] = OrderedDict()
        self._due: dict[str, Callable[[], None]] = {}
        self._thread: threading.Thread | None = None

    def hit(self, key: str, recompute: Callable[[], None]) -> None:
        with self._changed:
            heat = self._heat.setdefault(key, _Heat(recompute))
            heat.recompute, heat.hits, heat.last_hit = recompute, heat.hits + 1, time.monotonic()
            self._heat.move_to_end(key)
            if len(self._heat) > _MAX_KEYS:
                self._heat.popitem(last=False)
            if self._thread is None and self._engine.subscription and not self._closed:
                self._engine.subscription.start()
                self._thread = threading.Thread(target=self._work, name="cachematic refresh", daemon=True)
                self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join()

    def _dropped(self, keys: list[str]) -> None:
        with self._changed:
            for key in keys:
                # Forgetting the key means that only readers, never writes alone, can make it hot again.
                heat = self._heat.pop(key, None)
                if (heat and heat.hits >= _HOT_HITS and time.monotonic() < heat.last_hit + _HOT_SECONDS
                        and len(self._due) < _MAX_KEYS):
                    self._due[key] = heat.recompute
                    self._changed.notify()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._due or self._closed)
                if self._closed:
                    return
                key = next(iter(self._due))
                recompute = self._due.pop(key)
            try:
                recompute()
            except Exception as error:
                self._engine.warnings.once(f"{key} could not be recomputed in the background: {error!r}",
                                           f"refresh {type(error)}")
