"""The workload's reads, writes and DDL, over the tables of schema.sql.

They are format strings. {low} and {high} bound a tenant's ids, {a} and {b} are among its first few ids, {row} is
any of its ids in use, and {n} is a random number below a million.
"""

from random import Random

TENANTS = 4

READS = {
    "point": "SELECT name, karma, mood FROM authors WHERE id = {a}",
    "toast": "SELECT md5(bio) FROM authors WHERE id = {b}",
    "list": "SELECT id, score FROM posts WHERE id IN ({a}, {b}, {low} + 7) ORDER BY 1, 2",
    "range": "SELECT id, title FROM posts WHERE id BETWEEN {low} + 4 AND {low} + 9 ORDER BY 1, 2",
    "count": "SELECT count(*), sum(score) FROM posts WHERE author = {a}",
    "top": "SELECT id, score FROM posts WHERE id BETWEEN {low} AND {high} ORDER BY score DESC, id LIMIT 3",
    "like": "SELECT id, title FROM posts WHERE title LIKE 't{tenant}:%7%' ORDER BY 1, 2",
    "join": "SELECT f.id, a.name FROM follows f JOIN authors a ON a.id = f.author WHERE f.follower = {a} ORDER BY 1",
    "anti": """SELECT id, karma FROM authors a WHERE id BETWEEN {low} AND {high}
               AND NOT EXISTS (SELECT FROM follows WHERE author = a.id) ORDER BY 1""",
    "partitions": "SELECT kind, sum(amount) FROM events WHERE id BETWEEN {low} AND {high} GROUP BY 1 ORDER BY 1",
    "view": "SELECT * FROM good_posts WHERE id BETWEEN {low} AND {high} ORDER BY 1, 2",
    "matview": "SELECT total FROM totals WHERE tenant = {tenant}",
    "function": "SELECT karma_of({b})",
    "policy": "SELECT id, level FROM notes WHERE id BETWEEN {low} AND {high} ORDER BY 1",
    "path": "SELECT * FROM labels WHERE id = {a}",
}

MAINTAINED = {
    "kept-row": "SELECT name, karma FROM authors WHERE id = {a}",
    "kept-count": "SELECT count(*), sum(score) FROM posts WHERE author = {b}",
    "kept-top": "SELECT id, score FROM posts WHERE author = {a} ORDER BY score DESC, id LIMIT 2",
    "kept-link": """SELECT f.id, a.name FROM follows f JOIN authors a ON a.id = f.author
                    WHERE f.follower = {b} ORDER BY f.id""",
    "kept-other": "SELECT kind, max(amount) FROM events WHERE id BETWEEN {low} AND {high} GROUP BY 1 ORDER BY 1",
}

WRITES = [
    """INSERT INTO authors VALUES ({a}, 'a{n}', {n}, enum_last(NULL::mood), 'b')
       ON CONFLICT (id) DO UPDATE SET name = excluded.name""",
    """INSERT INTO authors VALUES ({b}, 'b{n}', {n}, 'calm', repeat('{n}', 900))
       ON CONFLICT (id) DO UPDATE SET bio = excluded.bio""",
    "UPDATE authors SET karma = {n} WHERE id = {a}",
    "DELETE FROM authors WHERE id = {row}",
    "INSERT INTO posts VALUES ({row}, {a}, {n}, 't{tenant}:{n}') ON CONFLICT (id) DO UPDATE SET score = {n}",
    "INSERT INTO posts VALUES ({row}, {b}, {n}, 't{tenant}:{n}') ON CONFLICT (id) DO UPDATE SET author = {b}",
    "UPDATE posts SET title = 't{tenant}:{n}' WHERE id = {row}",
    "UPDATE posts SET score = (score + {n}) % 1000000 WHERE author = {a}",
    "UPDATE ONLY posts SET id = {row} WHERE id = {a} AND NOT EXISTS (SELECT FROM ONLY posts WHERE id = {row})",
    "DELETE FROM posts WHERE id = {row}",
    "INSERT INTO old_posts VALUES ({row} + 50, {a}, {n}, 't{tenant}:{n}') ON CONFLICT (id) DO UPDATE SET score = {n}",
    "INSERT INTO follows VALUES ({row}, {a}, {b}) ON CONFLICT (id) DO UPDATE SET author = {b}",
    "DELETE FROM follows WHERE id = {row}",
    "INSERT INTO labels VALUES ({a}, 'l{n}') ON CONFLICT (id) DO UPDATE SET label = excluded.label",
    "INSERT INTO notes VALUES ({row}, {n}) ON CONFLICT (id) DO UPDATE SET level = {n}",
    "DELETE FROM events WHERE id = {row}; INSERT INTO events_0 VALUES ({row}, 0, {n})",
    "INSERT INTO events_1 VALUES ({row}, 1, {n})",
    "UPDATE events SET kind = 0 WHERE id = {row}",
    "SAVEPOINT s; UPDATE authors SET karma = -1 WHERE id = {a}; ROLLBACK TO s",
    "SAVEPOINT s; UPDATE authors SET karma = {n} WHERE id = {b}; RELEASE s",
    "SET LOCAL session_replication_role = replica; UPDATE authors SET name = 'r{n}' WHERE id = {a}",
]


def _either(condition: str, then: str, otherwise: str) -> str:
    return f"DO $$ BEGIN IF {condition} THEN {then}; ELSE {otherwise}; END IF; END $$"


def _has_parent(table: str) -> str:
    return f"EXISTS (SELECT FROM pg_inherits WHERE inhrelid = '{table}'::regclass)"


DDL = {
    "rewrite column": "ALTER TABLE authors ALTER karma TYPE int USING (karma + {n}) % 1000000",
    "add or drop column": _either(
        "EXISTS (SELECT FROM pg_attribute WHERE attrelid = 'labels'::regclass AND attname = 'extra')",
        "ALTER TABLE labels DROP extra", "ALTER TABLE labels ADD extra int DEFAULT {n}"),
    "swap columns": """ALTER TABLE follows RENAME author TO x; ALTER TABLE follows RENAME follower TO author;
                       ALTER TABLE follows RENAME x TO follower""",
    "swap tables": """CREATE TABLE public.new_labels (id int PRIMARY KEY, label text);
                      INSERT INTO new_labels SELECT id, 's{n}' FROM public.labels;
                      ALTER TABLE public.labels RENAME TO gone; ALTER TABLE new_labels RENAME TO labels;
                      DROP TABLE gone""",
    "shadow": _either("to_regclass('front.labels') IS NULL",
                      """CREATE TABLE front.labels (id int PRIMARY KEY, label text);
                         INSERT INTO front.labels SELECT id, 'f{n}' FROM public.labels""", "DROP TABLE front.labels"),
    "truncate": "TRUNCATE events_1",
    "truncate and refill": "TRUNCATE follows; INSERT INTO follows VALUES ({row}, {a}, {b})",
    "attach or detach": _either(_has_parent("events_1"), "ALTER TABLE events DETACH PARTITION events_1",
                                "ALTER TABLE events ATTACH PARTITION events_1 FOR VALUES IN (1)"),
    # Without the lock, PostgreSQL itself can keep a plan, made during NO INHERIT, that goes on scanning the child.
    "inherit": _either(_has_parent("old_posts"), "LOCK posts; ALTER TABLE old_posts NO INHERIT posts",
                       "ALTER TABLE old_posts INHERIT posts"),
    "replica identity": "ALTER TABLE {table} REPLICA IDENTITY {identity}",
    "replace view": """CREATE OR REPLACE VIEW public.good_posts
                       AS SELECT id, score, {n} AS edition FROM posts WHERE score > {n}""",
    "refresh": "REFRESH MATERIALIZED VIEW totals",
    "refresh concurrently": "REFRESH MATERIALIZED VIEW CONCURRENTLY totals",
    "replace function": """CREATE OR REPLACE FUNCTION public.karma_of(who int) RETURNS text STABLE LANGUAGE plpgsql
                           AS 'BEGIN RETURN (SELECT karma FROM authors WHERE id = who) || ''/{n}''; END'""",
    "rename enum value": """DO $$ BEGIN
                              EXECUTE format('ALTER TYPE mood RENAME VALUE %L TO %L', enum_last(NULL::mood), 'm{n}');
                            END $$""",
    "policy": "ALTER POLICY by_level ON notes USING (level < {n})",
    "grant or revoke": _either("has_table_privilege('chaos_reader', 'notes', 'SELECT')",
                               "REVOKE SELECT ON notes FROM chaos_reader", "GRANT SELECT ON notes TO chaos_reader"),
    "membership": _either("pg_has_role('chaos_reader', 'chaos_club', 'MEMBER')",
                          "REVOKE chaos_club FROM chaos_reader", "GRANT chaos_club TO chaos_reader"),
    "index": _either("to_regclass('by_score') IS NULL",
                     "CREATE INDEX by_score ON posts (score)", "DROP INDEX by_score"),
    "analyze": "ANALYZE {table}",
    "cluster": "CLUSTER authors USING authors_pkey",
}

PLANS = [
    "RESET enable_nestloop; RESET enable_hashjoin; RESET enable_seqscan; RESET plan_cache_mode",
    "SET enable_nestloop = off",
    "SET enable_hashjoin = off",
    "SET enable_seqscan = off",
    "SET plan_cache_mode = force_generic_plan",
]


def queries(shapes: dict[str, str], tenant: int) -> dict[str, str]:
    """A tenant's keys for READS or MAINTAINED, and the query of each."""
    low = tenant * 100
    return {f"{name}:{tenant}": query.format(tenant=tenant, low=low, high=low + 99, a=low + 1, b=low + 2)
            for name, query in shapes.items()}


def fill_in(statement: str, tenant: int, random: Random) -> str:
    low = tenant * 100
    return statement.format(
        tenant=tenant, a=low + random.randint(1, 3), b=low + random.randint(1, 3), row=low + random.randint(1, 12),
        n=random.randrange(1_000_000), table=random.choice(["authors", "posts", "follows", "events_0"]),
        identity=random.choice(["FULL", "DEFAULT"]))
