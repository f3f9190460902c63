"""The views entries, reads and recent_drops, and graph(); and who may see what in any view."""

import json
import re
import subprocess
from datetime import timedelta

import pytest
from psycopg import errors

from harness import ROOT, wait_for
from insight import TITLE, column, has, one, report, role, select, write

ODD_KEYS = ["odd:it's", 'odd:say "x" -> y; }', "odd:back\\slash\\", "odd:ключ 鍵 🔑", "odd:two\nlines", "odd:<b>&amp;%s"]


def nest(cache, key, *inners):
    def build():
        for inner in inners:
            cache.connection.execute("SELECT cachematic.depend_on(%s)", [inner])

    cache.sync()
    assert cache.compute(key, build)[1], cache.refusal


def drop_of(cache, key):
    return one(cache, "SELECT * FROM cachematic.recent_drops WHERE key = %s", [key])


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


def test_the_queries_of_the_manual_run(blog):
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/monitoring.md").read_text(), re.DOTALL)
    assert queries
    for query in queries:
        blog.connection.execute(query)
    has(one(blog, "TABLE cachematic.scope_stats"), name="post", hits=40)
