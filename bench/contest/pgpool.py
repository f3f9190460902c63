"""A private Pgpool-II with its query cache on."""

import contextlib
import signal
from typing import Iterator

import psycopg

from harness import Postgres, free_port, scratch_dir, spawn, wait_for
from harness.scratch import reap


@contextlib.contextmanager
def pgpool(postgres: Postgres, dbname: str) -> Iterator[str]:
    """Yields the connection string. Every path and socket is in a scratch folder, and there is no TCP."""
    folder, port = scratch_dir("pgpool", for_server=True), free_port()
    settings = {
        "backend_clustering_mode": "raw", "backend_hostname0": postgres.host, "backend_port0": postgres.port,
        "backend_weight0": 1, "listen_addresses": "", "port": port, "socket_dir": folder, "pcp_listen_addresses": "",
        "pcp_socket_dir": folder, "wd_ipc_socket_dir": folder, "pid_file_name": folder / "pid", "logdir": folder,
        "pool_passwd": "", "num_init_children": 4, "sr_check_period": 0, "memory_cache_enabled": "on",
        "memqcache_method": "shmem", "memqcache_total_size": "256MB", "memqcache_oiddir": folder / "oids"}
    (folder / "pgpool.conf").write_text("".join(f"{name} = '{value}'\n" for name, value in settings.items()))
    (folder / "empty").touch()
    for file in folder.iterdir():
        file.chmod(0o644)
    with open(folder / "log", "wb") as log:
        process = spawn(["/usr/sbin/pgpool", "--dont-detach", "-f", folder / "pgpool.conf", "-F", folder / "empty",
                         "-a", folder / "empty", "-k", folder / "no-key"],
                        stop_signal=signal.SIGINT, as_server=True, stdout=log, stderr=log)
    dsn = postgres.dsn(dbname, host=str(folder), port=port)

    def answers() -> bool:
        if process.poll() is not None:
            raise RuntimeError(f"Pgpool-II exited:\n{(folder / 'log').read_text()}")
        psycopg.connect(dsn).close()
        return True

    try:
        wait_for(answers, "Pgpool-II to take connections", ignore=(psycopg.OperationalError,))
        yield dsn
    finally:
        process.send_signal(signal.SIGINT)
        reap(process)
