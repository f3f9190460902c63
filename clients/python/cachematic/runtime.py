"""One implementation for blocking and asyncio callers.

The client's logic is written once, as coroutines that take a Runtime. Under BLOCKING nothing that they await ever
suspends, so `run` takes them to their end in the caller's own thread, with no event loop.
"""

import asyncio
import os
import time
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Runtime:
    def __init__(self, blocking: bool) -> None:
        self.blocking = blocking

    async def sleep(self, seconds: float) -> None:
        if self.blocking:
            time.sleep(seconds)
        else:
            await asyncio.sleep(seconds)

    async def finish(self, cleanup: Coroutine[Any, Any, T]) -> T:
        """Runs `cleanup` to its end even if the task is cancelled meanwhile; the cancellation is raised afterwards."""
        if self.blocking:
            return await cleanup
        task = asyncio.ensure_future(cleanup)
        cancelled = None
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError as error:
                cancelled = error
        result = task.result()
        if cancelled:
            raise cancelled
        return result


BLOCKING = Runtime(blocking=True)
ASYNCIO = Runtime(blocking=False)


class _Stopped(Exception):
    """Carries a function's StopIteration through coroutines, which would turn it into a RuntimeError."""


def call_blocking(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    try:
        return function(*args, **kwargs)
    except StopIteration as error:
        raise _Stopped(error) from None


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    except _Stopped as carrier:
        stopped: BaseException = carrier.args[0]
    else:
        coroutine.close()
        raise RuntimeError("a blocking call was given an asyncio connection")
    raise stopped


class Forkable(Protocol):
    def after_fork(self) -> None:
        """Forgets the parent's threads, locks and sockets."""


_forkable: "weakref.WeakSet[Forkable]" = weakref.WeakSet()
_inherited: list[object] = []


def reset_on_fork(owner: Forkable) -> None:
    _forkable.add(owner)


def keep_inherited(connections: object) -> None:
    """Keeps a parent's connections from being finalised in the child, which could end them for the parent too."""
    _inherited.append(connections)


def _after_fork() -> None:
    for owner in list(_forkable):
        owner.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
