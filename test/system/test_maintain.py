"""The values of maintained entries: which method each query gets, and what readers see under races."""

import concurrent.futures
import json

import pytest

from declaring import PATIENT, Declarer, declarer_on_shared_server, parse
from harness import wait_for
from harness.cache import LEASE_PREFIX
from support import ABSENT_STANDBY, decoded_but_invisible

SCHEMA = """
    CREATE TABLE groups (id int PRIMARY KEY, title text);
    CREATE TABLE posts (id int PRIMARY KEY, wall int, n numeric, group_id int);
    INSERT INTO groups SELECT i, 'group ' || i FROM generate_series(1, 9) i;
    INSERT INTO posts SELECT i, i % 2, 10, i % 3 + 1 FROM generate_series(1, 40) i;
"""
QUERIES = {
    "feature": "SELECT id, n FROM posts WHERE wall = 1 ORDER BY id",
    "count": "SELECT count(*), sum(n) FROM posts WHERE wall = 1",
    "top-k": "SELECT id, n FROM posts WHERE wall = 1 ORDER BY id DESC LIMIT 4",
    "link": "SELECT p.id, n, title FROM posts p JOIN groups g ON g.id = group_id WHERE wall = 1 ORDER BY p.id",
    "rerun": "SELECT avg(n), count(*) FROM posts WHERE wall = 1"}
WALLS_GROUPS = "SELECT p.id, title FROM posts p JOIN groups g ON g.id = group_id WHERE wall = $1 ORDER BY p.id"
WRITE = "UPDATE posts SET n = n + 1 WHERE id = 39"
identities = pytest.mark.parametrize("identity", ["DEFAULT", "FULL"])


@pytest.fixture
def site():
    with declarer_on_shared_server() as site:
        site.sql(SCHEMA)
        yield site


def maintain_all(site):
    for method, query in QUERIES.items():
        site.declare(method, query)
    site.check()


def counts(site, name):
    return {key: row[name] for key, row in site.listed().items()}


def test_each_query_gets_its_method(site):
    site.sql("""
        CREATE VIEW walls AS TABLE posts;
        CREATE TABLE keyless AS TABLE posts;
        CREATE TABLE guarded (id int PRIMARY KEY); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
        CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY HASH (id);
        CREATE TABLE part PARTITION OF parted FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        CREATE FUNCTION twice(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * i; END'""")
    methods = {query: method for method, query in QUERIES.items()} | {
        "SELECT * FROM posts WHERE id = 1": "feature",
        "SELECT * FROM posts WHERE id = -1": "feature",
        "SELECT upper(title) FROM groups WHERE title LIKE 'gr%' OR id IN (1, 2) ORDER BY title DESC": "feature",
        "SELECT id, wall AS id, 1 AS \"é \"\"\" FROM posts WHERE id = 39": "feature",
        "SELECT FROM posts WHERE id = 39": "feature",
        "SELECT count(*) FROM posts": "count",
        "SELECT sum(n * id) FROM posts WHERE wall = 7": "count",
        "SELECT count(*) FROM keyless": "count",
        "SELECT title FROM groups g, posts p WHERE p.group_id = g.id AND p.id = 39": "link",
        "SELECT id FROM keyless ORDER BY id": "rerun",
        "SELECT id FROM walls WHERE id = 39": "rerun",
        "SELECT id AS a, title AS b FROM groups WHERE id = (SELECT 1)": "rerun",
        "SELECT ROW(id, 'x') AS pair FROM groups WHERE id = 1": "rerun",
        "SELECT id FROM guarded": "rerun",
        "SELECT id FROM parted": "rerun",
        "SELECT twice(id) FROM posts WHERE id = 39": "rerun",
        "SELECT p FROM posts p WHERE id = 39": "rerun",
        "SELECT count(*) FROM posts p WHERE p IS NOT NULL": "rerun",
        "SELECT sum(n::float8) FROM posts": "rerun",
        "SELECT count(DISTINCT n) FROM posts": "rerun",
        "SELECT count(*) FILTER (WHERE n > 10) FROM posts": "rerun",
        "SELECT id FROM posts ORDER BY id DESC LIMIT 2 OFFSET 1": "rerun",
        "SELECT id FROM posts ORDER BY id LIMIT 501": "rerun",
        "SELECT id FROM posts ORDER BY id LIMIT 0": "rerun",
        "SELECT title FROM posts p LEFT JOIN groups g ON g.id = group_id WHERE p.id = 39": "rerun",
        "SELECT a.n FROM posts a JOIN posts b ON a.id = b.group_id WHERE b.id = 39": "rerun",
        QUERIES["link"] + " LIMIT 3": "rerun",
        "VALUES (1)": "rerun"}
    for query in methods:
        site.declare(query, query)
    site.check()
    assert counts(site, "method") == methods
    site.sql(WRITE + """; INSERT INTO posts VALUES (41, 1, 2, 9); UPDATE groups SET title = title || '!';
        INSERT INTO keyless VALUES (99); INSERT INTO guarded VALUES (1); INSERT INTO parted VALUES (1)""")
    site.check()


def test_a_patched_value_has_the_bytes_of_jsonb_agg(site):
    site.sql("""
        SET TimeZone = 'Asia/Kathmandu'; SET IntervalStyle = iso_8601; SET bytea_output = escape;
        CREATE TYPE mood AS ENUM ('low', 'high'); CREATE DOMAIN small AS int2;
        CREATE TABLE t (id uuid PRIMARY KEY, a bool, bb float4, c float8, d char(3), e date, f time, g timestamp,
          h timestamptz, i interval, j json, k jsonb, l bytea, m inet, n mood, o small, p text[], q numeric,
          r int GENERATED ALWAYS AS (o * 2) STORED, s int8, u varchar(9), v text)""")
    site.maintain("k", "SELECT * FROM t ORDER BY n")
    site.sql(r"""
        INSERT INTO t VALUES (gen_random_uuid(), true, 0.1, 'NaN', 'é', '0044-03-15 BC', '24:00', '2020-01-01',
          '2020-01-01', '1 mon 2 s', '{"b": 1, "a": [1.0]}', '"x"', '\x00ff', '::1', 'high', 3, '{{a,NULL}}', 1.50,
          DEFAULT, -9223372036854775808, 'żółć ', E'"\\/\b\t\n\x01\x7f😀');
        INSERT INTO t (id, n) VALUES (gen_random_uuid(), 'low')""")
    site.check()
    assert site.cache.lookup("k").decode() == site.rows("SELECT * FROM t ORDER BY n")
    assert (site.row("k")["method"], site.row("k")["queries"]) == ("feature", 1)


def test_a_zone_is_named_as_the_declaring_session_names_it(site):
    site.sql("CREATE TABLE events (id int PRIMARY KEY, at timestamptz)")
    for key, abbreviations in [("feature", "Default"), ("rerun", "India")]:
        site.sql(f"SET timezone_abbreviations = '{abbreviations}'")
        site.maintain(key, "SELECT id, at AT TIME ZONE 'IST' AS local FROM events ORDER BY id")
        site.sql("INSERT INTO events SELECT count(*), '2020-01-01 00:00Z' FROM events")
        site.check(key)
        assert site.row(key)["method"] == key


@identities
def test_a_column_added_with_a_default_is_read_from_old_rows(site, identity):
    site.sql(f"ALTER TABLE posts REPLICA IDENTITY {identity}, ADD likes int DEFAULT 5")
    site.maintain("k", "SELECT sum(likes) FROM posts WHERE likes > 0")
    site.sql("DELETE FROM posts WHERE id = 1; UPDATE posts SET likes = 1 WHERE id = 2")
    site.check()
    assert site.row("k")["queries"] == 1


def test_top_k_is_loaded_again_only_when_its_spare_rows_run_out(site):
    site.maintain("k", QUERIES["top-k"])
    for queries in [1] * 6 + [2]:
        site.sql("DELETE FROM posts WHERE id = (SELECT max(id) FROM posts WHERE wall = 1)")
        site.check()
        assert site.row("k")["queries"] == queries


def test_a_link_fetches_only_targets_that_it_lacks(site):
    site.maintain("k", QUERIES["link"])
    for write, fetches in [("UPDATE groups SET title = 'x'", 0), ("INSERT INTO posts VALUES (41, 1, 0, 2)", 0),
                           ("INSERT INTO posts VALUES (42, 1, 0, 8), (43, 1, 0, 77)", 1),
                           ("INSERT INTO groups VALUES (77, 'late')", 1), ("DELETE FROM groups WHERE id = 8", 1)]:
        site.sql(write)
        site.check()
        assert (site.row("k")["queries"], site.row("k")["fetches"]) == (1, fetches)


def test_a_link_takes_a_target_from_another_entry_of_its_family(site):
    for wall in "12":
        site.maintain(wall, WALLS_GROUPS, wall)
    site.maintain("stranger", WALLS_GROUPS.replace("title", "g.id AS other"), "3")
    site.sql("INSERT INTO posts VALUES (41, 2, 0, 3), (42, 2, 0, 8), (43, 3, 0, 3)")
    site.check()
    assert counts(site, "fetches") == {"1": 0, "2": 1, "stranger": 1}
    site.sql("INSERT INTO posts VALUES (44, 1, 0, 8); UPDATE groups SET title = 'renamed' WHERE id IN (3, 8)")
    site.check()
    assert counts(site, "fetches") == {"1": 0, "2": 1, "stranger": 1}


def test_a_target_that_is_unchanged_for_one_query_is_changed_for_another(site):
    for wall in "01":
        site.declare(f"ids:{wall}", WALLS_GROUPS.replace("title", "g.id AS other"), wall)
        site.declare(f"titles:{wall}", WALLS_GROUPS, wall)
    site.check()
    site.sql("UPDATE groups SET title = 'renamed' WHERE id = 1")
    site.check()
    assert counts(site, "patches") == {"ids:0": 0, "ids:1": 0, "titles:0": 1, "titles:1": 1}


def test_a_target_outlives_one_of_its_links_and_one_of_its_entries(site):
    shown = "SELECT title FROM posts p JOIN groups g ON g.id = group_id WHERE wall = $1 ORDER BY title, p.id"
    for wall in "01":
        site.maintain(wall, shown, wall)
    for write in ("UPDATE posts SET id = 99 WHERE id = 1; DELETE FROM posts WHERE id > 6 AND id <> 99",
                  "SELECT cachematic.invalidate('0')", "DELETE FROM posts WHERE wall = 0", "UPDATE posts SET n = 1"):
        site.sql(write + "; UPDATE groups SET title = md5(title)")
        site.check()
    assert (site.row("1")["queries"], site.row("1")["fetches"]) == (1, 0)


def test_a_load_does_not_set_back_a_target_that_another_entry_has(site):
    site.maintain("0", WALLS_GROUPS, "0")
    with site.loads_paused() as held:
        site.declare("1", WALLS_GROUPS, "1")
        held()
        site.sql("UPDATE groups SET title = 'newer'; DELETE FROM groups WHERE id = 2")
        wait_for(lambda: site.row("0")["patches"], "the commit to be applied")
    site.check()
    assert counts(site, "queries") == {"0": 1, "1": 1}


@pytest.mark.parametrize("length", [400_000, 2_000_000], ids=["together", "each"])
def test_targets_that_grow_too_large_are_let_go(site, length):
    site.maintain("k", "SELECT p.id, length(title) FROM posts p JOIN groups g ON g.id = group_id WHERE wall = 1 "
                       "ORDER BY p.id")
    site.sql("UPDATE groups SET title = repeat('x', 100000)")
    site.check()
    assert (site.row("k")["method"], site.row("k")["queries"]) == ("link", 1)
    site.sql(f"UPDATE groups SET title = repeat('x', {length})")
    site.check()
    assert site.row("k")["method"] == "rerun"


def test_a_commit_that_waits_for_a_standby_is_not_shown(new_stack):
    site = Declarer(new_stack(PATIENT | ABSENT_STANDBY))
    site.sql(SCHEMA)
    site.sql("INSERT INTO posts VALUES (41, 2, 0, 8)")
    site.declare("lender", WALLS_GROUPS, "2")
    site.declare("borrower", WALLS_GROUPS, "3")
    maintain_all(site)
    before = {key: site.value(key) for key in site.queries}
    with decoded_but_invisible(site.database, WRITE + "; UPDATE groups SET title = 'hidden' WHERE id = 8"):
        wait_for(lambda: site.row("lender")["patches"], "the commit to be applied")
        site.sql("INSERT INTO posts VALUES (42, 3, 0, 8)")
        wait_for(lambda: site.row("borrower")["patches"], "the link to be applied")
        assert {key: site.value(key) for key in site.queries} == before
    site.check()
    assert site.value("borrower") == [{"id": 42, "title": "hidden"}]


def test_a_prepared_transaction_counts_when_it_commits(site):
    maintain_all(site)
    for verdict in ("ROLLBACK", "COMMIT"):
        site.sql(f"BEGIN; {WRITE}; INSERT INTO posts VALUES (41, 1, 5, 8); PREPARE TRANSACTION 'p'")
        site.declare("during", QUERIES["count"] + f" AND '{verdict}' <> ''")
        site.check()
        site.sql(f"{verdict} PREPARED 'p'")
        site.check()
    assert site.value("during") == [{"count": 21, "sum": 206}]


@identities
def test_more_rows_than_are_held(site, identity):
    site.sql(f"ALTER TABLE posts REPLICA IDENTITY {identity}")
    maintain_all(site)
    site.sql("INSERT INTO posts SELECT i, 1, i, 1 FROM generate_series(100, 2200) i")
    site.check()
    assert [counts(site, "method")[key] for key in QUERIES] == ["rerun", "count", "top-k", "rerun", "rerun"]
    before = site.row("count")["queries"]
    site.sql("INSERT INTO posts VALUES (41, 1, 1, 1)")
    site.check()
    assert site.row("count")["queries"] == before
    site.sql(WRITE)
    site.check()
    assert site.row("count")["queries"] == before + (identity == "DEFAULT")


@pytest.mark.parametrize("query, write", [
    (QUERIES["count"], WRITE),
    (QUERIES["top-k"], "DELETE FROM posts WHERE id IN (SELECT id FROM posts ORDER BY id DESC LIMIT 8)"),
    (WALLS_GROUPS.replace("$1", "0"), "UPDATE posts SET group_id = group_id + 10 WHERE id = 2"),
    ("SELECT " + " + ".join(f"(SELECT n FROM posts WHERE id = {i}) " for i in [39, *range(100, 200)]) + "AS total",
     f"INSERT INTO posts SELECT (SELECT max(id) FROM posts) + generate_series(1, 5000); {WRITE}"),
], ids=["count", "top-k", "link", "rerun with too many reads to test"])
def test_an_entry_whose_every_query_is_overtaken_still_gets_values(site, query, write):
    site.sql("INSERT INTO posts SELECT i, 1, i, 1 FROM generate_series(100, 1300) i")
    site.sql("INSERT INTO groups SELECT i, i FROM generate_series(10, 200) i")
    site.maintain("k", query)
    first = site.value("k")
    lock = "SELECT pg_advisory_{}(25453, hashtext('loaded'))"

    def renewed():
        return site.value("k") not in (first, None)

    with site.database.connect() as holder:
        holder.execute(lock.format("lock"))
        site.sql(write)
        for _ in range(12):
            wait_for(lambda: renewed() or site.sql("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone(), "a query")
            if renewed():
                break
            site.sql(write)
            holder.execute(f"{lock.format('unlock')}; {lock.format('lock')}")
        assert renewed()
    site.check()


@identities
def test_truncate_and_sums_that_are_not_finite(site, identity):
    site.sql(f"ALTER TABLE posts REPLICA IDENTITY {identity}")
    maintain_all(site)
    for write in ("UPDATE posts SET n = 'NaN' WHERE id = 1", "DELETE FROM posts WHERE id = 1", "TRUNCATE groups",
                  "TRUNCATE posts; INSERT INTO posts VALUES (1, 1, 1, 1)"):
        site.sql(write)
        site.check()
    assert site.row("count")["method"] == "count"


@identities
@pytest.mark.parametrize("method", QUERIES)
def test_commits_that_race_the_first_load_count_once(site, method, identity):
    site.sql(f"ALTER TABLE posts REPLICA IDENTITY {identity}")
    site.maintain("warm", "SELECT title FROM posts p JOIN groups g ON g.id = group_id WHERE p.id = 0")
    with site.database.connect(autocommit=False) as straddling, site.loads_paused() as held:
        straddling.execute("INSERT INTO posts VALUES (41, 1, 100, 1)")
        # The load sees this one, though it may not have been decoded.
        site.sql("BEGIN; SET LOCAL synchronous_commit = off; INSERT INTO posts VALUES (43, 1, 1000, 2)")
        site.sql("SELECT cachematic.maintain('k', %s)", [QUERIES[method]])
        site.sql("COMMIT")
        site.queries["k"] = QUERIES[method], ()
        held()
        straddling.commit()
        site.sql(WRITE + "; DELETE FROM posts WHERE id = 37; UPDATE groups SET title = 'new'")
    site.check()
    assert method == "rerun" or site.row("k")["queries"] == 1


def test_commits_that_race_a_fetch(site):
    site.sql("ALTER TABLE groups ALTER title SET STORAGE EXTERNAL; UPDATE groups SET title = repeat(title, 500)")
    site.sql("DELETE FROM groups WHERE id = 2")
    site.maintain("k", QUERIES["link"])
    with site.loads_paused() as held:
        site.sql("INSERT INTO posts VALUES (41, 1, 0, 8)")
        held()
        site.sql("UPDATE groups SET title = 'overtaken' WHERE id = 8; INSERT INTO posts VALUES (43, 1, 0, 9)")
        # The title of a row that moves must not be taken from the row that has since taken its place.
        site.sql("UPDATE groups SET id = 2 WHERE id = 1; INSERT INTO groups VALUES (1, 'usurper')")
    site.check()


def test_readers_see_whole_transactions_and_never_an_older_value(site):
    site.sql("UPDATE posts SET n = 0")
    maintain_all(site)
    site.maintain("rerun", "SELECT DISTINCT id, n FROM posts WHERE wall = 1 ORDER BY id")
    site.maintain("count", "SELECT sum(n) FROM posts WHERE id IN (37, 39)")

    def write():
        connection = site.database.connect()
        for step in range(150):
            connection.execute(WRITE + "; UPDATE posts SET n = n + 1 WHERE id = 37")
            if step % 10 == 0:
                connection.execute("SELECT cachematic.sync('1min')")

    seen = {key: [0] for key in QUERIES}
    with concurrent.futures.ThreadPoolExecutor() as pool:
        writer = pool.submit(write)
        while not writer.done():
            for key, steps in seen.items():
                rows = site.value(key)
                pair = {rows[0]["sum"] / 2} if key == "count" else {row["n"] for row in rows if row["id"] >= 37}
                step, = pair
                assert step == int(step) and step >= steps[-1], key
                steps.append(step)
        writer.result()
    site.check()
    assert all(len(set(steps)) > 2 for steps in seen.values())


def test_a_thousand_commits_cost_few_queries_and_writes(site):
    maintain_all(site)
    started = site.sql("SELECT clock_timestamp()").fetchone()[0]
    site.sql(f"DO $$ BEGIN FOR i IN 1 .. 1000 LOOP {WRITE}; COMMIT; END LOOP; END $$")
    site.check()
    periods = (site.sql("SELECT clock_timestamp()").fetchone()[0] - started).total_seconds() / 0.02
    for key, row in site.listed().items():
        assert row["writes"] <= min(periods + 4, 500) and row["queries"] <= (periods + 4 if key == "rerun" else 1), row
        assert row["patches"] == (0 if key == "rerun" else 1000)


def test_an_update_is_announced_and_drops_what_depends_on_it(site):
    site.maintain("k", QUERIES["count"])
    site.maintain("other", "SELECT * FROM posts WHERE id = 2")

    def build():
        site.sql("SELECT cachematic.depend_on('k')")
        return site.value("k")

    assert site.cache.compute("outer", build)[1], site.cache.refusal
    site.sql("UPDATE posts SET group_id = 5 WHERE id = 39")
    site.check()
    assert site.cache.holds("outer")
    with site.cache.redis.pubsub(ignore_subscribe_messages=False) as channel:
        channel.subscribe(site.cache.namespace)
        assert channel.get_message(timeout=30)["type"] == "subscribe"
        site.sql(WRITE)
        site.check()
        assert not site.cache.holds("outer")
        announced = set()
        while not {"k", "outer"} <= announced:
            announced.update(json.loads(channel.get_message(timeout=30)["data"]).get("keys", []))
    assert announced == {"k", "outer"}


def test_a_scope_that_read_a_value_before_its_update_is_refused(site):
    site.maintain("k", QUERIES["count"])
    site.sql("SELECT cachematic.begin_scope('outer')")
    site.database.sql(WRITE)
    site.database.sync()
    site.sql("SELECT cachematic.depend_on('k')")
    assert site.sql("SELECT cachematic.end_scope()").fetchone() == (False,)


def test_a_lease_holder_cannot_overwrite_a_value(site):
    def declare_meanwhile():
        assert site.cache.redis.get(site.cache.redis_key("k")).startswith(LEASE_PREFIX)
        site.database.sql("SELECT cachematic.maintain('k', %s)", [QUERIES["count"]])
        site.database.sync()
        return "mine"

    assert site.cache.compute("k", declare_meanwhile) == ("mine", False)
    assert "maintained" in site.cache.refusal
    site.cache.sync()
    assert site.value("k") == parse(site.rows(QUERIES["count"]))


def test_a_value_stored_by_the_plain_recipe_is_replaced(site):
    site.maintain("k", QUERIES["count"])
    site.sql("SELECT cachematic.begin_scope('k')")
    site.cache.redis.set(site.cache.redis_key("k"), '"mine"')
    assert site.sql("SELECT cachematic.end_scope()").fetchone() == (False,)
    site.check()


def test_a_declaration_takes_over_an_ordinary_entry(site):
    site.cache.fill("k", "SELECT title FROM groups")
    assert site.cache.compute("outer", lambda: site.sql("SELECT cachematic.depend_on('k')").fetchall())[1]
    site.maintain("k", QUERIES["count"])
    assert not site.cache.holds("outer")


def test_a_late_value_is_dropped_and_comes_back(site):
    site.database.postgres.reload({"cachematic.max_staleness": "2s"})
    try:
        site.declare("k", QUERIES["rerun"])
        site.declare("patched", QUERIES["count"])
        site.recovers()
        with site.loads_paused() as held:
            site.sql(WRITE)
            held()
            site.sql(WRITE)
            site.cache.sync()
            assert site.cache.redis.get(site.cache.redis_key("k")) is None and not site.row("k")["stored"]
            wait_for(lambda: site.value("patched") == parse(site.rows(QUERIES["count"])), "the other entry")
        # The answer that was held lacks a commit for which sync() has returned.
        assert wait_for(lambda: site.value("k"), "the value") == parse(site.rows(QUERIES["rerun"]))
    finally:
        site.database.postgres.reload({"cachematic.max_staleness": "60s"})
