"""cachematic.explain(): what it shows, to whom, and that it changes nothing."""

import pytest
from psycopg import errors

from insight import has, role, select, write


def explain(cache, query):
    return select(cache, "SELECT * FROM cachematic.explain(%s) ORDER BY relation::text", [query])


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
