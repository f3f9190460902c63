"""The life of a declaration: transactions, rights, errors, expiry, and being rebuilt."""

import psycopg
import pytest
from psycopg import errors

from declaring import PATIENT, Declarer, declarer_on_shared_server
from harness import wait_for

SCHEMA = "CREATE TABLE t (id int PRIMARY KEY, v int, name text); INSERT INTO t VALUES (1, 1, 'a'), (2, 2, 'b')"
ROW = "SELECT v FROM t WHERE id = $1"
MEAN = "SELECT avg(v) FROM t"
WRITE = "UPDATE t SET v = v + 1"
MAINTAIN = "EXECUTE ON FUNCTION cachematic.maintain"


@pytest.fixture
def site():
    with declarer_on_shared_server() as site:
        site.sql(SCHEMA)
        yield site


@pytest.fixture
def roles(site):
    """Sessions of two roles that may read t and maintain."""
    site.sql(f"""
        CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN; GRANT SELECT ON t TO ann, bob;
        GRANT USAGE ON SCHEMA cachematic TO ann, bob; GRANT {MAINTAIN} TO ann, bob""")
    yield Declarer(site.database, user="ann"), Declarer(site.database, user="bob")
    site.sql("DROP OWNED BY ann, bob; DROP ROLE ann, bob")


def maintain_both(site):
    site.declare("row", ROW, "1")
    site.declare("mean", MEAN)
    site.check()


def assert_broken(site, key, error):
    site.cache.sync()
    assert site.value(key) is None
    assert error in site.row(key)["error"] and not site.row(key)["stored"]


def test_declarations_are_transactional(site):
    with site.cache.connection.transaction(force_rollback=True):
        site.declare("k", ROW, "1")
        site.database.sync()
        assert site.value("k") is None
    site.cache.sync()
    assert site.value("k") is None and not site.listed()
    with site.cache.connection.transaction():
        site.sql(WRITE + "; CREATE TABLE fresh AS SELECT 1 AS one")
        site.declare("k", ROW, "1")
        site.declare("fresh", "TABLE fresh")
    site.check()
    with site.cache.connection.transaction(force_rollback=True):
        site.sql("SELECT cachematic.unmaintain('k')")
    site.sql(WRITE)
    site.check()


def test_declaring_again_replaces_and_unmaintain_ends(site):
    site.maintain("k", ROW, "1")
    site.maintain("k", ROW, "1")
    row = site.row("k")
    assert (row["query"], row["args"], row["owner"], row["queries"]) == (ROW, ["1"], "postgres", 1)
    assert (row["stored"], row["value_bytes"], row["error"]) == (True, len('[{"v": 1}]'), None)
    site.maintain("k", ROW, "2")
    site.maintain("k", MEAN)
    assert [site.sql("SELECT cachematic.unmaintain('k')").fetchone()[0] for _ in range(2)] == [True, False]
    site.cache.sync()
    assert site.value("k") is None and not site.listed()
    site.cache.fill("k", MEAN)


def test_arguments_are_bound(site):
    awkward = "a' OR ''='$2\\; --"
    site.sql("INSERT INTO t VALUES (3, 3, %s)", [awkward])
    site.declare("k", "SELECT id, $2::text AS echo FROM t WHERE name = $1", awkward, awkward)
    site.declare("null", ROW, None)
    site.declare("list", "SELECT id FROM t WHERE id = ANY ($1) ORDER BY id LIMIT $2", "{2,3}", "1")
    site.cache.sync()
    assert [site.value(key) for key in ("k", "null", "list")] == [[{"id": 3, "echo": awkward}], [], [{"id": 2}]]


def test_the_declarers_settings_hold(site):
    site.sql("CREATE SCHEMA other; CREATE TABLE other.t AS SELECT 7 AS v")
    site.sql("SET search_path = other; SET app.tenant = 'x'")
    site.maintain("k", "SELECT v, current_setting('app.tenant') FROM t")
    site.sql(WRITE)
    site.check()
    assert site.value("k") == [{"v": 8, "current_setting": "x"}]


def test_keys_and_values_are_utf8_in_any_database(site):
    other = Declarer(site.database.new_database(options="TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'"))
    other.sql(SCHEMA)
    other.maintain("clé", 'SELECT name AS "prénom" FROM t WHERE id = 1')
    other.sql("UPDATE t SET name = 'Zoë'")
    other.cache.sync()
    assert other.value("clé") == [{"prénom": "Zoë"}]
    other.database.drop()


def test_each_refusal_names_its_cause(site):
    site.sql("""
        CREATE TEMP TABLE scratch (a int); CREATE UNLOGGED TABLE unlogged (a int); CREATE SEQUENCE numbers;
        CREATE FUNCTION sly() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING 1'""")
    for arguments, error, words in [
        (("k", "DELETE FROM t RETURNING id"), errors.ReadOnlySqlTransaction, "neither writes"),
        (("k", "WITH d AS (DELETE FROM t RETURNING id) TABLE d"), errors.ReadOnlySqlTransaction, "neither writes"),
        (("k", "SELECT * INTO copy FROM t"), errors.ReadOnlySqlTransaction, "neither writes"),
        (("k", "SELECT id FROM t FOR SHARE"), errors.ReadOnlySqlTransaction, "locks rows"),
        (("k", "SELECT sly()"), errors.ReadOnlySqlTransaction, "read-only"),
        (("k", "SELECT 1; SELECT 2"), errors.SyntaxError, "one statement, not 2"),
        (("k", ""), errors.SyntaxError, "one statement, not 0"),
        (("k", "SELECT now()"), errors.FeatureNotSupported, "cannot be maintained.*now"),
        (("k", "SELECT random()"), errors.FeatureNotSupported, "cannot be maintained.*random"),
        (("k", "TABLE scratch"), errors.FeatureNotSupported, "temporary"),
        (("k", "TABLE unlogged"), errors.FeatureNotSupported, "unlogged"),
        (("k", "TABLE numbers"), errors.FeatureNotSupported, "sequence"),
        (("k", "SELECT repeat('x', 600000)"), errors.ProgramLimitExceeded, "larger than 512 kB"),
        (("k", "SELECT $1::text", "x" * 70000), errors.ProgramLimitExceeded, "more than 64 kB"),
        (("k" * 2001, MEAN), errors.ProgramLimitExceeded, "at most 2000 bytes"),
        (("k", ROW), errors.UndefinedParameter, r"uses \$1, and was given 0"),
        (("k", ROW, "1 OR true"), errors.InvalidTextRepresentation, "1 OR true"),
        (("k", "TABLE absent"), errors.UndefinedTable, "absent"),
        ((None, MEAN), errors.NullValueNotAllowed, "key"),
        (("k", None), errors.NullValueNotAllowed, "query"),
    ]:
        with pytest.raises(error, match=words):
            site.declare(*arguments)
    assert not site.listed() and site.database.value("SELECT count(*) FROM t") == 2
    site.maintain("k" * 2000, MEAN)


def test_ddl_breaks_and_mends(site):
    maintain_both(site)
    for harm, error, cure in [
        ("ALTER TABLE t RENAME v TO w", '"v" does not exist', "ALTER TABLE t RENAME w TO v"),
        ("ALTER TABLE t SET UNLOGGED", "unlogged", "ALTER TABLE t SET LOGGED"),
        ("DROP TABLE t", '"t" does not exist', SCHEMA),
    ]:
        site.sql(harm)
        for key in site.queries:
            assert_broken(site, key, error)
        site.sql(cure)
        site.check()
        assert [row["error"] for row in site.listed().values()] == [None, None]
    site.sql(f"{WRITE}; ALTER TABLE t ALTER v TYPE numeric USING v / 4.0, DROP name; {WRITE}")
    site.check()


def test_a_table_that_a_folded_function_reads_is_watched(site):
    site.sql("""
        CREATE TABLE chosen AS SELECT 1 AS id;
        CREATE FUNCTION chosen() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (TABLE chosen); END'""")
    site.maintain("condition", "SELECT v FROM t WHERE id = chosen()")
    site.maintain("output", "SELECT chosen() FROM t WHERE id = 1")
    site.maintain("limit", "SELECT v FROM t ORDER BY id LIMIT chosen()")
    site.sql("UPDATE chosen SET id = 2")
    site.check()


def test_a_function_that_is_inlined_into_another_is_watched(site):
    site.sql("""
        CREATE FUNCTION inmost(i bigint) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT i + 1';
        CREATE FUNCTION outmost(i int) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT inmost(i)'""")
    site.maintain("condition", "SELECT v FROM t WHERE outmost(id) = 3")
    site.maintain("output", "SELECT outmost(v) FROM t WHERE id = 1")
    assert {row["method"] for row in site.listed().values()} == {"feature"}
    for ddl in ("CREATE OR REPLACE FUNCTION inmost(i bigint) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT i + 2'",
                "CREATE FUNCTION inmost(i int) RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT i::bigint'"):
        site.sql(ddl)
        site.check()


def test_data_breaks_and_mends(site):
    site.maintain("ratio", "SELECT 10 / v AS ratio FROM t WHERE id = 1")
    site.maintain("name", "SELECT name FROM t WHERE id = 1")
    site.sql("UPDATE t SET v = 0, name = repeat('x', 600000)")
    assert_broken(site, "ratio", "division by zero")
    assert_broken(site, "name", "larger than 512 kB")
    site.sql("UPDATE t SET v = 5, name = 'short'")
    site.recovers()


def test_a_revoked_right_breaks_and_a_grant_mends(site, roles):
    maintain_both(roles[0])
    site.queries = roles[0].queries
    for right, error in [("SELECT ON t", "permission denied"), (MAINTAIN, "may no longer"),
                         ("USAGE ON SCHEMA cachematic", "may no longer")]:
        site.sql(f"REVOKE {right} FROM ann")
        for key in ("row", "mean"):
            assert_broken(site, key, error)
        site.sql(f"GRANT {right} TO ann")
        site.recovers()
    site.sql("REVOKE SELECT ON t FROM ann; GRANT bob TO ann")
    site.recovers()
    site.sql("REVOKE bob FROM ann")
    assert_broken(site, "row", "permission denied")


def test_a_query_runs_as_its_declarer(site, roles):
    ann = roles[0]
    ann.maintain("k", "SELECT id FROM t ORDER BY id")
    ann.maintain("who", "SELECT current_user")
    site.sql("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (name = current_user)")
    site.sql("INSERT INTO t VALUES (3, 3, 'ann'), (4, 4, 'bob')")
    site.cache.sync()
    assert (site.value("k"), site.value("who")) == ([{"id": 3}], [{"current_user": "ann"}])


def test_grants_and_ownership(site, roles):
    ann, bob = roles
    ann.maintain("k", ROW, "1")
    for statement in ("SELECT cachematic.maintain('k', 'SELECT 1')", "SELECT cachematic.unmaintain('k')"):
        with pytest.raises(errors.InsufficientPrivilege, match="another role"):
            bob.sql(statement)
    bob.sql("SELECT cachematic.keep_maintained('{k}', '1 ms')")
    site.sql(f"REVOKE {MAINTAIN} FROM bob; CREATE TABLE secret (a int)")
    for session, statement in [
            (bob, "SELECT cachematic.maintain('own', 'SELECT 1')"), (bob, "TABLE cachematic.maintained"),
            (bob, "DELETE FROM cachematic.declarations"), (bob, "SELECT cachematic._undeclare('ann', 'k')"),
            (ann, "SELECT cachematic.maintain('own', 'TABLE secret')")]:
        with pytest.raises(errors.InsufficientPrivilege):
            session.sql(statement)
    ann.check()
    assert (site.row("k")["owner"], site.row("k")["expires_at"]) == ("ann", None)
    assert site.sql("SELECT cachematic.unmaintain('k')").fetchone() == (True,)


def test_a_declaration_expires_unless_it_is_kept(site):
    def keep(keys, idle):
        return site.sql("SELECT cachematic.keep_maintained(%s, %s)", [keys, idle]).fetchone()[0]

    for key in ("idle", "kept", "lasting"):
        site.maintain(key, ROW, "1")
    with site.cache.connection.transaction():
        assert keep(["idle", "kept", "unknown"], "100 ms") == ["unknown"]
        assert keep(["kept"], "1 hour") == []
    wait_for(lambda: site.value("idle") is None, "the value to go")
    assert set(site.listed()) == {"kept", "lasting"} and keep(["idle"], "1 hour") == ["idle"]
    assert site.row("kept")["queries"] == 1
    site.check("kept", "lasting")
    with pytest.raises(psycopg.Error, match="idle"):
        keep(["kept"], "-1 s")


def test_values_are_rebuilt_after_a_flush_or_the_loss_of_a_key(site):
    maintain_both(site)
    for statement in ("SELECT cachematic.flush()", "SELECT cachematic.invalidate(key) FROM cachematic.declarations"):
        site.sql(f"{WRITE}; {statement}")
        site.check()
    site.cache.redis.delete(site.cache.redis_key("row"), site.cache.redis_key("mean"))
    site.recovers()


def test_ordinary_entries_are_evicted_first(site):
    maintain_both(site)
    for n in range(10):
        site.cache.fill(f"plain:{n}", MEAN)
    site.database.postgres.reload({"cachematic.max_entries": 5})
    try:
        wait_for(lambda: site.database.status()["entries"] <= 5, "evictions")
        site.check()
        assert [row["queries"] for row in site.listed().values()] == [1, 1]
    finally:
        site.database.postgres.reload({"cachematic.max_entries": None})


def test_values_are_rebuilt_after_restarts(new_stack):
    stack = new_stack(PATIENT)
    stack.sql(SCHEMA)
    first = Declarer(stack)
    maintain_both(first)
    for fault in (stack.redis.restart, stack.postgres.restart,
                  lambda: stack.sql("SELECT pg_terminate_backend(pid, 60000) FROM cachematic.status")):
        fault()
        stack.sql(WRITE)
        site = Declarer(stack)
        site.queries = first.queries
        site.recovers()
        site.sql(WRITE)
        site.check()


def test_declarations_survive_dump_and_restore(site):
    maintain_both(site)
    site.sql("SELECT cachematic.keep_maintained('{row}', '1 hour')")
    postgres = site.database.postgres
    copy = site.database.new_database(extension=False, options="STRATEGY file_copy")
    postgres.run("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", dbname=copy.dbname,
                 input=postgres.run("pg_dump", dbname=site.database.dbname))
    restored = Declarer(copy)
    restored.queries = site.queries
    restored.recovers()
    restored.sql(WRITE)
    restored.check()
    assert restored.row("row")["method"] == "feature"
    assert restored.row("row")["expires_at"] == site.row("row")["expires_at"]
    copy.drop()
