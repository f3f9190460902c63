"""Runs an async function while the ORM's thread, which has its scope open, waits for it."""

import asyncio
import functools
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future
from typing import Any

from asgiref.sync import AsyncToSync, SyncToAsync, ThreadSensitiveContext, async_to_sync


class _WaitingThread(Executor):
    """Takes the sync_to_async() jobs of the function's tasks. Those that outlive it go where they would have gone."""

    def __init__(self) -> None:
        self.waiting: Executor | None = AsyncToSync.executors.current
        self._earlier = SyncToAsync.thread_sensitive_context.get(None)

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        executor = (self.waiting or (self._earlier and SyncToAsync.context_to_thread_executor.get(self._earlier))
                    or AsyncToSync.loop_thread_executors.get(asyncio.get_running_loop())
                    or SyncToAsync.single_thread_executor)
        return executor.submit(_keeping_parent, functools.partial(job, *args, **kwargs))


def _keeping_parent(job: Callable[[], Any]) -> Any:
    """An older asgiref notes for which task a thread works, and another task's job erases that note."""
    parents, thread = getattr(SyncToAsync, "launch_map", {}), threading.current_thread()
    parent = parents.get(thread)
    try:
        return job()
    finally:
        if parent is not None:
            parents[thread] = parent


def wait_for(function: Callable[..., Awaitable[Any]], args: Any, kwargs: Any) -> Any:
    """async_to_sync() alone may serve only the function's own task. One that it starts would deadlock on the thread."""
    async def serving_tasks() -> Any:
        context, thread = ThreadSensitiveContext(), _WaitingThread()
        executors: Any = SyncToAsync.context_to_thread_executor
        executors[context] = thread
        token = SyncToAsync.thread_sensitive_context.set(context)
        try:
            return await function(*args, **kwargs)
        finally:
            thread.waiting = None
            SyncToAsync.thread_sensitive_context.reset(token)

    return async_to_sync(serving_tasks)()
