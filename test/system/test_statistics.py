"""The views statements, scope_stats and table_stats, and the reports that clients send."""

import pytest
from psycopg import errors

from insight import TITLE, column, has, one, report, select, write


def test_statements_are_grouped_without_their_constants(blog):
    blog.fill("post:1", "SELECT title FROM post WHERE id = 1")
    blog.fill("post:2", "select  title from post where id = 2 -- the same")
    blog.fill("post:3", TITLE, [3])
    blog.get("clock:1", "SELECT now(), 'secret' FROM post")
    blog.fill("slow:1", "SELECT pg_sleep(0.02)", ttl="1 hour")
    write(blog, "DELETE FROM post WHERE id = 1")
    clock, slow, title = select(blog, "SELECT * FROM cachematic.statements ORDER BY query")
    has(title, query="SELECT title FROM post WHERE id = $1", calls=3, live_reads=2, drops=1, refusals=0, rechecks=0)
    has(clock, query="SELECT now(), $1 FROM post", calls=1, drops=0, refusals=1)
    assert slow["total_seconds"] >= 0.02
    assert column(blog, "SELECT fingerprint FROM cachematic.reads") == [title["fingerprint"]] * 2


def test_statements_are_told_apart_by_all_but_their_constants(blog):
    blog.connection.execute("""CREATE TABLE odd (a1 int, a2 int, "b 1" int, "b 2" int, "'" int, t text)""")
    lists = ["a#", '"b #"', """"'", a#, "'" """, r"E' \' ', a#, ' '", "$$ '$$, a# + 1, $$'$$",
             "t /* ' */, a# /* ' */", "t -- '\n, -a# -- '\n"]
    queries = [f"SELECT {columns.replace('#', digit)} FROM odd" for columns in lists for digit in "12"]
    for query in queries:
        for number in (1, 22):
            blog.fill("k", f"{query} WHERE a1 = {number} AND t = '{number}'")
    assert column(blog, "SELECT calls FROM cachematic.statements") == [2] * len(queries)


def test_statements_count_rechecks(new_stack):
    stack = new_stack({"cachematic.recheck": "always", "cachematic.recheck_timeout": "30s"})
    stack.sql("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10)")
    cache = stack.cache()
    cache.fill("top", "SELECT max(v) FROM t")
    write(cache, "INSERT INTO t VALUES (2, 5)")
    write(cache, "INSERT INTO t VALUES (3, 50)")
    has(one(cache, "TABLE cachematic.statements"), calls=1, rechecks=2, rechecks_cleared=1, drops=1)
    has(one(cache, "SELECT * FROM cachematic.recent_drops WHERE key = 'top'"),
        cause="recheck", relation="t", operation="INSERT")


@pytest.mark.parametrize("query, value, shown", [
    pytest.param(f"SELECT length('{'x' * 9000}')", 9000, "/* longer than 8 kB */", id="long"),
    pytest.param("SELECT 0" + "+1" * 4000, 4000, "SELECT $1+$2+$3", id="deep"),
    pytest.param("SELECT " + "(" * 4000 + "1" + ")" * 4000, 1, "SELECT ((((", id="parentheses"),
    pytest.param("SELECT " + "(SELECT " * 500 + "1" + ")" * 500, 1, "SELECT (SELECT (", id="subqueries"),
    pytest.param('SELECT 1 AS "鍵"' + ' /* 鍵鍵鍵 */' * 200, 1, 'SELECT $1 AS "鍵"', id="cut")])
def test_statements_at_the_limits(blog, query, value, shown):
    assert blog.fill("k", query + " FROM post WHERE id = 1") == [[value]]
    text, = column(blog, "SELECT query FROM cachematic.statements")
    assert text.startswith(shown) and len(text.encode()) <= 1024


def test_statements_of_functions(blog):
    write(blog, """
        CREATE FUNCTION f() RETURNS text STABLE LANGUAGE plpgsql AS $$ DECLARE t text; BEGIN
          t := (SELECT title FROM post WHERE title <> 'secret' AND id = 1);
          RETURN t || (SELECT name FROM author WHERE name <> 'secret' AND id = 1); END $$""")
    blog.fill("k", "SELECT f()")
    texts = column(blog, "SELECT query FROM cachematic.statements")
    assert len(texts) == 3 and "secret" not in str(texts)
    assert "FROM author" in str(texts) and "FROM post" in str(texts)


def test_statistics_by_name_and_table_and_their_reset(blog):
    for number in 1, 2, 3:
        blog.fill(f"post:{number}", TITLE, [number])
    blog.fill("author:1", "SELECT name FROM author WHERE id = 1")
    blog.compute("post:clock", lambda: column(blog, TITLE, [1]) + column(blog, "SELECT now()"))
    blog.get("post:write", "UPDATE author SET name = name WHERE false RETURNING 1")
    report(blog, {"key": "post:1", "hits": 10, "audits": 4, "mismatches": 1}, {"key": "post:2", "hits": 5})
    write(blog, "DELETE FROM post WHERE id = 1; SELECT cachematic.invalidate('post:2')")

    name = one(blog, "SELECT * FROM cachematic.scope_stats WHERE name = 'post'")
    has(name, entries=1, hits=15, misses=5, hit_rate=0.75, admitted=3, refusals=2, audits=4, mismatches=1, drops=2,
        refusals_by_reason={"needs_ttl": 1, "wrote": 1}, drops_by_cause={"change": 1, "invalidated": 1})
    counts = [name["lag_histogram"][bound] for bound in sorted(name["lag_histogram"], key=float)]
    assert counts == sorted(counts) and counts[-1] == 2 and name["lag_seconds"] > 0
    table = one(blog, "SELECT * FROM cachematic.table_stats WHERE relation = 'post'::regclass")
    has(table, hits=15, misses=4, admitted=3, refusals_by_reason={"needs_ttl": 1},
        drops_by_cause={"change": 1, "invalidated": 1})
    assert table["lag_histogram"]["Infinity"] == 1

    write(blog, "SELECT cachematic.reset_statistics()")
    has(one(blog, "SELECT * FROM cachematic.scope_stats WHERE name = 'post'"), entries=1, hits=0, misses=0, drops=0)
    assert select(blog, "TABLE cachematic.table_stats") == select(blog, "TABLE cachematic.recent_drops") == []
    assert column(blog, "SELECT sum(calls) FROM cachematic.statements") == [0]
    assert blog.holds("post:3")


def test_names_past_the_limit_are_counted_together(blog):
    for start in 0, 600:
        report(blog, *({"key": "k", "name": f"n{start + i}", "hits": 200} for i in range(600)))
    has(one(blog, "SELECT count(name), sum(hits) FROM cachematic.scope_stats"), count=1000, sum=1200 * 200)


@pytest.mark.parametrize("bad, message", [
    (1, "array of objects"), ([], "array of objects"), ({}, "key"), ({"key": 1}, "key must be a string"),
    ({"key": "k" * 5000}, "key"), ({"key": "k", "hits": -1}, "hits"), ({"key": "k", "seconds": "1"}, "seconds"),
    ({"key": "k", "bytes": 1e300}, "bytes"), ({"key": "k", "session": 1}, "session"),
    ({"key": "k", "digests": "a"}, "digests"), ({"key": "k", "digests": [1]}, "a digest"),
    ({"key": "k", "digests": ["a"] * 65}, "at most 64")], ids=lambda value: str(value)[:20])
def test_a_bad_report_is_named_and_its_batch_counts_for_nothing(blog, bad, message):
    with pytest.raises((errors.DataError, errors.ProgramLimitExceeded), match=message):
        report(blog, {"key": "good:1", "hits": 1}, bad)
    assert select(blog, "TABLE cachematic.scope_stats") == []


def test_batches(blog):
    for batch in None, "{}", "1", "null":
        with pytest.raises(errors.DataError, match="batch"):
            blog.connection.execute("SELECT cachematic.report(%s)", [batch])
    with pytest.raises(errors.ProgramLimitExceeded, match="1000"):
        report(blog, *[{"key": "k:1"}] * 1001)
    report(blog)
    report(blog, *[{"key": "k:" + "x" * 100, "hits": 1, "name": None, "a later field": []}] * 1000)
    has(one(blog, "TABLE cachematic.scope_stats"), name="k", hits=1000)
