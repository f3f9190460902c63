"""The faults of `make chaos`. Each method injects one, lets it last a while, and takes its cause away."""

import contextlib
import socket
import time
from random import Random
from typing import Callable, Iterator

from harness import Redis, Stack, wait_for
from harness.postgres import Settings

from .workload import Workload

USER, PASSWORD = "invalidator", "chaos"


def invalidator_url(redis: Redis) -> str:
    """The invalidator has a Redis user of its own, so that a fault can refuse it and still serve readers."""
    return f"redis://{USER}:{PASSWORD}@{redis.host}:{redis.port}/0"


def new_redis() -> Redis:
    return Redis(config=f"user {USER} on >{PASSWORD} ~* &* +@all\n")


class Faults:
    def __init__(self, stack: Stack, workload: Workload, random: Random) -> None:
        self._stack = stack
        self._postgres = stack.postgres
        self._redis = stack.redis
        self._admin = stack.redis.client(retry_on_timeout=True)
        self._workload = workload
        self._random = random

    def all(self) -> dict[str, Callable[[], None]]:
        return {name: getattr(self, name) for name in vars(Faults) if name != "all" and not name.startswith("_")}

    def worker_terminated(self) -> None:
        self._stack.sql("SELECT pg_terminate_backend(%s)", [self._some_worker()])

    def worker_hangs(self) -> None:
        with self._postgres.hanging(self._invalidator()):
            self._linger()

    def worker_killed(self) -> None:
        self._postgres.crash(self._invalidator())

    def postgres_crashes(self) -> None:
        self._postgres.stop("immediate")
        self._linger()
        self._postgres.start()

    def postgres_restarts(self) -> None:
        self._postgres.restart()

    def postgres_restarts_without_redis(self) -> None:
        self._redis.pause()
        self._postgres.restart()
        self._linger()
        self._redis.resume()

    def redis_down(self) -> None:
        self._redis.stop()
        self._linger()
        self._redis.restart()

    def redis_hangs(self) -> None:
        self._redis.pause()
        self._linger()
        self._redis.resume()

    def redis_restarts_empty(self) -> None:
        self._redis.restart()

    def redis_restarts_from_old_dump(self) -> None:
        self._admin.save()
        self._linger()
        with self._workload.history.older_data():
            self._redis.restart(keep_dump=True)

    def redis_drops_connections(self) -> None:
        self._admin.execute_command("CLIENT", "KILL", "USER", USER)

    def redis_full(self) -> None:
        self._admin.config_set("maxmemory", 1)
        self._linger()
        self._admin.config_set("maxmemory", 0)

    def redis_answers_errors(self) -> None:
        self._set_user(self._random.choice(["-unlink", "-publish", "-set", "-@all"]))
        self._linger()
        self._set_user("+@all")

    def redis_read_only(self) -> None:
        # A bound socket that never listens: a primary that cannot be reached.
        with socket.socket() as nobody:
            nobody.bind(("127.0.0.1", 0))
            self._admin.execute_command("REPLICAOF", *nobody.getsockname())
            self._linger()
            self._admin.execute_command("REPLICAOF", "NO", "ONE")

    def redis_refuses_password(self) -> None:
        self._set_user("resetpass", ">other")
        self.redis_drops_connections()
        self._linger()
        self._set_user("resetpass", f">{PASSWORD}")

    def redis_url_changes(self) -> None:
        # Readers stay on the first Redis, about which sync() says nothing meanwhile.
        with new_redis() as other, self._workload.history.older_data():
            with self._settings({"cachematic.redis_url": invalidator_url(other)}):
                self._linger()
            wait_for(lambda: all(client["user"] != USER for client in other.client().client_list()),
                     "the invalidator to leave the other Redis")

    def memory_runs_out(self) -> None:
        with self._settings({"cachematic.max_memory": self._least("cachematic.max_memory")}):
            with self._postgres.connect(self._stack.dbname) as connection:
                for number in range(1500):
                    connection.execute(f"""SELECT cachematic.begin_scope('ballast:{number}:' || repeat('x', 3000));
                                           SELECT FROM ballast WHERE id = {number}; SELECT cachematic.end_scope()""")
        self._stack.sql("TRUNCATE ballast")

    def huge_transaction(self) -> None:
        self._stack.sql("INSERT INTO ballast SELECT generate_series(1, 200000); DELETE FROM ballast")
        self._stack.sql("TRUNCATE ballast")

    def transaction_stays_open(self) -> None:
        with self._postgres.connect(self._stack.dbname, autocommit=False) as connection:
            connection.execute("INSERT INTO ballast VALUES (0)")
            self._workload.wait_for_hits()
            self._linger()

    def invalidator_falls_behind(self) -> None:
        with self._settings({"cachematic.max_wal_lag": "32MB"}), self._postgres.hanging(self._invalidator()):
            for _ in range(4):
                self._stack.sql("INSERT INTO ballast VALUES (0); SELECT pg_switch_wal()")
            self._linger()

    def _linger(self) -> None:
        """Sometimes shorter than max_staleness, sometimes longer."""
        time.sleep(self._random.uniform(0.05, 1.6) * self._workload.history.max_staleness)

    def _invalidator(self) -> int:
        return self._stack.wait_for_state("running")["pid"]

    def _some_worker(self) -> int:
        workers = self._stack.sql("SELECT pid FROM pg_stat_activity WHERE backend_type LIKE 'cachematic%' ORDER BY 1")
        return self._random.choice([self._invalidator(), self._random.choice(workers)[0]])

    @contextlib.contextmanager
    def _settings(self, settings: Settings) -> Iterator[None]:
        before = {name: self._postgres.settings.get(name) for name in settings}
        self._postgres.reload(settings)
        yield
        self._postgres.reload(before)

    def _least(self, setting: str) -> str:
        return self._stack.value("SELECT min_val || unit FROM pg_settings WHERE name = %s", [setting])

    def _set_user(self, *rules: str) -> None:
        self._admin.execute_command("ACL", "SETUSER", USER, *rules)
