"""A thread that listens to the channel, and says until when what it has heard can be trusted.

Messages alone do not show that: they may be old ones, read late, or come from an invalidator that is falling behind.
So the thread reads how long the heartbeat has left, and then sends a PING down the subscription. The answer comes
after every message published so far, and from then on the listeners are as fresh as that heartbeat promised.
"""

import contextlib
import itertools
import json
import selectors
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from ..errors import Unavailable, log
from ..runtime import BLOCKING, Runtime, keep_inherited, reset_on_fork, run
from .entries import Entries
from .wire import FAILURES

_RETRY_PAUSE = 0.5
_CHECKS_PER_STALENESS = 8


class Subscription:
    def __init__(self, entries: Entries, max_staleness: Callable[[], float], on_drop: Callable[[list[str]], None],
                 on_flush: Callable[[], None]) -> None:
        self._entries = entries
        self._max_staleness = max_staleness
        self._on_drop = on_drop
        self._on_flush = on_flush
        self._closed = False
        self._sockets: tuple[Any, ...] = ()
        self.after_fork()
        reset_on_fork(self)

    def after_fork(self) -> None:
        if self._sockets:
            keep_inherited(self._sockets)
        self._sockets = ()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._waker: socket.socket | None = None
        self._trusted_until = self._vouched_until = self._heard_at = float("-inf")
        self._drains = itertools.count(1)
        self._wanted = self._drained = 0
        self._seq: int | None = None

    def trusted(self) -> bool:
        if time.monotonic() < self._trusted_until:
            return True
        self.start()
        return False

    def start(self) -> None:
        if self._thread is None:
            with self._lock:
                if self._thread is None and not self._closed:
                    self._thread = threading.Thread(target=self._work, name="cachematic subscription", daemon=True)
                    self._thread.start()

    def close(self) -> None:
        self._closed = True
        self._wake()
        if self._thread:
            self._thread.join()

    async def drain(self, io: Runtime, timeout: float) -> None:
        """Returns once no listener holds anything whose drop was published before this call."""
        with self._lock:
            self._wanted = wanted = next(self._drains)
        deadline, pause = time.monotonic() + timeout, 0.0001
        self._wake()
        while self._drained < wanted:
            if not self._waker or time.monotonic() > deadline:
                self._on_flush()
                return
            await io.sleep(pause)
            pause = min(2 * pause, 0.005)

    def _wake(self) -> None:
        if waker := self._waker:
            with contextlib.suppress(OSError):
                waker.send(b".")

    def _work(self) -> None:
        while not self._closed:
            try:
                self._subscribe()
            except (Unavailable, ValueError, *FAILURES) as error:
                log.debug("the subscription ended: %s", error)
            finally:
                self._trusted_until = self._vouched_until = self._heard_at = float("-inf")
                self._waker = self._seq = None
                self._on_flush()
            if not self._closed:
                time.sleep(_RETRY_PAUSE)

    def _subscribe(self) -> None:
        entries = self._entries
        # In a cluster, only the node that takes the PUBLISH can order it before a PING.
        address = run(entries.router.locate(BLOCKING, entries.channel_slot))
        connection = run(entries.router.connect(BLOCKING, address)).connection
        waker, woken = socket.socketpair()
        with contextlib.ExitStack() as cleanup, waker, woken, selectors.DefaultSelector() as selector:
            self._sockets = connection, waker, woken, selector
            cleanup.callback(connection.disconnect)
            connection.send_command("SUBSCRIBE", entries.channel)
            connection.read_response()
            self._on_flush()
            waker.setblocking(False)
            self._waker = waker
            selector.register(connection._sock, selectors.EVENT_READ)
            selector.register(woken, selectors.EVENT_READ)

            ping: tuple[float, float, int] | None = None  # When it was sent, and the time and drain that it proves.
            next_ping = 0.0
            while not self._closed:
                now, interval = time.monotonic(), self._max_staleness() / _CHECKS_PER_STALENESS
                if ping and now > ping[0] + self._max_staleness():
                    raise Unavailable("it does not answer")
                if not ping and (now >= next_ping or self._wanted > self._drained):
                    wanted = self._wanted
                    ping, next_ping = (now, now + run(entries.heartbeat_left(BLOCKING)), wanted), now + interval
                    if run(entries.router.locate(BLOCKING, entries.channel_slot)) != address:
                        raise Unavailable("another server has become the primary")
                    connection.send_command("PING")
                if not connection.can_read(0):
                    if any(key.fileobj is woken for key, _ in selector.select(interval if ping else next_ping - now)):
                        woken.recv(4096)
                    continue
                kind, *_, body = connection.read_response()
                if kind == b"message":
                    self._hear(body)
                elif kind == b"pong" and ping:
                    _, self._vouched_until, self._drained = ping
                    ping = None
                self._trusted_until = min(self._vouched_until, self._heard_at + self._max_staleness())

    def _hear(self, body: bytes) -> None:
        message = json.loads(body)
        seq, keys = (message.get("seq"), message.get("keys", [])) if isinstance(message, dict) else (None, None)
        if not isinstance(seq, int) or not isinstance(keys, list) or not all(isinstance(key, str) for key in keys):
            raise ValueError("a message on the channel is not understood")
        now = time.monotonic()
        if message.get("flush") or self._seq != seq - 1 or now > self._heard_at + self._max_staleness():
            self._on_flush()
        if keys:
            self._on_drop(keys)
        self._seq, self._heard_at = seq, now
