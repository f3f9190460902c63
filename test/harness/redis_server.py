"""A private Redis server."""

import shutil
import signal
import subprocess
from typing import Any, Optional
from urllib.parse import quote

import redis

from . import scratch
from .waiting import wait_for


class Redis:
    """A server on loopback, or with `socket` on a Unix socket, that saves only when told to.

    `arguments` go to redis-server after the defaults: Redis("--maxmemory", "4mb"). With `sentinel` it is a Sentinel,
    and `config` is the text of its configuration file. Its address stays the same over restarts.
    """

    host = "127.0.0.1"

    def __init__(self, *arguments: object, socket: bool = False, password: Optional[str] = None,
                 port: Optional[int] = None, config: str = "", sentinel: bool = False) -> None:
        self.arguments = [str(argument) for argument in arguments]
        self.password = password
        self.directory = scratch.scratch_dir("redis")
        self.log_file = self.directory / "server.log"
        self.dump_file = self.directory / "dump.rdb"
        self.socket = str(self.directory / "redis.sock") if socket else None
        self.port = 0 if socket else port or scratch.free_port()
        self._config_file = self.directory / "redis.conf"
        self._config_file.write_text(config)
        self._sentinel = sentinel
        self._process: Optional[subprocess.Popen[bytes]] = None

    def __enter__(self) -> "Redis":
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        """The value for cachematic.redis_url."""
        credentials = f":{quote(self.password, safe='')}@" if self.password else ""
        if self.socket:
            return f"unix://{credentials}{self.socket}"
        return f"redis://{credentials}{self.host}:{self.port}/0"

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def client(self, **options: Any) -> "redis.Redis[bytes]":
        """A redis-py client, which returns bytes. `options` are those of redis.Redis."""
        defaults: dict[str, Any] = {"host": self.host, "port": self.port, "unix_socket_path": self.socket,
                                    "password": self.password, "socket_timeout": 30}
        return redis.Redis(**(defaults | options))

    def start(self) -> "Redis":
        """Starts the server, unless it is running, and waits until it is ready. It loads `dump_file` if that exists."""
        if self.running:
            return self
        command = ["redis-server", str(self._config_file), "--dir", str(self.directory), "--bind", self.host,
                   "--port", str(self.port)]
        command += ["--sentinel"] if self._sentinel else ["--save", "", "--repl-diskless-sync-delay", "0"]
        if self.socket:
            command += ["--unixsocket", self.socket, "--unixsocketperm", "777"]
        if self.password:
            command += ["--requirepass", self.password]
        with self.log_file.open("ab") as log:
            mark = len(self.log())
            self._process = scratch.spawn(command + self.arguments, stdout=log, stderr=log)

        # The log, unlike PING, works whatever TLS and ACL settings the arguments hold.
        def ready() -> bool:
            if not self.running:
                raise RuntimeError(f"Redis exited:\n{self.log()[-4000:]}")
            return ("sentinel id is" if self._sentinel else "ready to accept connections") in self.log()[mark:].lower()

        wait_for(ready, "Redis to take connections")
        return self

    def stop(self) -> None:
        """Kills the server, which saves nothing."""
        if self._process:
            self._process.kill()
            scratch.reap(self._process)
            self._process = None

    def restart(self, *, keep_dump: bool = False) -> None:
        """Comes back empty, or with `keep_dump` holding the data of the last SAVE."""
        self.stop()
        if not keep_dump:
            self.dump_file.unlink(missing_ok=True)
        self.start()

    def pause(self) -> None:
        """Hangs the server: connections stay open and nothing is answered until `resume()`."""
        assert self._process, "the server is not running"
        self._process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        assert self._process, "the server is not running"
        self._process.send_signal(signal.SIGCONT)

    def close(self) -> None:
        """Stops and removes all files."""
        self.stop()
        shutil.rmtree(self.directory, ignore_errors=True)

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")
