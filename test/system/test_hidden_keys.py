"""A key with no colon is its own name, which the statistics show to pg_monitor alone."""

import pytest


@pytest.mark.parametrize("key", ["secret", "secret" + "s" * 300, "secrets" + "é" * 200], ids=["short", "long", "cut"])
def test_a_key_is_not_shown_as_a_name(stack, cache, key):
    cache.fill(key, "SELECT 1")
    cache.sync()
    shown = "SELECT count(*) FROM cachematic.scope_stats WHERE name LIKE 'secret%'"
    with stack.connect() as connection, connection.transaction(force_rollback=True):
        assert connection.execute(shown).fetchone()[0] > 0
        connection.execute("CREATE ROLE onlooker; GRANT USAGE ON SCHEMA cachematic TO onlooker; SET ROLE onlooker")
        assert connection.execute(shown).fetchone()[0] == 0
