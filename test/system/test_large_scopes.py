"""Scopes that nest as deep as they may, or read more than can be recorded."""

import pytest

from support import READ, TABLE, WRITE, private_memory


def test_the_outermost_of_128_scopes_falls_with_the_innermost(stack, cache):
    stack.sql(TABLE)
    cache.sync()

    def build(depth):
        if depth == 128:
            return cache.connection.execute(READ).fetchall()
        value, stored = cache.compute(f"level:{depth + 1}", lambda: build(depth + 1))
        assert stored, cache.refusal
        return value

    build(0)
    assert cache.holds("level:1")
    stack.sql(WRITE)
    cache.sync()
    assert not any(cache.holds(f"level:{depth}") for depth in range(1, 129))


@pytest.mark.parametrize("query", [
    "DO $$ BEGIN FOR i IN 1..200000 LOOP PERFORM v FROM big WHERE id = i; END LOOP; END $$",
    "DO $$ BEGIN FOR i IN 1..4000 LOOP EXECUTE format('SELECT v AS c%s FROM big WHERE id = %s', i, i * 50)"
    " || repeat(' AND v + 1 > 0', i % 40); END LOOP; END $$",
    "SELECT count(v) FROM big WHERE id = ANY (ARRAY(SELECT generate_series(1, 200000)))",
    "SELECT count((SELECT v FROM big WHERE id = i)) FROM generate_series(1, 200000) i",
    "SELECT count(v) FROM big WHERE id::text <> repeat('x', 3000000)",
], ids=["reads", "shapes", "list", "rescans", "long value"])
def test_a_huge_scope_is_widened_in_bounded_memory(stack, cache, query):
    stack.sql("CREATE TABLE big (id int PRIMARY KEY, v int); INSERT INTO big SELECT generate_series(0, 200000, 50), 0")
    cache.sync()
    cache.connection.execute(query)
    pid = cache.connection.info.backend_pid
    backend, invalidator = private_memory(pid), stack.status()["memory_bytes"]

    def build():
        cache.connection.execute(query)
        assert private_memory(pid) - backend < 16 << 20

    assert cache.compute("huge", build)[1], cache.refusal
    cache.sync()
    assert stack.status()["memory_bytes"] - invalidator < 8 << 20
    stack.sql("UPDATE big SET v = NULL WHERE id = 200000")
    cache.sync()
    assert not cache.holds("huge")
