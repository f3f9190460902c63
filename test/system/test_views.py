"""Each view and function that shows the cache, against a known workload."""

import json
import re
import subprocess
from datetime import timedelta

import pytest
from psycopg import errors

from harness import ROOT, wait_for
from insight import TITLE, blog_fixture, column, has, one, report, role, select, write  # noqa: F401

ODD_KEYS = ["odd:it's", 'odd:say "x" -> y; }', "odd:back\\slash\\", "odd:ключ 鍵 🔑", "odd:two\nlines", "odd:<b>&amp;%s"]


def nest(cache, key, *inners):
    def build():
        for inner in inners:
            cache.connection.execute("SELECT cachematic.depend_on(%s)", [inner])

    cache.sync()
    assert cache.compute(key, build)[1], cache.refusal


def drop_of(cache, key):
    return one(cache, "SELECT * FROM cachematic.recent_drops WHERE key = %s", [key])


def explain(cache, query):
    return select(cache, "SELECT * FROM cachematic.explain(%s) ORDER BY relation::text", [query])


def drawn(cache, key):
    """The labels at both ends of each edge, as Graphviz understands the graph."""
    source, = column(cache, "SELECT cachematic.graph(%s)", [key])
    result = subprocess.run(["dot", "-Tjson"], input=source, capture_output=True, encoding="utf-8")
    assert (result.returncode, result.stderr) == (0, ""), source
    graph = json.loads(result.stdout)
    labels = ["\n".join(op["text"] for op in node["_ldraw_"] if op["op"] == "T") for node in graph["objects"]]
    return {(labels[edge["tail"]], labels[edge["head"]]) for edge in graph.get("edges", [])}


def test_entries(blog):
    blog.fill("post:1", TITLE, [1])
    blog.fill("slow", "SELECT pg_sleep(0.05)", name="sleeper", ttl="1 hour")
    nest(blog, "page:1", "post:1")
    report(blog, {"key": "post:1", "hits": 9, "bytes": 123})
    page, post, slow = select(blog, "SELECT *, now() FROM cachematic.entries ORDER BY key")
    has(page, key="page:1", name="page", reads=0, inner_keys=["post:1"], outer_entries=0, value_bytes=None)
    has(post, key="post:1", reads=1, inner_keys=[], outer_entries=1, value_bytes=123, expires_at=None, maintained=False)
    assert post["recent_requests"] > 9
    assert timedelta(0) <= post["now"] - post["admitted_at"] < timedelta(minutes=2)
    assert slow["name"] == "sleeper" and slow["compute_seconds"] >= 0.05
    assert timedelta(minutes=58) < slow["expires_at"] - slow["now"] <= timedelta(hours=1)


@pytest.mark.parametrize("condition", [
    "id = 7", "id IN (1, 2, 3)", "author = 3 AND id > 50", "title LIKE 'title 1%'", "title <> 'it''s 鍵' AND id < 3",
    "id = 1 OR author IS NULL", "true", "true ORDER BY id LIMIT 5", "true ORDER BY author DESC, id LIMIT 15"])
def test_a_predicate_is_sql_that_selects_the_rows_read(blog, condition):
    ids = blog.fill("k", f"SELECT id FROM post WHERE {condition}")
    read = one(blog, "TABLE cachematic.reads")
    has(read, key="k", relation="post")
    assert "id" in read["columns"] and "views" not in read["columns"]
    assert sorted([id] for id in column(blog, f"SELECT id FROM post WHERE {read['predicate']}")) == sorted(ids)
    assert select(blog, "SELECT * FROM cachematic.reads_of('k')") == [read]
    assert select(blog, "SELECT * FROM cachematic.reads_of('other')") == []


def test_listings_go_past_one_page(blog):
    blog.connection.execute("""
        DO $$ BEGIN
          FOR i IN 1 .. 150 LOOP
            PERFORM cachematic.begin_scope('long:' || i || repeat('x', 2000));
            PERFORM title FROM post WHERE id = i;
            ASSERT cachematic.end_scope(), cachematic.last_refusal();
          END LOOP;
          PERFORM cachematic.begin_scope('wide:' || repeat('y', 4000));
          FOR i IN 1 .. 60 LOOP PERFORM name FROM author WHERE id = i; END LOOP;
          ASSERT cachematic.end_scope(), cachematic.last_refusal();
        END $$""")
    keys = sorted([f"long:{i}{'x' * 2000}" for i in range(1, 151)] + ["wide:" + "y" * 4000])
    assert sorted(column(blog, "SELECT key FROM cachematic.entries")) == keys
    assert sorted(column(blog, "SELECT relation || predicate FROM cachematic.reads")) == sorted(
        [f"post(id = {i})" for i in range(1, 151)] + [f"author(id = {i})" for i in range(1, 61)])
    assert len(select(blog, "SELECT * FROM cachematic.reads_of(%s)", [keys[-1]])) == 60
    write(blog, "TRUNCATE post, author")
    assert sorted(column(blog, "SELECT key FROM cachematic.recent_drops")) == keys


@pytest.mark.parametrize("operation, statement", [
    ("INSERT", "INSERT INTO post VALUES (500, 3)"), ("UPDATE", "UPDATE post SET title = '' WHERE id = 3"),
    ("DELETE", "DELETE FROM post WHERE id = 3"), ("TRUNCATE", "TRUNCATE post")])
def test_a_drop_names_its_write(blog, operation, statement):
    blog.fill("by:3", "SELECT title FROM post WHERE author = 3")
    nest(blog, "page:3", "by:3")
    with blog.connection.transaction():
        blog.connection.execute(statement)
        xid, = column(blog, "SELECT pg_current_xact_id()")
    blog.sync()
    drop = drop_of(blog, "by:3")
    has(drop, name="by", relation="post", operation=operation, transaction=xid, inner_key=None)
    assert drop["cause"] in ("change", "recheck") and drop["committed_at"] <= drop["dropped_at"]
    if operation != "TRUNCATE":
        has(drop, columns=["author", "title"], predicate="(author = 3)")
    has(drop_of(blog, "page:3"), cause="inner", inner_key="by:3", transaction=xid)


def test_other_causes_of_drops(blog):
    for key in "invalidated", "refused", "ddl":
        blog.fill(key, TITLE, [1])
    blog.fill("left", "SELECT 1")
    blog.fill("ttl", "SELECT 1", ttl="1 second")
    write(blog, "SELECT cachematic.invalidate('invalidated')")
    write(blog, "SELECT cachematic.begin_scope('refused'); SELECT cachematic.abort_scope()")
    write(blog, "ALTER TABLE post RENAME title TO heading")
    wait_for(lambda: not blog.holds("ttl"))
    write(blog, "SELECT cachematic.flush()")
    assert dict(blog.connection.execute("SELECT cause, key FROM cachematic.recent_drops")) == {
        "invalidated": "invalidated", "refused": "refused", "ddl": "ddl", "ttl": "ttl", "flush": None}


def test_only_the_latest_drops_are_kept(blog):
    blog.connection.execute("""
        DO $$ BEGIN
          FOR i IN 1 .. 1010 LOOP
            PERFORM cachematic.begin_scope('n:' || i);
            ASSERT cachematic.end_scope(), cachematic.last_refusal();
            PERFORM cachematic.begin_scope('n:' || i);
            PERFORM cachematic.abort_scope();
          END LOOP;
        END $$""")
    assert column(blog, "SELECT key FROM cachematic.recent_drops") == [f"n:{i}" for i in range(11, 1011)]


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
    has(drop_of(cache, "top"), cause="recheck", relation="t", operation="INSERT")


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


def test_explain(blog):
    assert explain(blog, "SELECT title FROM post WHERE id = 7") == [{
        "relation": "post", "columns": ["id", "title"], "predicate": "(id = 7)", "precision": "exact",
        "old_rows": "listed", "refusal": None}]
    has(*explain(blog, "SELECT count(*) FROM post"), predicate="true", precision="whole table")
    write(blog, "CREATE FUNCTION odd(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 2 = 1; END'; "
                "SELECT cachematic.log_full_rows('post')")
    has(*explain(blog, "SELECT id FROM post WHERE author = 1 AND odd(id)"), predicate="(author = 1)",
        precision="widened", old_rows="logged")
    author, post = explain(blog, "SELECT name FROM post p JOIN author a ON a.id = p.author WHERE p.id = 13")
    assert "id" in author["predicate"] and "13" in post["predicate"]
    assert explain(blog, "SELECT 1") == []
    assert "ttl" in explain(blog, "SELECT now(), id FROM post")[0]["refusal"]
    write(blog, "CREATE UNLOGGED TABLE scratch (id int)")
    assert "unlogged" in explain(blog, "TABLE scratch")[0]["refusal"]
    for view in "entries", "scope_stats", "statements":
        assert select(blog, f"TABLE cachematic.{view}") == []


def test_explain_writes_nothing(blog):
    write(blog, "CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM post'")
    for query in ("DELETE FROM post", "WITH d AS (DELETE FROM post) SELECT 1", "SELECT * FROM post FOR UPDATE",
                  "SELECT wipe()", "SELECT 1 INTO other", "COMMIT"):
        with pytest.raises(errors.ReadOnlySqlTransaction):
            explain(blog, query)
    for query in None, "", "SELECT 1; SELECT 2", "SELEC", "SELECT 1 / 0":
        with pytest.raises((errors.DataError, errors.SyntaxError)):
            explain(blog, query)
    with blog.connection.transaction():
        explain(blog, "TABLE post")
        assert blog.connection.execute("DELETE FROM post").rowcount == 100
    blog.fill("k", "TABLE post")


def test_graph(blog):
    blog.fill("post:1", "SELECT title FROM post WHERE id = 1")
    blog.fill("apart", TITLE, [2])
    nest(blog, "list", "post:1")
    nest(blog, "page", "list", "post:1")
    read = "id, title\nWHERE (id = 1)"
    assert drawn(blog, "page") == {("page", "list"), ("page", "post:1"), ("list", "post:1"), ("post:1", read),
                                   (read, "public.post")}
    assert column(blog, "SELECT cachematic.graph('unknown')") == [None]


def test_keys_stay_text(blog):
    for key in ODD_KEYS:
        blog.fill(key, "SELECT id FROM post WHERE title = %s", [key])
    nest(blog, "page", *ODD_KEYS)
    assert sorted(column(blog, "SELECT key FROM cachematic.reads")) == sorted(ODD_KEYS)
    assert sorted(inner for outer, inner in drawn(blog, "page") if outer == "page") == sorted(ODD_KEYS)
    write(blog, "TRUNCATE post")
    assert sorted(column(blog, "SELECT key FROM cachematic.recent_drops WHERE name = 'odd'")) == sorted(ODD_KEYS)


def test_text_in_a_database_of_another_encoding(stack):
    database = stack.new_database(options="TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'")
    try:
        database.sql('CREATE TABLE t ("größe" text)')
        cache = database.cache()
        cache.fill("café:é", "SELECT * FROM t WHERE größe = 'é'")
        report(cache, {"key": "café:é", "hits": 2})
        has(one(cache, "TABLE cachematic.reads"), key="café:é", columns=["größe"], predicate="(\"größe\" = 'é'::text)")
        has(one(cache, "TABLE cachematic.scope_stats"), name="café", hits=2)
        has(one(cache, "TABLE cachematic.statements"), query="SELECT * FROM t WHERE größe = $1")
    finally:
        database.drop()


def test_only_pg_monitor_sees_keys_values_and_query_text(stack, blog):
    plain = stack.cache(user=role(stack, "ordinary", "USAGE ON SCHEMA cachematic"))
    watcher = stack.cache(user=role(stack, "watcher", "pg_monitor"))
    for key in "post:secret", "secret":
        blog.fill(key, "SELECT id FROM post WHERE title = 'secret'")
    report(blog, {"key": "secret", "hits": 1})
    report(plain, {"key": "post:secret", "hits": 1, "session": "secret"})
    for source in ("entries", "reads", "recent_drops", "statements", "_entries()", "_reads()", "_recent_drops()",
                   "_statements()", "reads_of('secret')", "graph('secret')"):
        select(watcher, f"SELECT * FROM cachematic.{source}")
        with pytest.raises(errors.InsufficientPrivilege):
            select(plain, f"SELECT * FROM cachematic.{source}")
    assert column(watcher, "SELECT predicate FROM cachematic.reads") == ["(title = 'secret'::text)"] * 2
    for view in "status", "scope_stats", "table_stats", "advice":
        rows = select(plain, f"TABLE cachematic.{view}")
        assert rows and "secret" not in str(rows)
    assert sorted(column(watcher, "SELECT name FROM cachematic.scope_stats")) == ["post", "secret"]
    for reader in plain, watcher:
        with pytest.raises(errors.InsufficientPrivilege):
            select(reader, "SELECT cachematic.reset_statistics()")


def test_explain_shows_no_value_that_the_caller_could_not_select(stack, blog):
    plain = stack.cache(user=role(stack, "ordinary", "USAGE ON SCHEMA cachematic"))
    write(blog, """
        UPDATE post SET views = 424242;
        CREATE VIEW top AS SELECT id FROM post ORDER BY views, id LIMIT 1;
        GRANT SELECT ON top, author TO ordinary""")
    with pytest.raises(errors.InsufficientPrivilege):
        explain(plain, "TABLE post")
    assert "424242" in explain(blog, "TABLE top")[0]["predicate"]
    hidden, = explain(plain, "TABLE top")
    assert "424242" not in hidden["predicate"] and "views < $" in hidden["predicate"]
    has(*explain(plain, "SELECT name FROM author WHERE id = 1"), predicate="(id = 1)")
    write(blog, "ALTER TABLE author ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON author USING (true)")
    has(*explain(plain, "SELECT name FROM author WHERE id = 1"), predicate="(id = $1)")


def test_the_queries_of_the_manual_run(blog):
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/monitoring.md").read_text(), re.DOTALL)
    assert queries
    for query in queries:
        blog.connection.execute(query)
    has(one(blog, "TABLE cachematic.scope_stats"), name="post", hits=40)
