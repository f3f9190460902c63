"""One scan at a time: each kind of index, each replica identity, and the bounds on a read."""

import psycopg
import pytest

from outcomes import INDEXES, KEY, LIBRARY, MANY_LARGE_VALUES, NO_INDEXES, Case, drop, each, falls, keep, needless


# A column type, a test of column v, a value that fails it, and values that pass.
TESTS = [
    ("int", "v = 7::bigint", "8", "7"),
    ("numeric", "v = 1.0", "1.01", "1.000"),
    ("float8", "v = 0", "1e-300", "-0"),
    ("float8", "v > 1e300", "1", "NaN", "Infinity"),
    ("char(4)", "v = 'a'", "b", "a  "),
    ("text COLLATE caseless", "v = 'straße'", "strand", "STRASSE"),
    ("interval", "v = '1 day'", "25 hours", "24 hours"),
    ("int", "v IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, NULL)", "11", "1", "10"),
    ("int", "v NOT IN (1, 2, 3, 4, 5, 6, 7, 8, 9, 10)", "10", "11"),
    ("int", "v IS NULL", "1", None),
    ("int", "v BETWEEN 5 AND 9", "10", "5", "9"),
    ("int", "v < 5000000000 AND -3 < v", "-3", "2147483647"),
    ('text COLLATE "und-x-icu"', "v BETWEEN 'a' AND 'c'", "d", "B", "á"),
    ("timestamptz", "v >= date '2024-03-10'", "2024-03-09 12:00+00", "2024-03-11 00:00+00"),
    ("int", "(v, id) > (5, 0)", "4", "5", "6"),
    ("int", "v = 1 OR v BETWEEN 5 AND 6 OR v IS NULL", "2", "1", "6", None),
    ("text", "lower(v) = 'ann@example.org'", "bob@example.org", "Ann@Example.org"),
    ("text", "v LIKE 'abc%'", "abd", "abc", "abcÿ"),
    ("text", "v ^@ 'é'", "e", "éa"),
    ("text", r"v LIKE '%a\_b%'", "axb", "ca_bc"),
    ("text", "v LIKE '%needle_in%hay'", "needle in straw", "a needle-in the hay"),
    ("text", "v ILIKE '%ÉCOLE%'", "ecole", "l'école"),
    ("int[]", "v @> '{1,2}'", "{1,3}", "{3,2,1}", "{{1},{2}}"),
    ("int[]", "v @> '{}'", None, "{}"),
    ("text[]", "v && '{a,b}'", "{c,NULL}", "{b}", "{NULL,a}"),
    ("int[]", "4 = ANY (v)", "{5}", "{5,4}"),
    ("jsonb", """v @> '{"a": [{"b": 1}]}'""", '{"a": {"b": 1}}', '{"a": [2, {"c": 0, "b": 1.0}]}'),
    ("jsonb", """v @> '"x"'""", '{"x": 1}', '["y", "x"]', '"x"'),
    ("jsonb", "v @> '{}'", "[]", '{"a": 1}'),
    ("jsonb", "v ? 'k'", '{"a": {"k": 1}}', '{"k": null}', '["k"]', '"k"'),
    ("jsonb", "v ->> 'k' = '1'", '{"k": 2}', '{"k": 1}'),
    ("int4range", "v @> 5", "[1,5)", "[5,6)"),
]


@pytest.mark.parametrize("kind, test, outside, inside", [(*row[:3], row[3:]) for row in TESTS],
                         ids=[row[1] for row in TESTS])
def test_a_change_finds_its_read(site, kind, test, outside, inside):
    def literal(value):
        return psycopg.sql.Literal(value).as_string(site.writer)

    steps = [keep(f"INSERT INTO things VALUES (1, {literal(outside)})")]
    for value in inside:
        steps += [drop(f"UPDATE things SET v = {literal(value)}"), drop(f"UPDATE things SET v = {literal(outside)}")]
    setup = f"""CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
                CREATE TABLE things (id int PRIMARY KEY, v {kind})"""
    Case(test, f"SELECT id FROM things WHERE {test}", *steps, setup=setup).check(site, full_rows=True)


TOASTED = """
    CREATE TABLE notes (id int PRIMARY KEY, open bool, views int, body text);
    ALTER TABLE notes ALTER body SET STORAGE EXTERNAL;
    INSERT INTO notes SELECT n, n = 1, 0, repeat('long ', 1000) FROM generate_series(1, 2) n
"""
TENANTS = LIBRARY + """
    CREATE ROLE clerk; GRANT SELECT ON books TO clerk; ALTER TABLE books ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON books USING (author = current_setting('app.author')::int)
"""
CHEAPEST = LIBRARY + """
    CREATE FUNCTION cheapest(who int) RETURNS int LANGUAGE plpgsql {} AS
      'BEGIN RETURN (SELECT min(price) FROM books WHERE author = who); END'
"""
WIDE = f"""
    CREATE TABLE wide (id int PRIMARY KEY, {', '.join(f'c{n} int' for n in range(2, 80))}); INSERT INTO wide VALUES (1)
"""
NAMES = """
    CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    CREATE TYPE span AS RANGE (subtype = name, collation = caseless);
    CREATE TABLE names (id int PRIMARY KEY, one name COLLATE caseless, many name[] COLLATE caseless, span span);
    INSERT INTO names VALUES (1, 'ann')
"""
VISITS = "CREATE TABLE visits (id int PRIMARY KEY, at timestamptz)"
IN_IST = "SELECT id FROM visits WHERE at AT TIME ZONE 'IST' = '2024-01-01 05:30'"

SCANS = [
    Case("unused columns", "SELECT title FROM books WHERE price = 50",
         keep("UPDATE books SET stock = 1 WHERE id = 5"), keep("UPDATE books SET title = title"),
         keep("DELETE FROM books WHERE id = 6"), drop("UPDATE books SET id = 99, price = 1 WHERE id = 5")),
    Case("columns that share a bit", "SELECT c2 FROM wide",
         keep("UPDATE wide SET c64 = 1"), drop("UPDATE wide SET c2 = 1"), setup=WIDE),
    Case("a whole row", "SELECT b FROM books b WHERE id = 5", drop("UPDATE books SET stock = 1 WHERE id = 5")),
    Case("a view's unused columns", "SELECT title FROM shelf WHERE id = 5", keep("UPDATE books SET price = 0"),
         setup=LIBRARY + "CREATE VIEW shelf AS SELECT * FROM books"),
    Case("a row's version", "SELECT xmin FROM books WHERE id = 5", keep("UPDATE books SET stock = 0 WHERE id = 6"),
         drop("UPDATE books SET stock = 0 WHERE id = 5")),
    Case("an order that an index gives", "SELECT title FROM books WHERE id < 6 ORDER BY price",
         drop("UPDATE books SET price = 35 WHERE id = 1"), setup=LIBRARY + "CREATE INDEX ON books (price)",
         reader=INDEXES, plan=["books_price_idx"]),
    Case("a partial index", "SELECT title FROM books WHERE stock > 0 AND price = 50",
         keep("UPDATE books SET title = 'other' WHERE id = 5"), drop("UPDATE books SET stock = 1 WHERE id = 5"),
         setup=LIBRARY + "CREATE INDEX stocked ON books (price) WHERE stock > 0", reader=INDEXES, plan=["stocked"]),
    Case("an index-only scan", "SELECT count(*) FROM books WHERE author = 1",
         keep("UPDATE books SET stock = 1"), keep("DELETE FROM books WHERE id = 8"),
         drop("DELETE FROM books WHERE id = 5"), reader=INDEXES, plan=["Index Only"]),
    Case("a bitmap of many arms",
         f"SELECT title FROM books WHERE {' OR '.join(f'author = {n}' for n in range(8, 900))}",
         keep("DELETE FROM books WHERE id = 5"), drop("DELETE FROM books WHERE id = 35"),
         reader="SET enable_seqscan = off; SET enable_indexscan = off", plan=["BitmapOr"]),
    Case("a toasted value", "SELECT md5(body) FROM notes WHERE open AND body LIKE '%long%'",
         keep("UPDATE notes SET views = 1"), drop("UPDATE notes SET open = true WHERE id = 2"),
         drop("UPDATE notes SET body = body || '.' WHERE id = 1"), setup=TOASTED),
    Case("a column that old rows lack", "SELECT id FROM books WHERE shelf = 3", drop("DELETE FROM books WHERE id = 5"),
         setup=LIBRARY + "ALTER TABLE books ADD shelf int DEFAULT 3"),
    Case("a test that fails on a row", "SELECT id FROM books WHERE 100 / (price + 1) = 9",
         drop("INSERT INTO books (id, price) VALUES (99, -1)")),
    Case("a value that fails, but is never needed",
         "SELECT id FROM books WHERE CASE WHEN stock > 0 THEN price = current_setting('app.unset')::int END",
         drop("UPDATE books SET stock = 1 WHERE id = 5")),
    Case("a policy", "SELECT title FROM books", keep("DELETE FROM books WHERE id = 8"),
         drop("UPDATE books SET author = 1 WHERE id = 9"), setup=TENANTS, reader="SET app.author = 1; SET ROLE clerk"),
    Case("a setting that changes under a cursor",
         "BEGIN; SET LOCAL app.author = 1; DECLARE c NO SCROLL CURSOR FOR SELECT title FROM books; FETCH c;"
         " SET LOCAL app.author = 2; FETCH ALL c; COMMIT",
         drop("UPDATE books SET title = 'other' WHERE id = 9"), setup=TENANTS, reader=f"{NO_INDEXES}; SET ROLE clerk"),
    Case("a function that fetches under a setting of its own",
         "BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT title FROM books; SELECT first_of('c'); FETCH ALL c; COMMIT",
         drop("UPDATE books SET title = 'other' WHERE id = 9"),
         reader=f"{NO_INDEXES}; SET app.author = 2; SET ROLE clerk",
         setup=TENANTS + "; CREATE FUNCTION first_of(c refcursor) RETURNS text LANGUAGE plpgsql STABLE"
         " SET app.author = 1 AS 'DECLARE title text; BEGIN FETCH c INTO title; RETURN title; END'"),
    Case("a long list that changes under a cursor",
         "BEGIN; SET LOCAL app.last = 0; DECLARE c NO SCROLL CURSOR FOR SELECT title FROM books"
         " WHERE id = ANY (array_fill(current_setting('app.last')::int, '{9000}')); FETCH c;"
         " SET LOCAL app.last = 9; FETCH ALL c; COMMIT",
         drop("UPDATE books SET title = 'other' WHERE id = 9"), reader=NO_INDEXES),
    Case("a cursor under one setting",
         "BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT title FROM books; FETCH c; FETCH ALL c; COMMIT",
         keep("UPDATE books SET title = 'other' WHERE id = 9"), setup=TENANTS,
         reader="SET app.author = 1; SET ROLE clerk"),
    Case("a zone by name", IN_IST, keep("INSERT INTO visits VALUES (1, '2024-01-01 00:00+00')"),
         drop("INSERT INTO visits VALUES (2, '2024-01-01 03:30+00')"), setup=VISITS),
    Case("a zone by the session's own abbreviations", IN_IST,
         drop("INSERT INTO visits VALUES (1, '2024-01-01 00:00+00')"), setup=VISITS,
         reader="SET timezone_abbreviations = 'India'"),
    Case("a generic plan", "EXECUTE priced(50, '{5,6}')", keep("UPDATE books SET price = 50 WHERE id = 7"),
         drop("UPDATE books SET price = 50 WHERE id = 6"), reader="SET plan_cache_mode = force_generic_plan;"
         " PREPARE priced (int, int[]) AS SELECT title FROM books WHERE price = $1 AND id = ANY ($2)"),
    Case("a stable function", "SELECT cheapest(1)", keep("DELETE FROM books WHERE id = 8"),
         drop("DELETE FROM books WHERE id = 4"), setup=CHEAPEST.format("STABLE")),
    Case("a function that recurs in a condition", "SELECT ancestor(30)", drop("DELETE FROM books WHERE id = 9"),
         setup=LIBRARY + "CREATE FUNCTION ancestor(n int) RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN"
         " IF n = 0 THEN RETURN 37; END IF; RETURN (SELECT author FROM books WHERE id = ancestor(n - 1)); END'",
         reader=f"{INDEXES}; SET plan_cache_mode = force_generic_plan; SET statement_timeout = '10s'"),
    Case("a function folded into a plan before the scope", "EXECUTE early", falls("DELETE FROM books WHERE id = 4"),
         setup=CHEAPEST.format("IMMUTABLE"), reader="PREPARE early AS SELECT cheapest(1); EXECUTE early"),
    Case("a parallel plan", "SELECT sum(price) FROM books WHERE author = 1", keep("DELETE FROM books WHERE id = 8"),
         drop("DELETE FROM books WHERE id = 4"), reader="SET force_parallel_mode = on", plan=["Gather"]),
    Case("a join on ranges that have no hash", "SELECT count(*) FROM bands a JOIN bands b USING (band)",
         drop("INSERT INTO bands VALUES (2, '[1,2]')"), reader="SET enable_hashjoin = off",
         setup="CREATE TYPE money_range AS RANGE (subtype = money);"
         " CREATE TABLE bands (id int PRIMARY KEY, band money_range); INSERT INTO bands VALUES (1, '[1,2]')"),
    Case("a name, whose hash ignores its collation", "SELECT id FROM names WHERE one = 'bob' COLLATE caseless",
         drop("INSERT INTO names VALUES (2, 'BOB')"), setup=NAMES),
    Case("an array of such names", "SELECT id FROM names WHERE many @> '{bob}' COLLATE caseless",
         drop("UPDATE names SET many = '{BOB}'"), setup=NAMES),
    Case("a range of such names", "SELECT id FROM names WHERE span = '[a,b]'",
         drop("UPDATE names SET span = '[A,B]'"), setup=NAMES),
    Case("a join on such names", "SELECT b.id FROM names a JOIN names b USING (one) WHERE a.id = 1",
         drop("INSERT INTO names VALUES (2, 'ANN')"), setup=NAMES, reader="SET enable_hashjoin = off"),
    Case("a list too long to keep", f"SELECT title FROM books WHERE id IN ({', '.join(map(str, range(20, 10000)))})",
         keep("DELETE FROM books WHERE id = 5"), drop("INSERT INTO books VALUES (9999)")),
    Case("a value too large to keep", "SELECT id FROM books WHERE title = repeat('x', 40000) AND author = 1",
         keep("INSERT INTO books VALUES (98, 2, 'short')"), needless("INSERT INTO books VALUES (97, 1, 'short')"),
         drop("INSERT INTO books VALUES (99, 1, repeat('x', 40000))")),
    Case("more reads than fit", MANY_LARGE_VALUES,
         keep("UPDATE loans SET days = 0"), needless("DELETE FROM books WHERE id = 20"),
         drop("INSERT INTO books VALUES (99, 1, repeat('x', 20000) || 50)")),
]

CROWD = "CREATE TABLE crowd (id int PRIMARY KEY, kind int, note text); INSERT INTO crowd SELECT n, (n > 1)::int" \
        " FROM generate_series(1, {}) n"
KEYLESS = "CREATE TABLE marks (kind int, n int); INSERT INTO marks VALUES (1, 1), (2, 2), (2, 3)"

WITHOUT_OLD_ROWS = [
    Case("a column that is only tested", "SELECT title FROM books WHERE price < 30",
         needless("UPDATE books SET price = 1 WHERE id = 2")),
    Case("rows in a Bloom filter", "SELECT count(*) FROM crowd WHERE kind = 1", keep("DELETE FROM crowd WHERE id = 1"),
         needless("UPDATE crowd SET note = '' WHERE id = 2"), drop("UPDATE crowd SET kind = 0 WHERE id = 2000"),
         setup=CROWD.format(2000)),
    Case("too many rows to list", "SELECT count(*) FROM crowd WHERE kind = 1", keep("INSERT INTO crowd VALUES (0, 0)"),
         needless("DELETE FROM crowd WHERE id = 1"), drop("DELETE FROM crowd WHERE id = 20000"),
         setup=CROWD.format(20000)),
    Case("no identity", "SELECT n FROM marks WHERE kind = 1", keep("INSERT INTO marks VALUES (3, 3)"),
         needless("DELETE FROM marks WHERE n = 2"), drop("UPDATE marks SET kind = 2"),
         keep("DELETE FROM marks WHERE n = 3"), setup=KEYLESS),
    Case("an identity that is an index", "SELECT kind FROM marks WHERE kind = 1", keep("DELETE FROM marks WHERE n = 2"),
         drop("UPDATE marks SET n = 9, kind = 2 WHERE n = 1"),
         setup=KEYLESS + "; ALTER TABLE marks ALTER n SET NOT NULL;"
         " CREATE UNIQUE INDEX by_n ON marks (n); ALTER TABLE marks REPLICA IDENTITY USING INDEX by_n"),
]


@pytest.mark.parametrize("full_rows", [True, False], ids=["full", "keyed"])
@each(SCANS)
def test_scan(site, case, full_rows):
    case.check(site, full_rows=full_rows)


@each(WITHOUT_OLD_ROWS)
def test_without_old_rows(site, case):
    case.check(site, full_rows=False)


def test_a_row_version_in_the_statement_that_opens_the_scope(site):
    site.reset()
    site.write(f"{LIBRARY}; SELECT cachematic.log_full_rows('books')")
    site.reader.execute(f"SELECT cachematic.begin_scope('{KEY}'), xmin FROM books WHERE id = 5")
    site.cache.redis.set(site.cache.redis_key(KEY), "value")
    assert site.reader.execute("SELECT cachematic.end_scope()").fetchone()[0]
    site.sync()
    assert site.holds()
    site.write("UPDATE books SET stock = stock WHERE id = 5")
    assert not site.holds()


def test_whole_old_rows_show_that_a_row_stayed_inside(site):
    Case("", "SELECT title FROM books WHERE price < 30", keep("UPDATE books SET price = 1 WHERE id = 2"),
         drop("UPDATE books SET price = 30 WHERE id = 2")).check(site, full_rows=True)
