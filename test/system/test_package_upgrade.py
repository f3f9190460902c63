"""ALTER EXTENSION cachematic UPDATE. Each script cachematic--X.sql in the tree is tested without more ado."""

import shutil

import psycopg
import pytest

from harness import ROOT, Installation, installation

# What pg_dump would write for the extension's objects if they were the user's.
RELEASE_MEMBERS = """
DO $$ DECLARE member record; BEGIN
  FOR member IN SELECT (pg_identify_object(classid, objid, 0)).* FROM pg_depend WHERE deptype = 'e'
                AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'cachematic') LOOP
    EXECUTE format('ALTER EXTENSION cachematic DROP %s %s', replace(member.type, 'composite ', ''), member.identity);
  END LOOP;
END $$"""


def definitions(stack, *statements):
    database = stack.new_database(extension=False)
    for statement in statements:
        database.sql(statement)
    database.sync()
    saved_tables = database.sql("SELECT extconfig::regclass[]::text, extcondition FROM pg_extension ORDER BY extname")
    database.sql(RELEASE_MEMBERS)
    dump = stack.postgres.run("pg_dump", "--schema-only", dbname=database.dbname)
    database.drop()
    assert "CREATE FUNCTION cachematic.begin_scope" in dump
    return saved_tables, [line for line in dump.splitlines() if not line.startswith("\\")]


def versions_that_update_wrongly(stack):
    fresh = definitions(stack, "CREATE EXTENSION cachematic")
    earlier = stack.sql("""
        SELECT version FROM pg_available_extension_versions JOIN pg_available_extensions USING (name)
        WHERE name = 'cachematic' AND version <> default_version ORDER BY 1""")
    return [version for version, in earlier if fresh != definitions(
        stack, f"CREATE EXTENSION cachematic VERSION '{version}'", "ALTER EXTENSION cachematic UPDATE")]


@pytest.fixture(scope="module")
def with_made_up_versions():
    """Beside the real versions: 0.9, whose update is right, and 0.8, whose update forgets a view."""
    tree = Installation.bare()
    shutil.copytree(installation().root, tree.root, dirs_exist_ok=True)
    folder = tree.sharedir / "extension"
    first = (ROOT / "cachematic--1.0.sql").read_text()
    for version, update in (("0.8", ""), ("0.9", "DROP VIEW obsolete;")):
        (folder / f"cachematic--{version}.sql").write_text(first + "\nCREATE VIEW obsolete AS SELECT 1;")
        (folder / f"cachematic--{version}--1.0.sql").write_text(update)
    return tree


def test_each_update_ends_where_a_fresh_install_does(new_stack, with_made_up_versions):
    assert versions_that_update_wrongly(new_stack(installation=with_made_up_versions, extension=False)) == ["0.8"]


def test_definitions_that_do_not_fit_the_library(new_stack, with_made_up_versions):
    stack = new_stack(installation=with_made_up_versions, extension=False)
    stack.sql("CREATE EXTENSION cachematic VERSION '0.9'; CREATE TABLE t AS SELECT 1 AS v")
    cache = stack.cache()
    with pytest.raises(psycopg.Error, match=r"0\.9") as caught:
        cache.connection.execute("SELECT cachematic.begin_scope('k')")
    assert "ALTER EXTENSION cachematic UPDATE" in caught.value.diag.message_hint
    stack.sql("ALTER EXTENSION cachematic UPDATE")
    stack.sync()
    cache.fill("k", "TABLE t")
    stack.sql("UPDATE t SET v = 2")
    cache.sync()
    assert not cache.holds("k")
