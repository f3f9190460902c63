"""Joins, loops and limits: what each rule lets an entry survive, and the write that each condition is there for.

scripts/mutate removes those conditions one at a time, and names the case that must then fail.
"""

import pytest

from outcomes import INDEXES, JOINS, LIBRARY, NO_INDEXES, Case, drop, each, keep, needless

HASH, MERGE, LOOP = JOINS["hash"], JOINS["merge"], JOINS["loop"]
AS_WRITTEN = "SET join_collapse_limit = 1"
OPAQUE = LIBRARY + "CREATE FUNCTION same(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1; END'"
BY_PRICE = LIBRARY + "CREATE INDEX ON books (price)"


ANY_JOIN = [
    Case("inner", "SELECT title, name FROM books b JOIN authors a ON a.id = b.author WHERE price = 50",
         keep("UPDATE authors SET name = 'second' WHERE id = 2"), keep("INSERT INTO authors VALUES (99)"),
         drop("UPDATE authors SET name = 'other' WHERE id = 1"), drop("UPDATE books SET author = 2 WHERE id = 5"),
         keep("DELETE FROM authors WHERE id = 1"), drop("DELETE FROM authors WHERE id = 2")),
    Case("left", "SELECT name, title FROM authors a LEFT JOIN books b ON b.author = a.id WHERE born = 1912",
         keep("DELETE FROM books WHERE id = 3"), drop("UPDATE books SET author = 12 WHERE id = 4")),
    Case("semi", "SELECT title FROM books b WHERE price = 300 AND EXISTS (SELECT FROM loans WHERE book = b.id)",
         keep("DELETE FROM loans WHERE id = 3"), drop("INSERT INTO loans VALUES (99, 30)")),
    Case("anti", "SELECT title FROM books b WHERE price = 50 AND NOT EXISTS (SELECT FROM loans WHERE book = b.id)",
         keep("DELETE FROM loans WHERE book = 6"), drop("DELETE FROM loans WHERE book = 5")),
    Case("a new row on each side", "SELECT title FROM books b JOIN authors a ON a.id = b.author WHERE price = 50",
         drop("INSERT INTO authors VALUES (99); INSERT INTO books VALUES (99, 99, 'new', 50)")),
    Case("an empty side", "SELECT title FROM books b JOIN authors a ON a.id = b.author WHERE born = 2000",
         drop("UPDATE authors SET born = 2000 WHERE id = 3")),
    Case("unmatched rows of a left join",
         "SELECT title, name FROM books b LEFT JOIN authors a ON a.id = b.author AND born = 1901",
         drop("UPDATE books SET title = 'other' WHERE id = 30")),
    Case("unmatched rows of an anti join",
         "SELECT title FROM books b WHERE NOT EXISTS (SELECT FROM authors a WHERE a.id = b.author AND born = 1901)",
         drop("UPDATE books SET title = 'other' WHERE id = 30")),
]

JOIN_RULES = [
    Case("unmatched rows of a full join",
         "SELECT title, name FROM books b FULL JOIN authors a ON a.id = b.author",
         drop("INSERT INTO books VALUES (99, 99)"), drop("INSERT INTO authors VALUES (98)"), reader=HASH),
    Case("a side that did not reach its end",
         "SELECT a.name FROM (SELECT * FROM books LIMIT 99) b"
         " JOIN (SELECT * FROM authors WHERE born = 2000 OFFSET 0) a ON a.id = b.author",
         drop("UPDATE authors SET born = 2000 WHERE id = 7"), reader=HASH, plan=["Hash Join"]),
    Case("a merge that stopped early",
         "SELECT title FROM books b JOIN authors a ON a.id = b.author WHERE born = 1900 AND price % 40 = 10",
         drop("UPDATE authors SET born = 1900 WHERE id = 7"), reader=f"{MERGE}; {INDEXES}", plan=["Merge Join"]),
    Case("a join that runs again and stops early",
         "SELECT (SELECT count(*) FROM (SELECT * FROM books WHERE author + 1 >= n AND author <= n LIMIT 99) b"
         " JOIN (SELECT * FROM authors WHERE born = year OFFSET 0) a ON a.id = b.author)"
         " FROM (VALUES (7, 2007), (1, 1901)) v (n, year)",
         drop("UPDATE authors SET born = 2007 WHERE id = 7"), reader=HASH, plan=["Hash Cond: (books.author ="]),
    Case("a join that is rescanned twice between runs",
         "SELECT (SELECT sum((SELECT count(*) FROM (SELECT * FROM books WHERE author + 1 >= n AND author <= n"
         " LIMIT 99) b JOIN (SELECT * FROM authors WHERE born = year OFFSET 0) a ON a.id = b.author WHERE wanted))"
         " FROM (VALUES (true), (false)) w (wanted)) FROM (VALUES (1, 1901), (7, 2007)) v (n, year)",
         drop("UPDATE authors SET born = 2007 WHERE id = 7"), reader=HASH,
         plan=["Hash Cond: (books.author =", "One-Time Filter"]),
    Case("keys do not pass a limit",
         "SELECT title FROM authors a JOIN (SELECT * FROM books ORDER BY price LIMIT 6) b ON b.author = a.id"
         " WHERE born = 1901", drop("DELETE FROM books WHERE id = 0"), reader=HASH),
    Case("keys do not pass a window",
         "SELECT total FROM authors a JOIN (SELECT author, sum(price) OVER () AS total FROM books) b"
         " ON b.author = a.id WHERE born = 1901", drop("DELETE FROM books WHERE id = 30"), reader=HASH),
    Case("keys pass a grouping by them",
         "SELECT total FROM authors a JOIN (SELECT author, sum(price) AS total FROM books GROUP BY 1) b"
         " ON b.author = a.id WHERE born = 1901",
         keep("DELETE FROM books WHERE id = 30"), drop("DELETE FROM books WHERE id = 5"), reader=HASH),
    Case("keys do not pass a grouping by something else",
         "SELECT title FROM authors a JOIN (SELECT DISTINCT ON (stock) * FROM books ORDER BY stock, price) b"
         " ON b.author = a.id WHERE born = 1901 LIMIT 5",
         drop("DELETE FROM books WHERE id < 4"), reader=f"{HASH}; SET enable_material = off", plan=["Unique"],
         setup=LIBRARY + "UPDATE books SET stock = id WHERE id > 30"),
    Case("keys do not enter a side that is filled with nulls",
         "SELECT b.id FROM books b LEFT JOIN loans l ON l.book = b.id AND l.id < 9"
         " JOIN authors a ON a.id = coalesce(l.days, 12) WHERE born = 1912",
         drop("INSERT INTO loans VALUES (-1, 30, 5)"), reader=f"{HASH}; {AS_WRITTEN}", plan=["Hash Left Join"]),
    Case("keys pass another join",
         "SELECT days FROM loans l JOIN books b ON b.id = l.book JOIN authors a ON a.id = b.author WHERE born = 1901",
         keep("UPDATE books SET author = 3 WHERE id = 9"), drop("UPDATE books SET author = 1 WHERE id = 9"),
         reader=f"{HASH}; {AS_WRITTEN}"),
    Case("a key that is an expression", "SELECT title FROM books b JOIN authors a ON b.id + 1 = a.born - 1900"
         " WHERE a.id = 6", keep("DELETE FROM books WHERE id = 6"), drop("DELETE FROM books WHERE id = 5"),
         reader=HASH),
    Case("a loop's inner side with parameters gives no keys",
         "SELECT title FROM authors a JOIN loans l ON l.book = a.id"
         " JOIN LATERAL (SELECT * FROM books WHERE price = a.born - 1900 OFFSET 0) b ON b.author = l.days",
         drop("INSERT INTO loans VALUES (99, 30, 5)"), setup=LIBRARY + "INSERT INTO authors VALUES (30, '', 2100)",
         reader=AS_WRITTEN, plan=["Join Filter: (l.days = b.author)"]),
    Case("a sorted side that gives keys is watched past the limit",
         "SELECT b.id FROM (SELECT * FROM books WHERE id IN (4, 8, 12) OFFSET 0) b"
         " JOIN (SELECT * FROM authors WHERE id IN (0, 1) OR born = 2000 OR name LIKE 'filler%' OFFSET 0) a"
         " ON a.id = b.author ORDER BY b.author LIMIT 9",
         drop("INSERT INTO authors VALUES (99, '', 2000); UPDATE books SET author = 99 WHERE id = 12"), reader=MERGE,
         setup=LIBRARY + "INSERT INTO authors SELECT -n, 'filler' FROM generate_series(1, 5) n;"
         " UPDATE books SET author = 50 WHERE id = 12; ANALYZE", plan=["Merge Join"]),
]

LOOPS = [
    Case("a correlated subquery", "SELECT (SELECT sum(days) FROM loans WHERE book = b.id) FROM books b WHERE id < 3",
         keep("DELETE FROM loans WHERE book = 3"), drop("DELETE FROM loans WHERE id = 5")),
    Case("a subquery that runs once",
         "SELECT title FROM books WHERE author = (SELECT id FROM authors WHERE born = 1902)",
         keep("DELETE FROM books WHERE id = 3"), drop("DELETE FROM books WHERE id = 9")),
    Case("a subquery that has not run by the first row",
         "SELECT title FROM books WHERE id = 0 OR author = (SELECT id FROM authors WHERE born = 1902)",
         drop("INSERT INTO books VALUES (99, 2)"), reader=NO_INDEXES),
    Case("recursion",
         "WITH RECURSIVE up AS (SELECT 37 AS id UNION SELECT author FROM books JOIN up USING (id)) TABLE up",
         keep("UPDATE books SET author = 1 WHERE id = 10"), drop("UPDATE books SET author = 1 WHERE id = 9")),
    Case("a condition that is left out", "SELECT title FROM books WHERE same(price) = 50 AND author = 1",
         keep("UPDATE books SET price = 50 WHERE id = 9"), drop("UPDATE books SET price = 50 WHERE id = 6"),
         setup=OPAQUE),
    Case("runs that a left-out condition tells apart",
         "SELECT (SELECT title FROM books WHERE same(price) = n) FROM generate_series(10, 30, 10) n",
         drop("DELETE FROM books WHERE id = 3"), setup=OPAQUE),
    Case("more runs than are kept apart",
         "SELECT sum((SELECT sum(days) FROM loans WHERE book = n)) FROM generate_series(-300, 10) n",
         keep("DELETE FROM loans WHERE book = 11"), drop("DELETE FROM loans WHERE book = 10"),
         drop("INSERT INTO loans VALUES (99, -300, 1)")),
    Case("many runs of a range", "SELECT sum((SELECT sum(days) FROM loans WHERE book BETWEEN n AND n + 1))"
         " FROM generate_series(-300, 10) n",
         needless("INSERT INTO loans VALUES (99, 50, 1)"), drop("DELETE FROM loans WHERE book = 11")),
]

# A scan with no parameters runs to its end under one setting, and again under another.
BORN = "a.born = current_setting('app.born')::int"
UNBUFFERED = f"{LOOP}; {NO_INDEXES}; SET enable_material = off"
RERUNS = [
    Case("rows of a run under another setting",
         "BEGIN; SET LOCAL app.born = 1901; DECLARE c NO SCROLL CURSOR FOR SELECT name FROM books"
         f" LEFT JOIN authors a ON {BORN}; FETCH 2 c; SET LOCAL app.born = 1905; FETCH ALL c; COMMIT",
         drop("DELETE FROM authors WHERE id = 5"), reader=UNBUFFERED),
    Case("rows of a run outside the function that fetched first",
         "BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT name FROM books LEFT JOIN authors ON wanted(born);"
         " SELECT skip_two('c'); FETCH ALL c; COMMIT", drop("DELETE FROM authors WHERE id = 5"),
         reader=f"{UNBUFFERED}; SET app.born = 1905",
         setup=LIBRARY + "CREATE FUNCTION wanted(int) RETURNS bool LANGUAGE plpgsql STABLE AS"
         " $$BEGIN RETURN $1 = current_setting('app.born')::int; END$$;"
         " CREATE FUNCTION skip_two(c refcursor) RETURNS void LANGUAGE plpgsql STABLE SET app.born = 1901 AS"
         " 'BEGIN MOVE FORWARD 2 IN c; END'"),
    Case("keys of a run under another setting",
         "BEGIN; SET LOCAL app.born = 1901; DECLARE c NO SCROLL CURSOR FOR SELECT (SELECT sum(price) FROM books b"
         f" JOIN authors a ON a.id = b.author WHERE {BORN} AND price >= n) FROM (VALUES (0), (1)) v (n);"
         " FETCH c; SET LOCAL app.born = 1905; FETCH c; COMMIT",
         drop("UPDATE books SET price = 1 WHERE id = 21"), reader=UNBUFFERED),
]

LIMITS = [
    Case("a sort", "SELECT title FROM books ORDER BY price DESC LIMIT 3",
         keep("UPDATE books SET price = 369 WHERE id = 1"), keep("DELETE FROM books WHERE id = 36"),
         drop("UPDATE books SET price = 371 WHERE id = 2"), drop("INSERT INTO books VALUES (99, 1, 'unpriced')"),
         drop("DELETE FROM books WHERE id = 38"), plan=["Sort"]),
    Case("an index", "SELECT title FROM books ORDER BY price DESC LIMIT 3",
         keep("UPDATE books SET price = 369 WHERE id = 1"), drop("UPDATE books SET price = 371 WHERE id = 2"),
         drop("INSERT INTO books VALUES (99, 1, 'unpriced')"), setup=BY_PRICE, reader=INDEXES, plan=["Backward"]),
    Case("a tie with the last row", "SELECT title FROM books ORDER BY price FETCH FIRST 3 ROWS WITH TIES",
         drop("UPDATE books SET price = 20 WHERE id = 9")),
    Case("the last row itself", "SELECT title FROM books ORDER BY price LIMIT 3",
         drop("UPDATE books SET title = 'other' WHERE id = 2")),
    Case("a sort that reached its end", "SELECT title FROM books WHERE author = 1 ORDER BY price LIMIT 5",
         drop("INSERT INTO books VALUES (99, 1, 'dear', 9999)")),
    Case("an offset", "SELECT title FROM books ORDER BY price LIMIT 2 OFFSET 5",
         keep("DELETE FROM books WHERE id = 7"), drop("DELETE FROM books WHERE id = 0")),
    Case("min and max", "SELECT min(price), max(price) FROM books",
         keep("DELETE FROM books WHERE id = 7"), drop("DELETE FROM books WHERE id = 0"),
         drop("UPDATE books SET price = 999 WHERE id = 8"), setup=BY_PRICE, reader=INDEXES, plan=["InitPlan"]),
    Case("a limit for each outer row",
         "SELECT l.title FROM authors a, LATERAL (SELECT title FROM books WHERE author = a.id ORDER BY price LIMIT 1) l"
         " WHERE a.id IN (1, 2)",
         keep("DELETE FROM books WHERE id IN (5, 9)"), drop("DELETE FROM books WHERE id = 4"),
         drop("UPDATE books SET price = 79 WHERE id = 10")),
    Case("a sort of a join that runs again",
         "SELECT (SELECT title FROM books b JOIN authors a ON a.id = b.author WHERE born >= n ORDER BY price LIMIT 1)"
         " FROM (VALUES (1905), (1901)) v (n)", drop("DELETE FROM books WHERE id = 20")),
    Case("an index scan that runs again without parameters",
         "SELECT (SELECT title FROM books ORDER BY price LIMIT 1 OFFSET n) FROM (VALUES (1), (9), (2)) v (n)",
         drop("DELETE FROM books WHERE id = 8"), setup=BY_PRICE, reader=INDEXES, plan=["Index Scan"]),
    Case("a scan with its own subquery, under a limit that grows",
         "SELECT (SELECT title FROM (SELECT title, price FROM books WHERE stock >= (SELECT 0) OFFSET 0) s"
         " ORDER BY price LIMIT 1 OFFSET n) FROM (VALUES (1), (9)) v (n)",
         keep("DELETE FROM books WHERE id = 20"), drop("DELETE FROM books WHERE id = 5")),
    Case("a limit above a join",
         "SELECT title, name FROM books b JOIN authors a ON a.id = b.author ORDER BY price LIMIT 2",
         keep("DELETE FROM books WHERE id = 9"), drop("UPDATE books SET price = 5 WHERE id = 30"),
         drop("UPDATE authors SET name = 'other' WHERE id = 7"), reader=HASH),
    Case("a bound does not enter a side that is filled with nulls",
         "SELECT a.id FROM authors a LEFT JOIN books b ON b.author = a.id ORDER BY price DESC, a.id LIMIT 1",
         drop("INSERT INTO books VALUES (99, 10, '', 1)"), reader=HASH),
    Case("a list on a later index column",
         "SELECT author, price FROM books WHERE author < 3 AND price IN (40, 45) LIMIT 2",
         drop("DELETE FROM books WHERE id = 4"), reader=INDEXES, plan=["Index Cond: ((author < 3) AND (price = ANY"],
         setup=LIBRARY + "DROP INDEX books_author_idx; CREATE INDEX ON books (author, price);"
         " UPDATE books SET price = 45 WHERE id = 0; INSERT INTO books SELECT n, n % 3, NULL, 1000 + n"
         " FROM generate_series(100, 2000) n; ANALYZE books"),
    Case("a cursor that went back",
         "BEGIN; DECLARE c SCROLL CURSOR FOR SELECT title FROM books ORDER BY price LIMIT 9; FETCH 5 c;"
         " FETCH BACKWARD 3 c; COMMIT", drop("DELETE FROM books WHERE id = 4"), setup=BY_PRICE, reader=INDEXES),
]

# Without whole old rows, these drop for any row that the scan returned.
WITH_OLD_ROWS = [
    Case("except", "SELECT author FROM books WHERE price < 80 EXCEPT SELECT days FROM loans WHERE id > 0",
         keep("DELETE FROM loans WHERE days = 7"), drop("DELETE FROM loans WHERE days = 1"),
         drop("UPDATE books SET author = NULL WHERE id = 0"), drop("UPDATE loans SET days = NULL WHERE id = 9")),
    Case("intersect", "SELECT author FROM books WHERE price = 50 INTERSECT SELECT days FROM loans",
         keep("DELETE FROM loans WHERE days = 7"), drop("DELETE FROM loans WHERE days = 1"),
         drop("UPDATE books SET author = 2 WHERE id = 5"), reader="SET enable_hashagg = off"),
    Case("a second sort key", "SELECT title FROM books ORDER BY author, price DESC LIMIT 2",
         keep("UPDATE books SET title = 'other' WHERE id = 1"), drop("UPDATE books SET price = 25 WHERE id = 1")),
]

MANY = """
    CREATE TABLE picked AS SELECT 2 * n AS id FROM generate_series(1, {count}) n;
    CREATE TABLE items (id int PRIMARY KEY, size int);
    INSERT INTO items SELECT n, 1 FROM generate_series(1, {count} + 100) n;
    ANALYZE picked, items
"""
TOTAL = "SELECT sum(size) FROM picked JOIN items USING (id)"
SIZES = [
    Case("keys in a Bloom filter", TOTAL, keep("UPDATE items SET size = 2 WHERE id = 7"),
         drop("UPDATE items SET size = 2 WHERE id = 2000"), setup=MANY.format(count=2000), reader=HASH),
    Case("too many keys", "SELECT sum(days) FROM generate_series(10, 140000) n JOIN loans ON book = n",
         drop("DELETE FROM loans WHERE book = 11"), drop("INSERT INTO loans VALUES (99, 140000, 1)"), reader=HASH),
    Case("a sort that gave too many rows", "SELECT sum(size) FROM (SELECT size FROM items ORDER BY -id LIMIT 10050) s",
         needless("UPDATE items SET size = 2 WHERE id = 1"), drop("UPDATE items SET size = 2 WHERE id = 51"),
         setup=MANY.format(count=10000)),
]


@pytest.mark.parametrize("join", JOINS)
@each(ANY_JOIN)
def test_whichever_join_is_picked(site, case, join):
    case.check(site, full_rows=False, reader=JOINS[join])


@pytest.mark.parametrize("full_rows", [True, False], ids=["full", "keyed"])
@each(JOIN_RULES + LOOPS + RERUNS + LIMITS)
def test_rule(site, case, full_rows):
    case.check(site, full_rows=full_rows)


@each(WITH_OLD_ROWS + SIZES)
def test_with_old_rows(site, case):
    case.check(site, full_rows=True)
