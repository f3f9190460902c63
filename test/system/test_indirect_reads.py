"""What a scope relies on although its statements do not show it, and scopes that the statement itself closes."""

import psycopg
import pytest

from outcomes import Case, drop, each

LINKS = """
    CREATE TABLE pages (); CREATE FUNCTION render() RETURNS int RETURN 1; CREATE DOMAIN relation AS regclass;
    CREATE TABLE links AS SELECT 'pages'::regclass AS target;
    CREATE TABLE wrapped AS SELECT 'pages'::relation AS target;
    CREATE TABLE hooks AS SELECT '{render()}'::regprocedure[] AS functions
"""
RENAME = drop("ALTER TABLE pages RENAME TO sheets")
NAMES = [
    Case("in a row", "SELECT links FROM links", RENAME, setup=LINKS),
    Case("in a domain", "TABLE wrapped", RENAME, setup=LINKS),
    Case("in an array", "TABLE hooks", drop("ALTER FUNCTION render RENAME TO draw"), setup=LINKS),
]


@each(NAMES)
def test_the_name_of_an_object(site, case):
    case.check(site, full_rows=True)


def test_a_transition_table_is_refused(site):
    site.reset()
    site.write("""
        CREATE TABLE t (v int);
        CREATE FUNCTION peek() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
          PERFORM cachematic.begin_scope('entry');
          PERFORM v FROM added;
          PERFORM cachematic.end_scope();
          RETURN NULL;
        END $$;
        CREATE TRIGGER peek AFTER INSERT ON t REFERENCING NEW TABLE AS added EXECUTE FUNCTION peek()""")
    site.reader.execute("INSERT INTO t VALUES (1)")
    assert "transition table" in str(site.reader.execute("SELECT cachematic.last_refusal()").fetchone()[0])


def test_a_query_that_ends_the_scope_of_explain_leaves_no_entry(site):
    site.reset()
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="must not open or close a scope"):
        site.reader.execute("SELECT cachematic.explain('SELECT cachematic.end_scope()')")
    site.sync()
    assert site.writer.execute("SELECT count(*) FROM cachematic.entries").fetchone()[0] == 0
