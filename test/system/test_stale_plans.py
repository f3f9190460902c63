"""PostgreSQL can keep a plan that a change outdated while it was being made. No scope may use one."""

import concurrent.futures

from harness import wait_for

NOTES = """
    CREATE ROLE member LOGIN; CREATE ROLE club;
    CREATE TABLE gate (); CREATE TABLE notes (id int PRIMARY KEY); INSERT INTO notes VALUES (1), (2);
    ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY first ON notes USING (id = 1 AND NOT EXISTS (TABLE gate));
    CREATE POLICY every ON notes TO club USING (true);
    GRANT SELECT ON notes, gate TO member; GRANT USAGE ON SCHEMA cachematic TO member"""


def count_in_scope(reader):
    reader.execute("SELECT cachematic.begin_scope('k')")
    count, = reader.execute("EXECUTE visible").fetchone()
    assert reader.execute("SELECT cachematic.end_scope()").fetchone()[0]
    return count


def test_a_membership_that_is_granted_while_policies_are_applied(new_stack):
    stack = new_stack()
    stack.sql(NOTES)
    stack.sync()
    reader, granter = stack.connect(user="member"), stack.connect(autocommit=False)
    reader.execute("SELECT cachematic.begin_scope('k'), cachematic.abort_scope()")
    granter.execute("LOCK gate; GRANT club TO member")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        # It chooses the policies, and then waits for the table that one of them reads.
        preparing = pool.submit(reader.execute, "PREPARE visible AS SELECT count(*) FROM notes")
        try:
            wait_for(lambda: stack.value("SELECT count(*) FROM pg_locks WHERE NOT granted"), "the reader to wait")
        finally:
            granter.commit()
        preparing.result()
    stack.sync()
    assert count_in_scope(reader) == 2
