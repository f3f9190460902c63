"""Directories, ports and child processes that do not outlast this process."""

import atexit
import os
import pwd
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, Optional, Sequence, Union

Command = Sequence[Union[str, Path]]


class _Scratch:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self.root = Path(tempfile.mkdtemp(prefix="cachematic-", dir=temporary_root()))
        self.root.chmod(0o755)
        self.janitor = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("janitor.py"), self.root],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, start_new_session=True)
        atexit.register(self.close)

    def tell(self, line: str) -> None:
        assert self.janitor.stdin
        self.janitor.stdin.write(line.encode() + b"\n")

    def close(self) -> None:
        if os.getpid() == self.owner:
            self.tell("end")
            self.janitor.wait()


_lock = threading.Lock()
_current: Optional[_Scratch] = None


def _scratch() -> _Scratch:
    global _current
    with _lock:
        if _current is None or _current.owner != os.getpid():
            _current = _Scratch()
        return _current


def temporary_root() -> Path:
    """Where all files go. Not TMPDIR, which the server's user often cannot enter."""
    return Path(os.environ.get("CACHEMATIC_TEST_TMPDIR", "/tmp"))


def server_identity() -> dict[str, Any]:
    """Arguments for `subprocess` that run a program as the user that PostgreSQL runs as."""
    if os.geteuid() != 0:
        return {}
    user = pwd.getpwnam("postgres")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


def give_to_server(path: Path) -> None:
    """Makes the user that PostgreSQL runs as the owner of `path`."""
    if identity := server_identity():
        shutil.chown(path, identity["user"], identity["group"])


def scratch_dir(name: str = "scratch", *, for_server: bool = False) -> Path:
    """A new directory that is removed when this process ends.

    Anyone can read it; with `for_server`, it instead belongs to the user that PostgreSQL runs as.
    """
    path = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=_scratch().root))
    if for_server:
        give_to_server(path)
    else:
        path.chmod(0o755)
    return path


def spawn(command: Command, *, stop_signal: int = signal.SIGKILL, as_server: bool = False,
          **options: Any) -> "subprocess.Popen[Any]":
    """Starts a program that gets `stop_signal` when this process ends. `options` are those of Popen.

    It has a session of its own, so Ctrl-C does not reach it before its users have let go of it.
    """
    scratch = _scratch()
    options.setdefault("stdin", subprocess.DEVNULL)
    if as_server:
        options = {"cwd": "/", **server_identity(), **options}
    process = subprocess.Popen(command, start_new_session=True, **options)
    scratch.tell(f"{process.pid} {int(stop_signal)}")
    return process


def reap(process: "subprocess.Popen[Any]", timeout: float = 60) -> None:
    """Waits for a spawned program to end."""
    process.wait(timeout)
    _scratch().tell(f"{process.pid} 0")


def free_port() -> int:
    """An unused loopback port.

    It lies below the ephemeral range, so no outgoing connection takes it while its server is stopped; and so does
    the port 10000 above it, which Redis Cluster uses as its bus.
    """
    while True:
        port = random.SystemRandom().randrange(12000, 22000)
        with socket.socket() as first, socket.socket() as second:
            try:
                first.bind(("127.0.0.1", port))
                second.bind(("127.0.0.1", port + 10000))
            except OSError:
                continue
        return port
