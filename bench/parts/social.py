"""A social network: no cache, dropping and maintaining.

500 users have 50 friends, 100 posts and 200 messages each, in indexed tables with the default replica identity. Reads
are spread evenly over a profile (feature), the list of friends (link), the latest 20 posts (top-K) and the number of
unread messages (count). Writes post, send or read a message, set a status, make or end a friendship, and now and then
change a name, which is in 50 lists. Users are drawn with a Zipf skew of 0.99.

Two processes take the same seeded operations from one queue on each side, through psycopg2 and the Python client.
Dropping and maintaining use the client's in-process tier; *Redis alone* is maintaining without it, and is also the side
on which writers run alone, since a process that only writes has no tier. Every cache starts full, and its time includes
a final `sync()`. The side with no cache has `wal_level = logical` and no library. *Free reads* is that side with its
reads left out: the most that any cache could reach, as each write still waits for its commit.

Clients, servers and the invalidator share the cores, so all the work of keeping values current counts against
throughput; most of all with `fsync` off, when nothing waits for the disk. Unless stated it is on. Writers with `fsync`
off are the noisiest case, and get three times the rounds. At the end each maintained value is compared with its query's
answer.
"""

import contextlib
import multiprocessing
import random
import time
from functools import partial
from statistics import mean
from typing import Any, Iterator, Mapping, Sequence

from harness import Database, wait_for

from .. import Report, at_least, interleave, measure, percentile, ratios
from ..contest.clients import Client, Stream, load, settle, timed_pass
from ..contest.ours import IN_PROCESS_BYTES, Cachematic
from ..contest.peers import Peer
from ..contest.workload import Operation, Workload, zipf
from ..servers import invalidator_pid, with_cachematic, without_cachematic

CLIENTS = 2
AT_A_TIME = 10  # Operations that a client takes from the queue.
SHARES = {1: 1500, 5: 1200, 20: 2500, 50: 600}  # Per cent of writes, and operations in a round.
NONE, DROPPING, MAINTAINING = "no cache", "dropping", "maintaining"
REDIS_ALONE, FREE = "Redis alone", "free reads"
Sides = Mapping[str, Sequence[Client]]
Rates = Mapping[str, Sequence[float]]
SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, name text, city text, status text, about text);
    CREATE TABLE friends (owner int, friend int, PRIMARY KEY (owner, friend));
    CREATE TABLE posts (id serial PRIMARY KEY, wall int, author int, body text);
    CREATE TABLE messages (id serial PRIMARY KEY, recipient int, sender int, seen bool, body text);
    INSERT INTO users SELECT i, left(md5(i::text), 12), 'city ' || i % 40, '', repeat(md5(i::text), 6)
      FROM generate_series(0, {users} - 1) i;
    INSERT INTO friends SELECT DISTINCT id, (id + 7 * i) % {users} FROM users, generate_series(1, 50) i;
    INSERT INTO posts (wall, author, body) SELECT i % {users}, i % 97, repeat(md5(i::text), 3)
      FROM generate_series(1, 100 * {users}) i;
    INSERT INTO messages (recipient, sender, seen, body) SELECT i % {users}, i % 97, i % 7 > 1, md5(i::text)
      FROM generate_series(1, 200 * {users}) i;
    CREATE INDEX ON posts (wall, id);
    CREATE INDEX ON messages (recipient, id)"""
READS = {
    "profile": "SELECT id, name, city, status, about FROM users WHERE id = $1",
    "friends": "SELECT id, name, city FROM friends JOIN users ON id = friend WHERE owner = $1 ORDER BY name, id",
    "wall": "SELECT id, author, body FROM posts WHERE wall = $1 ORDER BY id DESC LIMIT 20",
    "unread": "SELECT count(*) FROM messages WHERE recipient = $1 AND NOT seen"}
# With their weights. Each takes a user, and another who is drawn evenly.
WRITES = {
    "INSERT INTO posts (wall, author, body) VALUES ({0}, {1}, repeat(md5('{1}'), 3))": 30,
    "INSERT INTO messages (recipient, sender, seen, body) VALUES ({0}, {1}, false, md5('{1}'))": 20,
    "UPDATE messages SET seen = true WHERE id = (SELECT max(id) FROM messages WHERE recipient = {0} AND NOT seen)": 20,
    "UPDATE users SET status = 'with {1}' WHERE id = {0}": 19,
    "INSERT INTO friends VALUES ({0}, {1}) ON CONFLICT DO NOTHING": 5,
    "DELETE FROM friends WHERE (owner, friend) IN (SELECT * FROM friends WHERE owner = {0} LIMIT 1)": 5,
    "UPDATE users SET name = left(md5('{1}'), 12) WHERE id = {0}": 1}

# Shared with the clients, which are forked.
_ready = multiprocessing.Barrier(CLIENTS)
_taken: Any = multiprocessing.Value("i")


class Social(Workload):
    name = "social"

    def __init__(self, users: int) -> None:
        self.users = users
        self._pick = random.Random(1)
        self._user = zipf(self._pick, users)

    def load(self) -> None:
        self.sql(SCHEMA.format(users=self.users))

    def operations(self, count: int, percent_writes: int = 20) -> list[Operation]:
        def draw() -> Operation:
            if self._pick.randrange(100) >= percent_writes:
                return Operation(self._pick.choice(list(READS)), (self._user(),))
            statement, = self._pick.choices(list(WRITES), list(WRITES.values()))
            return Operation(statement.format(self._user(), self._pick.randrange(self.users)), (), writes=True)

        return [draw() for _ in range(count)]

    def every_read(self) -> Stream:
        return [(0, Operation(name, (user,))) for user in range(self.users) for name in READS]

    def perform(self, operation: Operation) -> Any:
        if operation.writes:
            return self.sql(operation.name)
        with self.connection.cursor() as cursor:
            cursor.execute(READS[operation.name].replace("$1", "%s"), operation.arguments)
            names = [column.name for column in cursor.description]
            return [dict(zip(names, row)) for row in cursor.fetchall()]


class Maintaining(Cachematic):
    def open(self) -> None:
        super().open()
        self._families = {name: self._cache.maintained(name + ":{}", query) for name, query in READS.items()}

    def read(self, read: Operation) -> Any:
        return self._families[read.name](*read.arguments)


class FreeReads(Peer):
    def read(self, read: Operation) -> None:
        """What no cache can beat."""


KINDS = {NONE: Peer, DROPPING: Cachematic, MAINTAINING: Maintaining, REDIS_ALONE: Maintaining, FREE: FreeReads}


def wrong_values(peer: Peer, reads: Stream) -> int:
    return sum(peer.read(read) != peer.workload.perform(read) for _, read in reads)


def take_from_queue(peer: Peer, stream: Stream) -> float:
    """Performs the operations that no other client has taken, and returns when it began."""
    _ready.wait()
    start = time.perf_counter()
    while True:
        with _taken.get_lock():
            first = _taken.value
            _taken.value += AT_A_TIME
        if first >= len(stream):
            return start
        timed_pass(peer, stream[first:first + AT_A_TIME])


def turn(clients: Sequence[Client], streams: Iterator[Stream]) -> float:
    """Returns operations a second. With a fixed share each, one client would end early and leave its core idle."""
    stream, _taken.value = next(streams), 0
    for client in clients:
        client.start(take_from_queue, stream)
    start: float = min(client.result() for client in clients)
    clients[0].call(settle)
    return len(stream) / (time.perf_counter() - start)


def play(report: Report, workload: Social, sides: Sides, share: int, count: int, repeats: int = 1) -> Rates:
    rounds = repeats * report.rounds
    streams = [list(enumerate(workload.operations(report.size(count), share))) for _ in range(rounds + 1)]
    return interleave({name: partial(turn, clients, iter(streams)) for name, clients in sides.items()}, rounds)


def show_costs(report: Report, workload: Social, sides: Sides, invalidator: int) -> None:
    """What bounds the ratios: a hit is no free read, and a write costs the invalidator too."""
    reads, writes = (list(enumerate(workload.operations(report.size(5000), share))) for share in (0, 100))
    for name in (NONE, MAINTAINING, REDIS_ALONE):
        report.figure(f"{name}: a read, on one client", 1e6 * mean(sides[name][0].call(timed_pass, reads)), "µs")
    seconds = mean(sides[NONE][0].call(timed_pass, writes))
    report.figure(f"{NONE}: a write, on one client, fsync off", 1e6 * seconds, "µs")
    cost = measure(lambda: turn(sides[REDIS_ALONE], iter([writes])), [invalidator], len(writes))
    report.figure("the invalidator's CPU", 1e6 * cost.cpu, "µs a write")


def wait_until_stored(database: Database, count: int) -> None:
    stored = "SELECT count(*) FROM cachematic.maintained WHERE stored AND method <> 'rerun'"
    wait_for(lambda: database.value(stored) == count, f"{count} entries to be kept from row changes")


def set_fsync(databases: Mapping[str, Database], value: str) -> None:
    for database in databases.values():
        database.postgres.reload({"fsync": value})


def start_sides(report: Report, workload: Social, databases: Mapping[str, Database],
                resources: contextlib.ExitStack) -> Sides:
    sides = {}
    for name, database in databases.items():
        peer = KINDS[name](workload, database.dsn(), database.redis.url)
        if isinstance(peer, Cachematic) and name != REDIS_ALONE:
            peer.local_bytes = IN_PROCESS_BYTES
        sides[name] = [resources.enter_context(contextlib.closing(Client(peer))) for _ in range(CLIENTS)]
        sides[name][0].call(load)
        sides[name][0].call(settle)
        report.progress(f"{name}: first reads")
        turn(sides[name], iter([workload.every_read()]))
    for name in (MAINTAINING, REDIS_ALONE):
        wait_until_stored(databases[name], len(workload.every_read()))
    for name in (DROPPING, MAINTAINING):
        for client in sides[name]:
            client.call(timed_pass, workload.every_read())
    return sides


def judge_mix(report: Report, case: str, rates: Rates) -> None:
    for name, other, target in [(MAINTAINING, NONE, at_least(2.5)), (MAINTAINING, DROPPING, at_least(1.25)),
                                (REDIS_ALONE, NONE, None), (FREE, NONE, None)]:
        report.figure(f"{case}: {name} over {other}", ratios(rates[name], rates[other]), "×", target)


def compare_shares(report: Report, workload: Social, sides: Sides) -> None:
    rates = {share: play(report, workload, sides, share, count) for share, count in SHARES.items()}
    judge_mix(report, "20 % writes", rates[20])
    report.table("Operations a second", ["writes, %", *sides, f"{MAINTAINING} over {NONE}", f"over {DROPPING}"], [
        [share, *(percentile(of[name], 50) for name in sides),
         *(percentile(ratios(of[MAINTAINING], of[other]), 50) for other in (NONE, DROPPING))]
        for share, of in rates.items()])
    report.lines("Throughput", "writes, %", "operations a second",
                 {name: {share: percentile(of[name], 50) for share, of in rates.items()}
                  for name in sides if name != FREE})


def run(report: Report) -> None:
    workload = Social(max(report.size(500), 100))
    with contextlib.ExitStack() as resources:
        databases: dict[str, Database] = {
            name: resources.enter_context(with_cachematic()) if issubclass(kind, Cachematic)
            else resources.enter_context(without_cachematic()) for name, kind in KINDS.items()}
        sides = start_sides(report, workload, databases, resources)

        def judge_writers(case: str, count: int, repeats: int) -> None:
            rates = play(report, workload, {name: sides[name] for name in (NONE, REDIS_ALONE)}, 100, count, repeats)
            report.figure(f"{case}: {MAINTAINING} over {NONE}", ratios(rates[REDIS_ALONE], rates[NONE]), "×",
                          at_least(0.85))

        set_fsync(databases, "on")
        compare_shares(report, workload, sides)
        set_fsync(databases, "off")
        judge_mix(report, "20 % writes, fsync off", play(report, workload, sides, 20, 2500))
        set_fsync(databases, "on")
        judge_writers("writers alone", 2000, 1)
        set_fsync(databases, "off")
        judge_writers("writers alone, fsync off", 8000, 3)
        show_costs(report, workload, sides, invalidator_pid(databases[REDIS_ALONE]))

        for name in (MAINTAINING, REDIS_ALONE):
            wait_until_stored(databases[name], len(workload.every_read()))
            sides[name][0].call(settle)
            if wrong := sides[name][0].call(wrong_values, workload.every_read()):
                raise RuntimeError(f"{wrong} maintained values differ from their queries' answers")
