"""PgBouncer in front of a private PostgreSQL."""

import socket

from .postgres import Postgres
from .scratch import free_port, scratch_dir, spawn
from .waiting import wait_for


def start_pgbouncer(postgres: Postgres, pool_size: int) -> int:
    """Returns its port. It pools by transaction, and gives each transaction the backend that has waited longest."""
    port, folder = free_port(), scratch_dir("pgbouncer", for_server=True)
    (folder / "pgbouncer.ini").write_text(f"""
[databases]
app = host={postgres.host} port={postgres.port} user={postgres.user}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {pool_size}
server_round_robin = 1
log_connections = 0
log_disconnections = 0
""")
    spawn(["/usr/sbin/pgbouncer", "-q", folder / "pgbouncer.ini"], as_server=True)
    wait_for(lambda: socket.create_connection(("127.0.0.1", port)), "PgBouncer", ignore=(OSError,)).close()
    return port
