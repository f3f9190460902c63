"""Each shape of maintained entry against its query, after seeded random transactions.

`make test-slow` runs more seeds. A model says which transactions may cost an entry a query; no other may.
"""

import collections
import concurrent.futures
import random
from typing import NamedTuple

import psycopg
import pytest

from declaring import declarer_on_shared_server, parse

SCHEMA = """
    CREATE TABLE users (id int PRIMARY KEY, name text, at timestamptz, body text, noise int);
    CREATE TABLE posts (id bigint PRIMARY KEY, wall int, rank int, amount numeric, seen bool, body text, noise int);
    CREATE TABLE members (id int PRIMARY KEY, user_id int, group_id bigint, name text, noise int);
    CREATE TABLE groups (id int PRIMARY KEY, name text, rank int, seen bool, body text, noise int);
    ALTER TABLE users ALTER body SET STORAGE EXTERNAL;
    ALTER TABLE posts ALTER body SET STORAGE EXTERNAL;
    ALTER TABLE groups ALTER body SET STORAGE EXTERNAL;
"""
COLUMNS = {"users": ["name", "at", "body", "noise"], "posts": ["wall", "rank", "amount", "seen", "body", "noise"],
           "members": ["user_id", "group_id", "name", "noise"], "groups": ["name", "rank", "seen", "body", "noise"]}
IDS = {"users": 4, "posts": 70, "members": 14, "groups": 8}
TOASTED = 3000
VALUES = {
    "name": [None, "", "Ann", 'q"\\\n', "żółć"], "at": [None, "2020-02-29 12:00:00.5+03", "infinity"],
    "body": [None, "short", "a" * TOASTED, "b" * TOASTED], "noise": range(100), "wall": [None, 1, 1, 1, 2, 2],
    "rank": [None, 1, 2, 3, 4, 5], "amount": [None, "0", "1.50", "-2", "1e30", "0.001"], "seen": [None, True, False],
    "user_id": [None, 1, 1, 2, 2], "group_id": [None, *range(1, 10)]}
LIMIT, SPARE = 4, 6


class Shape(NamedTuple):
    method: str
    table: str
    selector: str  # The column that $1 is compared with.
    query: str
    ties: bool = False  # Whether rows of equal rank may come in any order.


SHAPES = {
    "profile": Shape("feature", "users", "id", "SELECT id, name, at, body FROM users WHERE id = $1"),
    "unseen": Shape("feature", "posts", "wall",
                    "SELECT id, rank + 1 AS next FROM posts WHERE wall = $1 AND NOT seen ORDER BY rank DESC, id"),
    "unread": Shape("count", "posts", "wall", "SELECT count(*) FROM posts WHERE wall = $1 AND seen IS NOT TRUE"),
    "totals": Shape("count", "posts", "wall",
                    "SELECT count(rank), sum(amount), sum(rank) AS ranks FROM posts WHERE wall = $1 AND seen"),
    "latest": Shape("top-k", "posts", "wall",
                    f"SELECT id, rank, body FROM posts WHERE wall = $1 ORDER BY rank DESC, id LIMIT {LIMIT}"),
    "lowest": Shape("top-k", "posts", "wall",
                    f"SELECT id, rank, seen FROM posts WHERE wall = $1 ORDER BY rank LIMIT {LIMIT}", ties=True),
    "groups": Shape("link", "members", "user_id", """
        SELECT g.id, g.name, g.body, m.name AS role FROM members m JOIN groups g ON g.id = m.group_id
        WHERE m.user_id = $1 AND g.seen IS NOT FALSE ORDER BY g.rank NULLS FIRST, m.id"""),
    "names": Shape("link", "members", "user_id", """
        SELECT g.name, g.rank FROM members m JOIN groups g ON g.id = m.group_id
        WHERE m.user_id = $1 ORDER BY g.name DESC, g.id"""),
    "ranks": Shape("rerun", "posts", "wall",
                   "SELECT rank, max(amount) FROM posts WHERE wall = $1 GROUP BY 1 ORDER BY 1"),
}
ENTRIES = {f"{name}:{argument}": (shape, argument) for name, shape in SHAPES.items() for argument in (1, 2)}


class Write(NamedTuple):
    table: str
    old: dict  # Empty if there is no such row.
    new: dict
    assigned: list

    def changes(self, *columns):
        return any(self.old.get(column) != self.new.get(column) for column in columns)

    def hides_body(self):
        """Whether the log lacks the new row's body, unless it has the whole old row."""
        return bool(self.old) and "body" not in self.assigned and len(self.new.get("body") or "") == TOASTED


def write_one(sql, pick):
    table = pick.choice(["users", "posts", "posts", "posts", "members", "groups"])
    key, other = (pick.randint(1, IDS[table]) for _ in range(2))
    found = dict(sql(f"SELECT id, to_jsonb(t) FROM {table} t WHERE id IN (%s, %s)", [key, other]).fetchall())
    assigned = pick.sample(COLUMNS[table], pick.randint(1, 2)) if key in found else COLUMNS[table]
    values = {column: pick.choice(VALUES[column]) for column in assigned}
    if key not in found:
        statement = f"INSERT INTO {table} AS t VALUES ({key}{', %s' * len(values)})"
    elif pick.random() < 0.25:
        sql(f"DELETE FROM {table} WHERE id = {key}")
        return Write(table, found[key], {}, [])
    else:
        if other not in found:
            values["id"] = other
        statement = f"UPDATE {table} t SET {', '.join(f'{column} = %s' for column in values)} WHERE id = {key}"
    new = sql(statement + " RETURNING to_jsonb(t)", list(values.values())).fetchone()
    return Write(table, found.get(key, {}), new[0] if new else {}, assigned)


def transact(connection, pick):
    """Gives the writes that were committed."""
    writes = []
    with connection.transaction():
        for _ in range(pick.randint(1, 5)):
            if pick.random() < 0.1:
                with connection.transaction(force_rollback=True):
                    write_one(connection.execute, pick)
            else:
                writes.append(write_one(connection.execute, pick))
    return writes


class Model:
    """When the row images do not suffice for one entry."""

    def __init__(self, shape, argument, full_rows):
        self.shape, self.argument, self.full_rows = shape, argument, full_rows
        self.departures = 0  # Since it was loaded: each may have used up a spare row.

    def has(self, row):
        return row.get(self.shape.selector) == self.argument

    def may_query(self, writes):
        own = [write for write in writes if write.table == self.shape.table]
        if self.shape.method == "rerun":
            return any(self.has(write.old) or self.has(write.new) for write in own)
        if self.shape.method == "top-k":
            self.departures += sum(self.has(write.old) and write.changes("id", "wall", "rank") for write in own)
        return self.departures > SPARE or not self.full_rows and "body" in self.shape.query and any(
            write.hides_body() and self.has(write.new) and write.changes("id", "wall", "rank") for write in own)

    def may_fetch(self, writes):
        return self.shape.method == "link" and any(
            write.table == "members" and self.has(write.new) and write.changes("user_id", "group_id")
            or write.table == "groups" and not self.full_rows and write.hides_body() and write.changes("id")
            for write in writes)


@pytest.fixture(params=["DEFAULT", "FULL"])
def identity(request):
    return request.param


@pytest.fixture
def site(identity):
    with declarer_on_shared_server() as site:
        site.sql(SCHEMA + "".join(f"ALTER TABLE {table} REPLICA IDENTITY {identity};" for table in COLUMNS))
        yield site


def populate(site, pick):
    with site.cache.connection.transaction():
        for _ in range(150):
            write_one(site.sql, pick)


def declare_all(site):
    for key, (shape, argument) in ENTRIES.items():
        site.declare(key, shape.query, str(argument))


def compare(site):
    site.check(*(key for key, (shape, _) in ENTRIES.items() if not shape.ties))
    for key, (shape, argument) in ENTRIES.items():
        if shape.ties:
            value, every = site.value(key), parse(site.rows(shape.query.partition(" LIMIT")[0], [argument]))
            assert [row["rank"] for row in value] == [row["rank"] for row in every[:LIMIT]]
            assert all(row in every for row in value) and len({row["id"] for row in value}) == len(value)


def run_in_turn(site, identity, seed, transactions):
    pick = random.Random(f"{seed} {identity}")
    populate(site, pick)
    declare_all(site)
    compare(site)
    models = {key: Model(shape, argument, identity == "FULL") for key, (shape, argument) in ENTRIES.items()}
    before = site.listed()
    assert {key: row["method"] for key, row in before.items()} == {key: ENTRIES[key][0].method for key in ENTRIES}
    unaided = collections.Counter()
    for _ in range(transactions):
        writes = transact(site.cache.connection, pick)
        compare(site)
        after = site.listed()
        for key, model in models.items():
            queries, fetches, stored = (after[key][n] - before[key][n] for n in ("queries", "fetches", "writes"))
            assert model.may_query(writes) or queries == 0, (key, writes)
            assert model.may_fetch(writes) or fetches == 0, (key, writes)
            model.departures *= queries == 0
            unaided[model.shape.method] += stored > 0 and queries == fetches == 0
        before = after
    assert all(unaided[method] for method in ("feature", "count", "top-k", "link")), unaided


def run_at_once(site, identity, seed, transactions):
    def writer(number):
        pick, connection, committed = random.Random(f"{seed} {number}"), connections[number], 0
        while committed < transactions:
            try:
                committed += bool(transact(connection, pick))
            except (psycopg.errors.UniqueViolation, psycopg.errors.DeadlockDetected):
                pass

    populate(site, random.Random(seed))
    connections = [site.database.connect(options=f"-c deadlock_timeout=20ms -c synchronous_commit={mode}")
                   for mode in ("on", "on", "off")]
    counts = []
    with concurrent.futures.ThreadPoolExecutor() as pool:
        # The first loads race the writers of the first round.
        for meanwhile in (declare_all, lambda site: site.cache.sync()):
            writers = [pool.submit(writer, number) for number in range(len(connections))]
            meanwhile(site)
            for each in writers:
                each.result()
            compare(site)
            counts.append(site.listed())
            seed += 1000
    for key, (shape, _) in ENTRIES.items():
        if shape.method not in ("top-k", "rerun") and (identity == "FULL" or shape.table != "users"):
            assert counts[1][key]["queries"] == counts[0][key]["queries"], key


def test_values_follow_each_transaction(site, identity):
    run_in_turn(site, identity, 1, 70)


def test_values_follow_concurrent_writers(site, identity):
    run_at_once(site, identity, 1, 50)


@pytest.mark.slow
@pytest.mark.parametrize("run", [run_in_turn, run_at_once])
@pytest.mark.parametrize("seed", range(2, 6))
def test_values_follow_a_long_run(site, identity, run, seed):
    run(site, identity, seed, 300)
