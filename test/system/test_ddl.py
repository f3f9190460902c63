"""Changes that are not row changes: each drops the entries that it can affect, and no other."""

import pytest

from outcomes import KEY, LIBRARY, Case, Site, drop, each, falls, keep, unchecked

BOOK = "SELECT * FROM books WHERE id = 5"
CLERK = LIBRARY + "CREATE ROLE staff; CREATE ROLE clerk IN ROLE staff; GRANT SELECT ON books TO staff;"
AS_CLERK = "SET ROLE clerk"
GUARDED = CLERK + "ALTER TABLE books ENABLE ROW LEVEL SECURITY; CREATE POLICY cheap ON books USING (price < 30);"
TREE = """
    CREATE TABLE sales (year int, region text, sum int) PARTITION BY LIST (year);
    CREATE TABLE sales_1 PARTITION OF sales FOR VALUES IN (1) PARTITION BY LIST (region);
    CREATE TABLE sales_1n PARTITION OF sales_1 FOR VALUES IN ('n');
    CREATE TABLE sales_2 PARTITION OF sales FOR VALUES IN (2);
    CREATE TABLE loose (LIKE sales);
    INSERT INTO sales VALUES (1, 'n', 1), (2, 'n', 2); INSERT INTO loose VALUES (1, 's', 4);
"""
FAMILY = """
    CREATE TABLE elder (n int); CREATE TABLE middle () INHERITS (elder); CREATE TABLE young (n int);
    INSERT INTO middle VALUES (1); INSERT INTO young VALUES (2)
"""
TYPES = """
    CREATE TYPE size AS ENUM ('s', 'm'); CREATE TYPE parcel AS (size size, weight int); CREATE DOMAIN count AS int;
    CREATE TABLE stamp (value int);
    CREATE TABLE post (id int PRIMARY KEY, parcels parcel[], stamp stamp);
    INSERT INTO post VALUES (1, ARRAY[('s', 1)::parcel], ROW(1));
"""
PATH = LIBRARY + "CREATE SCHEMA front; CREATE FUNCTION twice(bigint) RETURNS bigint STABLE RETURN 2 * $1;"
FRONT_FIRST = "SET search_path = missing, front, public"


def function(name, body, language="sql", volatility="STABLE"):
    body = f"SELECT {body}" if language == "sql" else f"BEGIN RETURN {body}; END"
    return f"CREATE OR REPLACE FUNCTION {name}() RETURNS int LANGUAGE {language} {volatility} AS '{body}';"


@pytest.fixture(scope="module")
def site():
    with Site.serving({"max_prepared_transactions": 2}) as site:
        yield site


TABLES = [
    Case("alter table", BOOK,
         drop("ALTER TABLE books ADD shelf int DEFAULT 3"), drop("ALTER TABLE books RENAME shelf TO place"),
         drop("ALTER TABLE books ALTER price TYPE int USING price + 1"), drop("ALTER TABLE books DROP place"),
         drop("ALTER TABLE books ALTER price TYPE numeric(6, 2)"), falls("ALTER TABLE books REPLICA IDENTITY FULL"),
         falls("ALTER TABLE books DROP CONSTRAINT books_pkey"), drop("UPDATE books SET stock = 1 WHERE id = 5"),
         falls("ALTER TABLE books SET UNLOGGED")),
    Case("a collation", "SELECT title < 'C' FROM books WHERE id = 5",
         drop('ALTER TABLE books ALTER title TYPE text COLLATE "und-x-icu"'),
         setup=LIBRARY + 'ALTER TABLE books ALTER title TYPE text COLLATE "C"'),
    Case("drop", BOOK, keep("DROP TABLE loans"), drop("DROP TABLE books")),
    Case("rename", BOOK, keep("ALTER TABLE loans RENAME TO lent"), drop("ALTER TABLE books RENAME TO tomes")),
    Case("another schema", BOOK, drop("CREATE SCHEMA attic; ALTER TABLE books SET SCHEMA attic")),
    Case("swap", BOOK, keep("CREATE TABLE fresh (LIKE books)"),
         drop("ALTER TABLE books RENAME TO old; ALTER TABLE fresh RENAME TO books"), keep("DELETE FROM old")),
    Case("an unused WITH", "WITH unused AS (TABLE loans) SELECT 1", keep("DELETE FROM loans"),
         drop("DROP TABLE loans")),
    Case("an unused subquery", "SELECT count(*) FROM (SELECT (SELECT max(days) FROM loans) FROM books) s",
         drop("ALTER TABLE loans DROP days")),
    Case("truncate", BOOK, keep("TRUNCATE loans"), drop("TRUNCATE books")),
    Case("truncate by cascade", BOOK, drop("TRUNCATE authors CASCADE"),
         setup=LIBRARY + "ALTER TABLE books ADD FOREIGN KEY (author) REFERENCES authors"),
    Case("a constraint that the plan relied on", "SELECT count(*) FROM books WHERE price < 0",
         drop("ALTER TABLE books DROP CONSTRAINT paid; UPDATE books SET price = -1"),
         setup=LIBRARY + "ALTER TABLE books ADD CONSTRAINT paid CHECK (price >= 0)",
         reader="SET constraint_exclusion = on", plan=["One-Time Filter: false"]),
    Case("a unique index that removed a join", "SELECT b.id FROM books b LEFT JOIN loans l ON l.days = b.id",
         drop("DROP INDEX once; UPDATE loans SET days = 1"),
         setup=LIBRARY + "CREATE UNIQUE INDEX once ON loans (days)"),
    Case("where rows lie", "SELECT ctid FROM books WHERE id = 5", keep("DELETE FROM books WHERE id = 1"),
         drop("VACUUM FULL books")),
    Case("in a function", BOOK, drop("DO 'BEGIN ALTER TABLE books ADD shelf int; END'")),
    Case("among row changes", BOOK,
         drop("UPDATE books SET stock = 1 WHERE id = 6; ALTER TABLE books DROP title; DELETE FROM books WHERE id = 7")),
    Case("rolled back", BOOK, keep("BEGIN; DROP TABLE books; ROLLBACK"),
         keep("BEGIN; SAVEPOINT s; DROP TABLE books; ROLLBACK TO s; DELETE FROM loans; COMMIT")),
    Case("prepared", BOOK, unchecked("BEGIN; CREATE TABLE more (); PREPARE TRANSACTION 'other'"),
         keep("COMMIT PREPARED 'other'"),
         keep("BEGIN; CREATE TABLE front.books (id int); PREPARE TRANSACTION 'own'"), drop("COMMIT PREPARED 'own'"),
         setup=PATH, reader=FRONT_FIRST),
    Case("housekeeping", BOOK, *map(keep, [
        "VACUUM books", "VACUUM (FULL, ANALYZE) books", "ANALYZE", "CLUSTER books USING books_pkey",
        "CREATE INDEX by_price ON books (price)", "CREATE INDEX CONCURRENTLY ON books (title)", "REINDEX TABLE books",
        "REINDEX TABLE CONCURRENTLY books", "DROP INDEX by_price", "COMMENT ON TABLE books IS 'all'", "CHECKPOINT",
        "CREATE TEMP TABLE books (id serial PRIMARY KEY, note text); DROP TABLE books",
        "CREATE TABLE reviews (id serial PRIMARY KEY, book int REFERENCES books)", "ALTER TABLE loans ADD note text",
        "CREATE VIEW shelf AS TABLE books", "CREATE STATISTICS linked ON author, price FROM books",
        "CREATE FUNCTION one() RETURNS int RETURN 1", "CREATE TYPE size AS ENUM ('s')", "CREATE ROLE visitor",
        "GRANT SELECT ON books TO visitor", "CREATE SCHEMA attic", "CREATE PUBLICATION all_books FOR TABLE books",
        "DROP PUBLICATION all_books"]), drop("DELETE FROM books WHERE id = 5")),
]

FAMILIES = [
    Case("partitions at depth", "SELECT sum(sum) FROM sales",
         drop("ALTER TABLE sales_1 ATTACH PARTITION loose FOR VALUES IN ('s')"), drop("TRUNCATE sales_1n"),
         drop("CREATE TABLE sales_1e PARTITION OF sales_1 FOR VALUES IN ('e'); INSERT INTO sales VALUES (1, 'e', 8)"),
         drop("ALTER TABLE sales_1 DETACH PARTITION loose CONCURRENTLY"), keep("DELETE FROM loose"),
         drop("ALTER TABLE sales DETACH PARTITION sales_1"), drop("DROP TABLE sales_2"), setup=TREE),
    Case("a pruned partition", "SELECT sum(sum) FROM sales WHERE year = 2", keep("TRUNCATE sales_1"),
         keep("ALTER TABLE sales_1 ATTACH PARTITION loose FOR VALUES IN ('s')"),
         drop("UPDATE sales SET year = 2 WHERE region = 's'"), setup=TREE),
    Case("a key with no partition yet", "SELECT sum(sum) FROM sales WHERE year = 1 AND region = 's'",
         drop("ALTER TABLE sales_1 ATTACH PARTITION loose DEFAULT"), setup=TREE),
    Case("a partition read by its own name", "TABLE sales_1n", drop("ALTER TABLE sales ADD note text"),
         drop("ALTER TABLE sales RENAME note TO memo"), drop("ALTER TABLE sales DROP memo"), drop("TRUNCATE sales"),
         drop("DROP TABLE sales"), setup=TREE),
    Case("inheritance", "SELECT sum(n) FROM elder", drop("ALTER TABLE young INHERIT middle"),
         drop("CREATE TABLE baby () INHERITS (young); INSERT INTO baby VALUES (4)"),
         drop("ALTER TABLE young NO INHERIT middle"), keep("DROP TABLE baby"), setup=FAMILY),
]

DEFINITIONS = [
    Case("views", "TABLE outer_view", drop("CREATE OR REPLACE VIEW inner_view AS SELECT 2 AS n"),
         drop("ALTER VIEW outer_view RENAME n TO m"), drop("DROP VIEW inner_view CASCADE"),
         setup="CREATE VIEW inner_view AS SELECT 1 AS n; CREATE VIEW outer_view AS TABLE inner_view"),
    Case("refresh", "SELECT price FROM prices WHERE id = 5", keep("UPDATE books SET price = 1 WHERE id = 5"),
         drop("REFRESH MATERIALIZED VIEW prices"), keep("UPDATE books SET price = 1 WHERE id = 6"),
         keep("REFRESH MATERIALIZED VIEW CONCURRENTLY prices"), keep("UPDATE books SET price = 2 WHERE id = 5"),
         drop("REFRESH MATERIALIZED VIEW CONCURRENTLY prices"), drop("REFRESH MATERIALIZED VIEW prices WITH NO DATA"),
         setup=LIBRARY + "CREATE MATERIALIZED VIEW prices AS SELECT id, price FROM books;"
         " CREATE UNIQUE INDEX ON prices (id); SELECT cachematic.log_full_rows('prices')"),
    *(Case(f"a {volatility} {language} function inside another", "SELECT outer_f()",
           drop(function("inner_f", 2, language, volatility)),
           drop(function("outer_f", "-inner_f()", language, volatility)),
           setup=function("inner_f", 1, language, volatility) + function("outer_f", "inner_f()", language, volatility))
      for language in ("sql", "plpgsql") for volatility in ("STABLE", "IMMUTABLE")),
    Case("a function in an argument of execute", "EXECUTE echo(outer_f())", drop(function("inner_f", 2)),
         drop(function("outer_f", 3)), setup=function("inner_f", 1) + function("outer_f", "inner_f()"),
         reader="PREPARE echo (int) AS SELECT $1"),
    Case("a function's settings", "SELECT zone()", drop("ALTER FUNCTION zone SET timezone = 'Asia/Tokyo'"),
         drop("ALTER FUNCTION zone RENAME TO place"),
         setup="CREATE FUNCTION zone() RETURNS text STABLE RETURN current_setting('timezone')"),
    Case("an aggregate's step", "SELECT fold(price) FROM books",
         drop("CREATE OR REPLACE FUNCTION step(int, int) RETURNS int IMMUTABLE RETURN $1 - $2"),
         setup=LIBRARY + "CREATE FUNCTION step(int, int) RETURNS int IMMUTABLE RETURN $1 + $2;"
         " CREATE AGGREGATE fold(int) (sfunc = step, stype = int, initcond = 0)"),
    Case("types inside types", "SELECT parcels FROM post", keep("ALTER TABLE stamp ADD note text"),
         drop("ALTER TYPE size RENAME VALUE 's' TO 'small'"), drop("ALTER TYPE parcel ADD ATTRIBUTE note text"),
         setup=TYPES),
    Case("a table's row type", "SELECT to_json(stamp) FROM post", drop("ALTER TABLE stamp RENAME value TO worth"),
         setup=TYPES),
    Case("an enum's values", "SELECT enum_range(NULL::size)", drop("ALTER TYPE size ADD VALUE 'l'"), setup=TYPES),
    Case("a domain", "SELECT (-1)::count", drop("ALTER DOMAIN count ADD CHECK (VALUE >= 0)"), setup=TYPES),
    Case("an object's name as a value", "SELECT tableoid::regclass::text FROM sales WHERE year = 2",
         drop("ALTER TABLE sales_2 RENAME TO second"), setup=TREE),
]

RIGHTS = [
    Case("revoke", BOOK, keep("GRANT SELECT ON books TO clerk"), falls("REVOKE SELECT ON books FROM clerk"),
         drop("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM staff"), setup=CLERK, reader=AS_CLERK),
    Case("a schema's usage", "SELECT * FROM public.books", drop("REVOKE USAGE ON SCHEMA public FROM PUBLIC"),
         setup=CLERK, reader=AS_CLERK),
    Case("a function's rights", "SELECT one()", drop("REVOKE EXECUTE ON FUNCTION one FROM PUBLIC"),
         setup=CLERK + function("one", 1), reader=AS_CLERK),
    Case("membership", BOOK, keep("CREATE ROLE other; GRANT staff TO other"), keep("ALTER ROLE clerk PASSWORD 'new'"),
         drop("ALTER ROLE clerk NOINHERIT"), unchecked("ALTER ROLE clerk INHERIT"),
         drop("ALTER GROUP staff DROP USER clerk"), setup=CLERK, reader=AS_CLERK),
    *(Case(f"the name in {query}", query, keep("CREATE ROLE other"), drop("ALTER ROLE clerk RENAME TO scribe"),
           setup=CLERK, reader=reader)
      for query, reader in [("SELECT current_user", AS_CLERK), ("VALUES (user)", AS_CLERK),
                            ("SELECT session_user", "SET SESSION AUTHORIZATION clerk; SET ROLE staff")]),
    Case("policies", "SELECT count(*) FROM books", drop("ALTER POLICY cheap ON books USING (price < 50)"),
         falls("CREATE ROLE boss; CREATE POLICY everything ON books TO boss USING (true)"), drop("GRANT boss TO staff"),
         drop("DROP POLICY everything ON books"), drop("ALTER ROLE clerk BYPASSRLS"),
         drop("ALTER ROLE clerk NOBYPASSRLS"), drop("ALTER TABLE books OWNER TO staff"),
         drop("ALTER TABLE books FORCE ROW LEVEL SECURITY"), drop("ALTER TABLE books DISABLE ROW LEVEL SECURITY"),
         setup=GUARDED, reader=AS_CLERK),
    Case("a view's owner", "SELECT count(*) FROM shelf", drop("ALTER ROLE clerk BYPASSRLS"),
         drop("REVOKE staff FROM clerk"),
         setup=GUARDED + "CREATE VIEW shelf AS TABLE books; ALTER VIEW shelf OWNER TO clerk"),
    Case("a definer", "SELECT total()", drop("ALTER ROLE clerk BYPASSRLS"),
         setup=GUARDED + "CREATE FUNCTION total() RETURNS bigint STABLE SECURITY DEFINER"
         " RETURN (SELECT count(*) FROM books); ALTER FUNCTION total OWNER TO clerk"),
]

SHADOWS = [
    Case("a table in front", BOOK, keep("CREATE TABLE front.other ()"), drop("CREATE TABLE front.books (id int)"),
         setup=PATH, reader=FRONT_FIRST),
    Case("a schema that did not exist", BOOK, drop("CREATE SCHEMA missing CREATE VIEW books AS SELECT 5 AS id"),
         setup=PATH, reader=FRONT_FIRST),
    Case("a renamed schema", BOOK, keep("CREATE SCHEMA attic CREATE TABLE books (id int)"),
         drop("ALTER SCHEMA attic RENAME TO missing"), setup=PATH, reader=FRONT_FIRST),
    Case("a schema that becomes usable", BOOK, drop("GRANT USAGE ON SCHEMA front TO clerk"),
         setup=CLERK + "CREATE SCHEMA front CREATE TABLE books (id int)", reader=f"{FRONT_FIRST}; {AS_CLERK}"),
    Case("the current schema", "SELECT current_schema", drop("CREATE SCHEMA missing"), setup=PATH, reader=FRONT_FIRST),
    Case("a better overload", "SELECT twice(1)", drop("CREATE FUNCTION twice(int) RETURNS int RETURN 0"), setup=PATH),
    Case("an overload of a built-in", "SELECT upper('a'::varchar)",
         drop("CREATE FUNCTION upper(varchar) RETURNS text RETURN 'mine'"), setup=PATH),
]

STAMP = "CREATE TABLE stamp (value int);"
INNER = "CREATE FUNCTION twice(bigint) RETURNS bigint IMMUTABLE RETURN 2 * $1;"
CHECKED = """
    CREATE FUNCTION ceiling() RETURNS int STABLE RETURN 9;
    CREATE FUNCTION fits(int) RETURNS bool LANGUAGE sql STABLE AS 'SELECT $1 < ceiling()';
    CREATE DOMAIN digit AS int CHECK (fits(VALUE));
"""
# A session keeps the checks of a domain and the declarations of a function as it first saw them, so not all are `drop`.
LOWER_CEILING = falls("CREATE OR REPLACE FUNCTION ceiling() RETURNS int STABLE RETURN 1")


def declaring(variable, value):
    return f"CREATE FUNCTION f() RETURNS text LANGUAGE plpgsql STABLE AS 'DECLARE {variable}; BEGIN {value}; END';"


BODIES = [
    Case("an overload of a folded function", "SELECT f()", drop("CREATE FUNCTION twice(int) RETURNS int RETURN 0"),
         setup=INNER + function("f", "twice(1)::int")),
    Case("the schema of a folded function", "SELECT f()", drop("ALTER SCHEMA lib RENAME TO old"),
         setup="CREATE SCHEMA lib;" + function("lib.one", 1, volatility="IMMUTABLE") + function("f", "lib.one()")),
    Case("the schema of a folded type", "SELECT f()", drop("ALTER SCHEMA lib RENAME TO old"),
         setup="CREATE SCHEMA lib; CREATE DOMAIN lib.count AS int;" + function("f", "1::lib.count::int")),
    Case("a type in front of a folded one", "SELECT f()", drop("CREATE DOMAIN front.amount AS numeric(2, 0)"),
         setup=PATH + "CREATE DOMAIN amount AS numeric;" + function("f", "(10 * 1.4::amount)::int"),
         reader=FRONT_FIRST),
    Case("a folded row of a table", "SELECT f()", keep("CREATE TABLE other (id int PRIMARY KEY)"),
         drop("ALTER TABLE stamp RENAME value TO worth"), unchecked("ALTER TABLE stamp RENAME worth TO value"),
         drop("ALTER TABLE stamp ADD note text"), unchecked("ALTER TABLE stamp DROP note"),
         drop("ALTER TABLE stamp RENAME TO mark"), unchecked("ALTER TABLE mark RENAME TO stamp"),
         drop("DROP TABLE stamp"), setup=STAMP + function("f", "(ROW(1)::stamp).value")),
    Case("a variable of a column's type", "SELECT f()", falls("ALTER TABLE stamp ALTER value TYPE numeric"),
         setup=STAMP + declaring("v stamp.value%TYPE := 1.4", "RETURN v")),
    Case("a variable of a domain", "SELECT f()", LOWER_CEILING, setup=CHECKED + declaring("v digit := 5", "RETURN 1")),
    Case("a column of a domain", "TABLE digits", keep("CREATE TABLE other (); DROP TABLE other"),
         setup=CHECKED + "CREATE TABLE digits (n digit)"),
    Case("a domain's check", "SELECT 5::digit", LOWER_CEILING, setup=CHECKED),
    Case("a domain in a column list", """SELECT count(*) FROM json_to_record('{"n": -1}') AS (n count)""",
         drop("ALTER DOMAIN count ADD CHECK (VALUE >= 0)"), setup=TYPES),
    Case("a domain in xmltable", "SELECT count(*) FROM xmltable('/n' PASSING '<n>-1</n>' COLUMNS n count PATH '.')",
         drop("ALTER DOMAIN count ADD CHECK (VALUE >= 0)"), setup=TYPES),
    Case("a procedure's result", "CALL p(NULL)", drop("ALTER TABLE stamp ADD note text"),
         setup=STAMP + "CREATE PROCEDURE p(OUT s stamp) LANGUAGE plpgsql AS 'BEGIN s.value := 1; END'"),
    Case("a block's declarations", "DO 'DECLARE n count := -1; BEGIN END'",
         drop("ALTER DOMAIN count ADD CHECK (VALUE >= 0)"), setup=TYPES),
    Case("a block's language", "DO 'BEGIN END'", drop("REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC"),
         unchecked("GRANT USAGE ON LANGUAGE plpgsql TO PUBLIC"), setup=CLERK, reader=AS_CLERK),
    Case("a locked table", "BEGIN; LOCK loans IN ACCESS SHARE MODE; COMMIT", drop("DROP TABLE loans")),
    Case("a role that the scope takes", f"{AS_CLERK}; {BOOK}; RESET ROLE", drop("REVOKE clerk FROM gate"),
         setup=CLERK + "CREATE ROLE gate NOINHERIT; CREATE ROLE app IN ROLE gate; GRANT clerk TO gate",
         reader="SET SESSION AUTHORIZATION app"),
    Case("all tables, behind a view", "TABLE shelf", drop("REVOKE ALL ON ALL TABLES IN SCHEMA back FROM clerk"),
         setup=CLERK + "CREATE SCHEMA back CREATE TABLE t (n int); GRANT SELECT ON back.t TO clerk;"
         " CREATE VIEW shelf AS TABLE back.t; ALTER VIEW shelf OWNER TO clerk"),
    Case("a column's rights", "SELECT name FROM authors", drop("REVOKE SELECT (name) ON authors FROM clerk"),
         setup=CLERK + "GRANT SELECT (name) ON authors TO clerk", reader=AS_CLERK),
    Case("an invoker's view", "SELECT count(*) FROM shelf", drop("ALTER VIEW shelf SET (security_invoker)"),
         setup=GUARDED + "CREATE VIEW shelf AS TABLE books; GRANT SELECT ON shelf TO clerk", reader=AS_CLERK),
]

LIB = CLERK + """
    CREATE SCHEMA lib; GRANT USAGE ON SCHEMA lib TO clerk;
    CREATE OPERATOR lib.=== (function = int4eq, leftarg = int, rightarg = int);
"""
RENAME_LIB = drop("ALTER SCHEMA lib RENAME TO old")
ORDERED = """
    CREATE TYPE pair AS (a int, b int); CREATE TABLE pairs AS SELECT (n, -n)::pair AS p FROM generate_series(1, 3) n;
    CREATE FUNCTION compare(pair, pair) RETURNS int IMMUTABLE RETURN btint4cmp($1.a, $2.a);
    CREATE FUNCTION less(pair, pair) RETURNS bool IMMUTABLE RETURN compare($1, $2) < 0;
    CREATE FUNCTION same(pair, pair) RETURNS bool IMMUTABLE RETURN compare($1, $2) = 0;
    CREATE OPERATOR < (function = less, leftarg = pair, rightarg = pair);
    CREATE OPERATOR = (function = same, leftarg = pair, rightarg = pair);
    CREATE OPERATOR CLASS by_a DEFAULT FOR TYPE pair USING btree AS
      OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 compare(pair, pair);
"""
# No entry has a token for these objects, so each of the changes flushes.
UNTRACKED = [
    Case("an operator's schema", "SELECT 1 OPERATOR(lib.===) 1", RENAME_LIB, setup=LIB),
    Case("the use of an operator's schema", "SELECT 1 === 1", drop("REVOKE USAGE ON SCHEMA lib FROM clerk"),
         setup=LIB, reader=f"SET search_path = lib; {AS_CLERK}"),
    Case("a collation's schema", "SELECT title COLLATE lib.plain FROM books", RENAME_LIB,
         setup=LIBRARY + 'CREATE SCHEMA lib; CREATE COLLATION lib.plain FROM "C"'),
    Case("a text search configuration's schema", "SELECT to_tsvector('lib.plain', 'cats')", RENAME_LIB,
         setup="CREATE SCHEMA lib; CREATE TEXT SEARCH CONFIGURATION lib.plain (copy = simple)"),
    Case("a cast that to_json finds", "SELECT to_json('s'::size)",
         drop("CREATE OR REPLACE FUNCTION shown(size) RETURNS json IMMUTABLE RETURN json '2'"),
         setup=TYPES + "CREATE FUNCTION shown(size) RETURNS json IMMUTABLE RETURN json '1';"
         " CREATE CAST (size AS json) WITH FUNCTION shown"),
    Case("the function that sorts", "SELECT p FROM pairs ORDER BY p",
         drop("CREATE OR REPLACE FUNCTION compare(pair, pair) RETURNS int IMMUTABLE RETURN btint4cmp($1.b, $2.b)"),
         setup=ORDERED),
    Case("the right to a setting", "SELECT f()", drop("REVOKE SET ON PARAMETER log_statement FROM clerk"),
         setup=CLERK + function("f", 1) + "ALTER FUNCTION f SET log_statement = 'none';"
         " GRANT SET ON PARAMETER log_statement TO clerk", reader=AS_CLERK),
    Case("the right to a built-in operator", "SELECT 2 # 1", drop("REVOKE EXECUTE ON FUNCTION int4xor FROM PUBLIC"),
         unchecked("GRANT EXECUTE ON FUNCTION int4xor TO PUBLIC"), setup=CLERK, reader=AS_CLERK),
]


@each(TABLES + FAMILIES + DEFINITIONS + RIGHTS + SHADOWS + BODIES)
def test_statement(site, case):
    case.check(site, full_rows=False, bystander=True)


@each(UNTRACKED)
def test_an_object_that_no_plan_shows(site, case):
    case.check(site, full_rows=False)


def test_a_role_changed_from_another_database(site):
    site.reset()
    site.write(CLERK)
    site.reader.execute(AS_CLERK)
    site.fill(BOOK)
    site.stack.postgres.sql("REVOKE staff FROM clerk", dbname="postgres")
    site.sync()
    assert not site.holds(KEY)


@pytest.mark.parametrize("statement", [
    "CREATE OPERATOR === (function = int4eq, leftarg = int, rightarg = int)",
    "CREATE TEXT SEARCH CONFIGURATION plain (copy = simple)",
    "UPDATE pg_class SET relname = relname WHERE relname = 'loans'",
    "COPY pg_description FROM PROGRAM 'echo 1,1,0,note' CSV",
])
def test_a_statement_of_unknown_reach_flushes(site, statement):
    Case("", BOOK, falls(statement)).check(site, full_rows=False)
