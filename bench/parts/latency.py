"""From commit to subscriber.

The time from sending `COMMIT` for a one-row update until a subscriber's socket is readable. For Cachematic, that is a
subscriber to its Redis channel; for `NOTIFY`, sent by a row trigger on a server without the library, a connection that
is listening. Both use Unix sockets. With `fsync` off, no wait for the disk hides the difference.
"""

import json
import select
import socket
import time
from functools import partial
from typing import Callable

from harness import Database
from harness.postgres import Connection

from .. import Report, at_most, interleave, percentile, ratios
from ..servers import IDENTITIES, fill, set_identity, with_cachematic, without_cachematic

TABLE = "CREATE TABLE items (id int PRIMARY KEY, v int); INSERT INTO items SELECT generate_series(0, {}), 0; ANALYZE"
TRIGGER = """
    CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS
      $$ BEGIN PERFORM pg_notify('items', NEW.id::text); RETURN NULL; END $$;
    CREATE TRIGGER announce AFTER UPDATE ON items FOR EACH ROW EXECUTE FUNCTION announce()"""


def delays(writer: Connection, count: int, subscriber: int, receive: Callable[[], bool]) -> list[float]:
    """`receive` reads from the subscriber's socket, and says whether that held the news and not just a heartbeat."""
    microseconds = []
    for item in range(count):
        writer.execute(f"BEGIN; UPDATE items SET v = v + 1 WHERE id = {item}")
        time.sleep(0.0002)  # Lets every process go to sleep, as it would between requests.
        start = time.perf_counter()
        writer.pgconn.send_query(b"COMMIT")
        while True:
            select.select([subscriber], [], [], 1)
            delay = time.perf_counter() - start
            if delay > 30:
                raise TimeoutError("the subscriber heard nothing")
            if receive():
                break
        microseconds.append(delay * 1e6)
        while writer.pgconn.get_result():
            pass
    return microseconds


def by_cachematic(database: Database, count: int) -> list[float]:
    fill(database, "v FROM items WHERE id = i", range(count))
    channel = database.namespace
    with database.connect() as writer, socket.socket(socket.AF_UNIX) as subscriber:
        subscriber.connect(str(database.redis.socket))
        subscriber.sendall(f"SUBSCRIBE {json.dumps(channel)}\r\n".encode())
        subscriber.recv(65536)
        return delays(writer, count, subscriber.fileno(), lambda: b'"keys"' in subscriber.recv(65536))


def by_notify(database: Database, count: int) -> list[float]:
    with database.connect() as writer, database.connect() as listener:
        def receive() -> bool:
            listener.pgconn.consume_input()
            return listener.pgconn.notifies() is not None

        listener.execute("LISTEN items")
        return delays(writer, count, listener.fileno(), receive)


def run(report: Report) -> None:
    count = report.size(500)
    with with_cachematic() as ours, without_cachematic({"wal_level": "replica"}) as plain:
        for side in (ours, plain):
            side.sql(TABLE.format(count))
        plain.sql(TRIGGER)
        for identity, fsync in [(identity, fsync) for fsync in ("off", "on") for identity in IDENTITIES]:
            set_identity(ours, identity)
            for side in (ours, plain):
                side.postgres.reload({"fsync": fsync})
            rounds = interleave({ours: partial(by_cachematic, ours, count), plain: partial(by_notify, plain, count)},
                                report.rounds, warm_up=False)
            for percent in (50, 99):
                drops, notices = ([percentile(one, percent) for one in rounds[side]] for side in (ours, plain))
                case = f"{identity} identity, fsync {fsync}: p{percent}"
                report.figure(case, drops, "µs")
                report.figure(f"{case} over `NOTIFY`", ratios(drops, notices), "×", at_most(2))
