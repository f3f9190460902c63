"""A process that outlives its parent just long enough to stop the parent's servers and remove their files.

It reads "PID SIGNAL" lines, where signal 0 withdraws a process, until "end" or the end of its input. The latter
comes however the parent dies, so no signal handler or `finally` has to run there.
"""

import os
import select
import shutil
import signal
import sys
import time


def _signal(handle: int, number: int) -> bool:
    try:
        signal.pidfd_send_signal(handle, number)
    except ProcessLookupError:
        return False
    return True


def main(directory: str) -> None:
    # A pidfd, unlike a pid, can never come to mean an unrelated process.
    watched: dict[int, tuple[int, int]] = {}
    for line in sys.stdin:
        if line == "end\n":
            break
        pid, number = map(int, line.split())
        if pid in watched:
            os.close(watched.pop(pid)[0])
        if number:
            try:
                watched[pid] = (os.pidfd_open(pid), number)
            except ProcessLookupError:
                pass

    for handle, number in watched.values():
        _signal(handle, number)
        _signal(handle, signal.SIGCONT)
    deadline = time.monotonic() + 15
    for handle, _ in watched.values():
        has_ended, _, _ = select.select([handle], [], [], max(0.0, deadline - time.monotonic()))
        if not has_ended:
            _signal(handle, signal.SIGKILL)
    shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
