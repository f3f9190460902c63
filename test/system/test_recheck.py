"""Rechecks: a doubt is settled by running the statement again, as its reader ran it."""

from harness import wait_for
from outcomes import LIBRARY, Case, drop, each, falls, keep, needless

CHEAPEST = "SELECT min(price) FROM books WHERE author = 1"
HARMLESS = "UPDATE books SET price = price + 1 WHERE id = 7"
CLERK = LIBRARY + """
    CREATE ROLE clerk; GRANT SELECT ON books TO clerk; ALTER TABLE books ENABLE ROW LEVEL SECURITY;
    CREATE POLICY stocked ON books USING (stock = 0);
"""
# Its readers can be held at a lock that only a checker waits for.
GATED = LIBRARY + """
    CREATE TABLE gate ();
    CREATE FUNCTION through_gate(n int) RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN PERFORM FROM gate; RETURN n; END'
"""
THROUGH_GATE = "SELECT through_gate(min(price)) FROM books WHERE author = 1"


# In each `drop` below, a recheck in any other context than the reader's would find the old answer.
CASES = [
    Case("an aggregate", CHEAPEST, keep(HARMLESS), keep("DELETE FROM books WHERE id = 6"),
         drop("DELETE FROM books WHERE id = 4")),
    Case("a kept entry takes on its new reads", "SELECT born / 10 FROM books b JOIN authors a ON a.id = b.author"
         " WHERE b.id = 5", keep("UPDATE books SET author = 2 WHERE id = 5"),
         drop("UPDATE authors SET born = 2000 WHERE id = 2")),
    Case("the order of rows", "SELECT title FROM books b JOIN authors a ON a.id = b.author WHERE born = 1901"
         " ORDER BY price", keep(HARMLESS), drop("UPDATE books SET price = 0 WHERE id = 7")),
    Case("the order of an array's elements", "SELECT unnest(steps) FROM plans /* as if with ORDER BY */",
         keep("INSERT INTO plans VALUES ('{}')"), drop("UPDATE plans SET steps = '{2,1}' WHERE steps = '{1,2}'"),
         setup="CREATE TABLE plans AS SELECT '{1,2}'::int[] AS steps"),
    Case("the order of a function's rows", "SELECT * FROM by_price() /* as if with ORDER BY */",
         keep(HARMLESS), drop("UPDATE books SET price = 0 WHERE id = 7"),
         setup=LIBRARY + "CREATE FUNCTION by_price() RETURNS SETOF text LANGUAGE plpgsql STABLE AS"
         " 'BEGIN RETURN QUERY SELECT title FROM books ORDER BY price; END'"),
    Case("the order of a union's arms", "SELECT count(*) FROM loans WHERE days < 5 UNION ALL"
         " SELECT count(*) FROM loans WHERE days > 33 /* as if with ORDER BY */",
         keep("UPDATE loans SET days = 0 WHERE id = 1"), drop("UPDATE loans SET days = 0 WHERE id = 39")),
    Case("how often a row comes", "SELECT stock FROM books b JOIN authors a ON a.id = b.author WHERE born = 1901",
         drop("DELETE FROM books WHERE id IN (4, 5)")),
    Case("one of two statements", f"{CHEAPEST}; SELECT max(days) FROM loans", keep(HARMLESS),
         keep("DELETE FROM loans WHERE id = 3"), drop("DELETE FROM loans WHERE id = 39")),
    Case("parameters", "EXECUTE cheapest(1)", keep(HARMLESS), drop("DELETE FROM books WHERE id = 4"),
         reader="PREPARE cheapest (int) AS SELECT min(price) FROM books WHERE author = $1"),
    Case("a function's reads", THROUGH_GATE, keep(HARMLESS), keep("INSERT INTO gate DEFAULT VALUES"), setup=GATED),
    Case("the role", CHEAPEST, keep(HARMLESS), drop("UPDATE books SET stock = 1 WHERE id = 4"), setup=CLERK,
         reader="SET ROLE clerk"),
    Case("the search path", CHEAPEST, keep("DELETE FROM branch.books WHERE id = 7"),
         drop("DELETE FROM branch.books WHERE id = 4"), setup=LIBRARY + "CREATE SCHEMA branch;"
         " CREATE TABLE branch.books AS TABLE books", reader="SET search_path = branch"),
    Case("the time zone", "SELECT max(at)::date FROM visits", keep("INSERT INTO visits VALUES ('2024-01-01 11:00+00')"),
         drop("INSERT INTO visits VALUES ('2024-01-01 20:00+00')"), reader="SET timezone = 'Asia/Tokyo'",
         setup="CREATE TABLE visits AS SELECT timestamptz '2024-01-01 10:00+00' AS at"),
    Case("a custom setting", "SELECT max(stock) FROM books WHERE author = coalesce(current_setting('app.author', true),"
         " '0')::int", keep("DELETE FROM books WHERE id = 7"), drop("UPDATE books SET stock = 1 WHERE id = 4"),
         reader="SET app.author = 1"),
    Case("a custom setting that is named like a built-in one", "SELECT max(stock) FROM books WHERE author ="
         " coalesce(current_setting('transaction_data.author', true), '0')::int",
         drop("UPDATE books SET stock = 1 WHERE id = 4"), reader="SET transaction_data.author = 1"),
    Case("the client's encoding", "SELECT max(stock) FROM books WHERE author = (pg_client_encoding() = 'LATIN1')::int",
         keep("DELETE FROM books WHERE id = 7"), drop("UPDATE books SET stock = 1 WHERE id = 4"),
         reader="SET client_encoding = LATIN1"),
    Case("every digit of a setting", "SELECT count(*) FROM books WHERE title % 'abc'",
         drop("UPDATE books SET title = 'abc x' WHERE id = 4"), setup=LIBRARY + "CREATE EXTENSION pg_trgm",
         reader="SELECT show_limit(); SET pg_trgm.similarity_threshold = 0.6666666"),
    Case("the collation that a function's caller gives", "CALL first_late(NULL)",
         drop("UPDATE books SET title = 'C' WHERE id = 4"), setup=LIBRARY + """
           CREATE FUNCTION past(text) RETURNS int LANGUAGE sql STABLE AS 'SELECT -id FROM books WHERE title > $1';
           CREATE PROCEDURE first_late(INOUT n int) LANGUAGE plpgsql AS
             $$BEGIN n := past('bz' COLLATE "und-x-icu"); END$$"""),
    *(Case(f"a function that leaves a cursor on {name}", "BEGIN; SELECT opened('c'); FETCH ALL c; COMMIT",
           drop("UPDATE books SET author = 2 WHERE id = 5"),
           setup=LIBRARY + f"""CREATE FUNCTION opened(c refcursor) RETURNS refcursor LANGUAGE plpgsql STABLE AS
             'DECLARE who int := author FROM books WHERE id = 5; BEGIN OPEN c FOR {query}; RETURN c; END'""")
      for name, query in [("a table", "SELECT name FROM authors WHERE id = who"), ("a value", "SELECT who")]),
    Case("a cursor that another role opened", "BEGIN; CALL opened('c'); FETCH ALL c; COMMIT",
         drop("UPDATE books SET stock = 1 WHERE id = 0"), reader="SET ROLE guest",
         setup=LIBRARY + """CREATE ROLE clerk; CREATE ROLE guest; GRANT SELECT ON books TO PUBLIC;
           ALTER TABLE books ENABLE ROW LEVEL SECURITY;
           CREATE POLICY early ON books TO clerk USING (id < 5); CREATE POLICY late ON books TO guest USING (id > 5);
           CREATE PROCEDURE opened(c refcursor) LANGUAGE plpgsql SECURITY DEFINER AS
             'BEGIN OPEN c NO SCROLL FOR SELECT max(stock) FROM books; END';
           ALTER PROCEDURE opened OWNER TO clerk"""),
    Case("a cursor that is fetched at once", "BEGIN; CALL opened('c'); FETCH ALL c; COMMIT",
         keep(HARMLESS), drop("DELETE FROM books WHERE id = 4"), setup=LIBRARY + "CREATE PROCEDURE opened(c refcursor)"
         f" LANGUAGE plpgsql AS 'BEGIN OPEN c NO SCROLL FOR {CHEAPEST}; END'"),
    Case("the session's user cannot be copied", "SELECT min(price), session_user FROM books", needless(HARMLESS)),
    Case("nor the clock", "SELECT min(price), now() > '2000-01-01' FROM books", needless(HARMLESS), ttl="1h"),
    Case("a result too large to compare", "SELECT repeat('x', 300000), min(price) FROM books", needless(HARMLESS)),
    Case("a recheck that fails", "SELECT 100 / min(price) FROM books WHERE author = 1",
         drop("UPDATE books SET price = 0 WHERE id = 7")),
    Case("ddl is never in doubt", CHEAPEST, falls("ALTER TABLE books ADD shelf int")),
]


@each(CASES)
def test_recheck(site, case):
    case.check(site, full_rows=False, recheck="always")


def start(site, mode, query, setup=LIBRARY):
    site.reset(mode)
    site.write(setup)
    site.fill(query)
    return site.counter("rechecks")


def test_one_recheck_serves_a_whole_transaction(site):
    before = start(site, "always", CHEAPEST)
    site.write("INSERT INTO books SELECT n, 1, '', n FROM generate_series(100, 200) n")
    assert site.holds()
    assert site.counter("rechecks") == before + 1


def test_a_match_on_a_plain_read_is_certain(site):
    before = start(site, "always", "SELECT price FROM books WHERE author = 1")
    site.write(HARMLESS)
    assert not site.holds()
    assert site.counter("rechecks") == before


def test_sync_waits_for_an_open_doubt(site):
    start(site, "always", THROUGH_GATE, GATED)
    with site.stack.connect() as keeper:
        keeper.execute("BEGIN; LOCK gate")
        site.writer.execute("DELETE FROM books WHERE id = 4")
        wait_for(lambda: site.writer.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone(), "the checker")
        assert not site.cache.try_sync(0.2)
        assert site.holds()
    site.sync()
    assert not site.holds()


def test_a_recheck_that_takes_too_long_drops_the_entry(site):
    start(site, "always", THROUGH_GATE, GATED)
    site.configure({"cachematic.recheck_timeout": "100ms"})
    try:
        with site.stack.connect() as keeper:
            keeper.execute("BEGIN; LOCK gate")
            site.write(HARMLESS)
            assert not site.holds()
    finally:
        site.configure({"cachematic.recheck_timeout": "60s"})


def test_a_checker_has_no_more_rights_than_the_reader(site):
    """The function tries to leave the reader's role only when a checker runs it."""
    site.reset("always")
    site.write(CLERK + """
        CREATE FUNCTION climb(n int) RETURNS int LANGUAGE plpgsql STABLE AS $$BEGIN
          IF EXISTS (SELECT FROM books WHERE price = 71) THEN PERFORM escape(); END IF; RETURN n; END$$;
        CREATE FUNCTION escape() RETURNS void LANGUAGE plpgsql AS $$BEGIN
          BEGIN RESET ROLE; EXCEPTION WHEN insufficient_privilege THEN NULL; END;
          RAISE LOG 'the checker runs as %', current_user; END$$""")
    site.reader.execute("SET ROLE clerk")
    site.fill("SELECT climb(min(price)) FROM books WHERE author = 1")
    site.write(HARMLESS)
    assert "the checker runs as clerk" in site.stack.postgres.log()
    assert not site.holds()


def test_off_never_rechecks(site):
    before = start(site, "off", CHEAPEST)
    site.write(HARMLESS)
    assert not site.holds()
    assert site.counter("rechecks") == before


def test_auto_keeps_an_entry_while_rechecks_are_on_trial(site):
    start(site, "auto", "SELECT min(price) - 1 FROM books WHERE author = 1")

    def kept():
        site.fill("SELECT min(price) - 1 FROM books WHERE author = 1")
        site.write(HARMLESS)
        return site.holds()

    # The share of a core that rechecks may use can be spent for a moment.
    wait_for(kept, "a recheck to clear the doubt")


def test_auto_gives_up_on_a_statement_whose_rechecks_save_nothing(site):
    total = "SELECT sum(price) FROM books WHERE author = 1"
    before = start(site, "auto", total)
    for _ in range(30):
        site.write(HARMLESS)
        assert not site.holds()
        site.fill(total)
    assert site.counter("rechecks") - before <= 8
