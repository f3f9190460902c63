"""Waiting for a condition instead of for a length of time."""

import time
from typing import Callable, Optional, TypeVar

T = TypeVar("T")


def wait_for(condition: Callable[[], Optional[T]], what: str = "a condition", timeout: float = 60,
             ignore: tuple[type[BaseException], ...] = ()) -> T:
    """Polls `condition` until it returns something true, and returns that.

    Exceptions listed in `ignore` count as "not yet". Raises TimeoutError, naming `what`, after `timeout` seconds.
    """
    deadline = time.monotonic() + timeout
    pause = 0.005
    while True:
        last: object
        try:
            result = condition()
            if result:
                return result
            last = result
        except ignore as error:
            last = error
        if time.monotonic() >= deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}; last saw {last!r}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
