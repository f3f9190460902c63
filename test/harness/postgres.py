"""A private PostgreSQL server."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path
from typing import Any, Iterator, Mapping, Optional, Sequence, Union

import psycopg
from psycopg.conninfo import make_conninfo

from . import scratch
from .installation import Installation, cache_dir, locked, run
from .installation import installation as shared_installation
from .waiting import wait_for

Connection = psycopg.Connection[Any]
Parameters = Union[Sequence[Any], Mapping[str, Any], None]
Settings = Mapping[str, object]

_DEFAULTS: Settings = {
    "listen_addresses": "",
    "wal_level": "logical",
    "fsync": "off",
    "shared_buffers": "32MB",
    "max_worker_processes": 32,
    "max_replication_slots": 16,
    "log_line_prefix": "%m [%p] %b %d: ",
    "log_checkpoints": "off",
    "timezone": "UTC",
}
_STOP_SIGNALS = {"smart": signal.SIGTERM, "fast": signal.SIGINT, "immediate": signal.SIGQUIT}


def _clean_environment() -> dict[str, str]:
    """The environment without PGHOST and its kin, which might name somebody's real server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PG")} | {"LC_ALL": "C.UTF-8"}


def _template(tree: Installation) -> Path:
    """A data directory fresh from initdb. Copying one takes a tenth of the time of making one."""
    template = cache_dir() / "template"
    with locked("template"):
        if not template.exists():
            draft = scratch.scratch_dir("initdb", for_server=True) / "data"
            run([tree.program("initdb"), "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8",
                 "--locale=C.UTF-8", draft], cwd="/", env=_clean_environment(), **scratch.server_identity())
            partial = template.with_name("template-partial")
            shutil.rmtree(partial, ignore_errors=True)
            run(["mv", draft, partial])
            partial.rename(template)
    return template


class Postgres:
    """A server that trusts every role, on a Unix socket that only its own user and root can reach.

    settings: lines for postgresql.conf, over defaults that suit tests (fsync is off). None removes a default.
    library: whether shared_preload_libraries names cachematic.
    build: whether the extension is built and installed. By default it is when `library` is set.
    installation: a tree to run from, instead of the shared one.

    Connect with `connect()`, `dsn()`, or `host`, `port` and `user`.
    """

    user = "postgres"

    def __init__(self, settings: Optional[Settings] = None, *, library: bool = True, build: Optional[bool] = None,
                 installation: Optional[Installation] = None) -> None:
        self.installation = installation or shared_installation(library if build is None else build)
        self.directory = scratch.scratch_dir("pg", for_server=True)
        self.data = self.directory / "data"
        self.log_file = self.directory / "server.log"
        self.host = str(self.directory)
        self.port = scratch.free_port()
        self.settings: dict[str, object] = {
            **_DEFAULTS,
            "shared_preload_libraries": "cachematic" if library else None,
            # The extension's default would be the machine's own Redis.
            "cachematic.redis_url": f"unix://{self.directory}/no-redis.sock",
            **(settings or {}),
        }
        self._process: Optional[subprocess.Popen[bytes]] = None

    def __enter__(self) -> "Postgres":
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def pid(self) -> int:
        """The postmaster's process id."""
        assert self._process, "the server is not running"
        return self._process.pid

    def start(self) -> "Postgres":
        """Starts the server, unless it is running, and waits until it takes connections."""
        if self.running:
            return self
        if not self.data.exists():
            run(["cp", "-a", _template(self.installation), self.data])
        self._write_settings()
        with self.log_file.open("ab") as log:
            self._process = scratch.spawn([self.installation.program("postgres"), "-D", self.data], as_server=True,
                                          stop_signal=signal.SIGQUIT, stdout=log, stderr=log, env=_clean_environment())
        self.wait_until_up()
        return self

    def wait_until_up(self) -> None:
        def answers() -> bool:
            if not self.running:
                raise RuntimeError(f"PostgreSQL exited:\n{self.log()[-4000:]}")
            return bool(self.value("SELECT true"))

        wait_for(answers, "PostgreSQL to take connections", 120, ignore=(psycopg.OperationalError,))

    def stop(self, mode: str = "fast", timeout: float = 60) -> None:
        """Shuts down in one of pg_ctl's modes; raises TimeoutExpired if that takes over `timeout` seconds."""
        if self._process:
            self._process.send_signal(_STOP_SIGNALS[mode])
            scratch.reap(self._process, timeout)
            self._process = None

    def restart(self, settings: Optional[Settings] = None, *, mode: str = "fast") -> None:
        """Stops and starts, with changed settings if any are given."""
        self.stop(mode)
        self.settings.update(settings or {})
        self.start()

    def reload(self, settings: Optional[Settings] = None) -> None:
        """Changes settings (None removes one) and waits until the postmaster has passed the reload on."""
        self.settings.update(settings or {})
        self._write_settings()
        before = self.value("SELECT pg_conf_load_time()")
        os.kill(self.pid, signal.SIGHUP)
        wait_for(lambda: self.value("SELECT pg_conf_load_time()") > before, "the reload")

    def crash(self, pid: Optional[int] = None) -> None:
        """Sends SIGKILL to one of the server's processes (by default a new backend), and waits out the recovery."""
        mark = len(self.log())
        with self.connect() as victim:
            os.kill(pid or victim.info.backend_pid, signal.SIGKILL)
            wait_for(lambda: "reinitializing" in self.log()[mark:], "crash recovery to begin")
        self.wait_until_up()

    @contextlib.contextmanager
    def hanging(self, pid: int) -> Iterator[None]:
        """Keeps one of the server's processes stopped, at a moment when it was waiting for work.

        Stopped at any other, it might hold one of PostgreSQL's own locks, and hang the server as any backend would.
        """
        def stopped_while_idle() -> bool:
            os.kill(pid, signal.SIGSTOP)
            wait_for(lambda: Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "T", "SIGSTOP")
            if rows(observer, "SELECT 1 FROM pg_stat_get_activity(%s) WHERE wait_event_type = 'Extension'", [pid]):
                return True
            os.kill(pid, signal.SIGCONT)
            return False

        with contextlib.closing(self.connect()) as observer:
            wait_for(stopped_while_idle, "the process to be idle")
        try:
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)

    def close(self) -> None:
        """Stops at once and removes all files."""
        self.stop("immediate")
        shutil.rmtree(self.directory, ignore_errors=True)

    def standby(self, settings: Optional[Settings] = None) -> "Postgres":
        """Starts a streaming standby, made by pg_basebackup, with this server's settings."""
        standby = Postgres({**self.settings, **(settings or {})}, installation=self.installation)
        self.run("pg_basebackup", "--pgdata", standby.data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync",
                 cwd="/", **scratch.server_identity())
        return standby.start()

    def wait_for_replay(self, primary: "Postgres") -> None:
        """Waits until this standby has replayed what `primary` has flushed so far."""
        position = primary.value("SELECT pg_current_wal_flush_lsn()")
        wait_for(lambda: self.value("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", [position]), "replay")

    def promote(self) -> None:
        """Makes this standby a primary."""
        if not self.value("SELECT pg_promote()"):
            raise TimeoutError("the standby was not promoted within a minute")

    def log(self) -> str:
        """All that the server has logged, over all its starts."""
        return self.log_file.read_text(errors="replace")

    def require_no_crash(self, since: int = 0) -> None:
        """Raises AssertionError if the log, from offset `since`, shows a crash that no SIGKILL caused."""
        log = self.log()[since:]
        if crash := re.search(r"terminated by signal (?!9\b)\d+|PANIC:|TRAP:", log):
            raise AssertionError(f"PostgreSQL crashed:\n{log[max(0, crash.start() - 2000):crash.end() + 4000]}")

    def dsn(self, dbname: str = "postgres", **options: Any) -> str:
        """A libpq connection string. `options` are libpq's, such as `user`."""
        return make_conninfo("", **{"host": self.host, "port": self.port, "user": self.user, "dbname": dbname,
                                    "client_encoding": "UTF8", **options})

    def environment(self, dbname: str = "postgres") -> dict[str, str]:
        """The environment in which libpq programs connect to this server."""
        return _clean_environment() | {
            "PGHOST": self.host, "PGPORT": str(self.port), "PGUSER": self.user, "PGDATABASE": dbname}

    def connect(self, dbname: str = "postgres", *, autocommit: bool = True, **options: Any) -> Connection:
        """A psycopg 3 connection, which prepares a statement only when `execute` is told to."""
        return psycopg.connect(self.dsn(dbname, **options), autocommit=autocommit, prepare_threshold=2**30)

    def sql(self, query: str, parameters: Parameters = None, *, dbname: str = "postgres") -> list[Any]:
        """Runs SQL on a connection of its own, and returns its rows, if any."""
        with contextlib.closing(self.connect(dbname)) as connection:
            return rows(connection, query, parameters)

    def value(self, query: str, parameters: Parameters = None, *, dbname: str = "postgres") -> Any:
        """The first column of the first row, or None if there is no row."""
        found = self.sql(query, parameters, dbname=dbname)
        return found[0][0] if found else None

    def run(self, program: str, *arguments: Union[str, Path], dbname: str = "postgres", **options: Any) -> str:
        """Runs psql, pgbench, pg_dump or the like against this server, and returns its output."""
        return run([self.installation.program(program), *arguments], env=self.environment(dbname), **options)

    def _write_settings(self) -> None:
        settings = {**self.settings, "port": self.port, "unix_socket_directories": self.directory}
        quoted = {name: str(value).replace("\\", "\\\\").replace("'", "''")
                  for name, value in settings.items() if value is not None}
        (self.data / "postgresql.conf").write_text("".join(f"{name} = '{text}'\n" for name, text in quoted.items()))


def rows(connection: Connection, query: str, parameters: Parameters = None) -> list[Any]:
    """Runs SQL and returns the rows of its last statement, if any."""
    cursor = connection.execute(query, parameters)
    while cursor.nextset():
        pass
    return cursor.fetchall() if cursor.description is not None else []
