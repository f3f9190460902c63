"""Rows that replication writes count like any other."""

from harness import Postgres, wait_for
from outcomes import Case, drop, each, unchecked
from support import READ, TABLE, WRITE

BOOK = "SELECT * FROM books WHERE id = 5"
SESSIONS = [
    Case("as a replica", BOOK, drop("SET session_replication_role = replica; UPDATE books SET stock = 1 WHERE id = 5"),
         drop("DELETE FROM books WHERE id = 5")),
    Case("with a replication origin", BOOK,
         unchecked("SELECT pg_replication_origin_create('upstream'), pg_replication_origin_session_setup('upstream')"),
         drop("DELETE FROM books WHERE id = 5"), unchecked("SELECT pg_replication_origin_session_reset()")),
]


@each(SESSIONS)
def test_rows_written_by_a_session(site, case):
    case.check(site, full_rows=False, bystander=True)


def test_rows_written_by_a_subscription(new_stack):
    stack = new_stack({"wal_retrieve_retry_interval": "100ms"})
    stack.sql("CREATE TABLE t (id int PRIMARY KEY, v int)")
    cache = stack.cache()
    with Postgres(library=False, build=True) as publisher:
        publisher.sql(TABLE + "; CREATE PUBLICATION changes FOR TABLE t")
        subscribe = f"CREATE SUBSCRIPTION changes CONNECTION '{publisher.dsn()}' PUBLICATION changes"
        for server, statement, answer in [(stack, subscribe, 0), (publisher, WRITE, 1),
                                          (publisher, "DELETE FROM t WHERE id = 1", None),
                                          (publisher, "INSERT INTO t VALUES (1, 7)", 7),
                                          (publisher, "TRUNCATE t", None)]:
            cache.fill("k", READ)
            server.sql(statement)
            wait_for(lambda: stack.value(READ) == answer, f"{statement} to be applied")
            cache.sync()
            assert not cache.holds("k"), statement
