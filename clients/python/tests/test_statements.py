"""What the client tells from the text of a statement."""

from cachematic.database.statements import may_write, with_placeholders


def test_only_plain_reads_are_taken_for_reads():
    reads = ['SELECT "a"."update" FROM "a" WHERE x IN (%s) AND y = \'insert\'', "/* x */ (SELECT count(*) FROM t);",
             'SAVEPOINT "s1"', "WITH x AS (SELECT 1) TABLE x"]
    writes = ["UPDATE t SET a = 1", "SELECT bump(1)", 'SELECT "Bump" (1)', "SELECT 1; CALL x", "SET role x",
              "WITH d AS (DELETE FROM t) SELECT 1", "SELECT * FROM t FOR UPDATE", "SELECT 1 INTO t", object()]
    assert [sql for sql in reads + writes if may_write(sql)] == writes


def test_placeholders_are_found_outside_quotes_alone():
    assert with_placeholders("SELECT $2, '$1 %', $q$ $1 $q$, a$1, \"$1\", $1 -- $3") == (
        "SELECT %s, '$1 %%', $q$ $1 $q$, a$1, \"$1\", %s -- $3", [1, 0])
