"""Any role can emit a logical message with Cachematic's prefix. One that Cachematic did not write has no effect."""

import random

import pytest

from support import READ, WRITE, primed

EMIT = "SELECT pg_logical_emit_message(%s, 'cachematic', %s::bytea)"


@pytest.fixture
def forger(stack):
    """A session of a role with no grant at all."""
    stack.sql("DROP ROLE IF EXISTS forger; CREATE ROLE forger LOGIN")
    return stack.connect(user="forger")


def true_notices(stack):
    """The payloads that flush(), invalidate() and DDL write, read through a slot as a replication client could."""
    observer = stack.connect()
    observer.execute("SELECT pg_create_logical_replication_slot('observer', 'test_decoding', temporary => true)")
    for statement in "SELECT cachematic.flush()", "SELECT cachematic.invalidate('k')", "ALTER TABLE t ADD extra int":
        stack.sql(statement)
    changes = observer.execute("SELECT data FROM pg_logical_slot_get_binary_changes('observer', NULL, NULL)").fetchall()
    observer.execute("SELECT pg_drop_replication_slot('observer')")
    notices = [data.partition(b" content:")[2] for data, in changes if b"prefix: cachematic" in data]
    assert len(notices) >= 3
    return notices


def forgeries(notices):
    generator = random.Random(1)
    yield from [b"", b"\xff" * 1_000_000, b"\0" * 64, b"flush", b'{"flush": true}']
    for notice in notices:
        yield notice
        yield from (notice[:length] for length in range(min(len(notice), 100)))
        for _ in range(100):
            altered = bytearray(notice)
            altered[generator.randrange(len(altered))] = generator.randrange(256)
            yield bytes(altered)


def test_forged_notices_neither_crash_nor_flush_nor_keep_anything(stack, forger):
    cache = primed(stack)
    notices = true_notices(stack)
    cache.fill("k", READ)
    before = stack.status()

    for payload in forgeries(notices):
        for transactional in True, False:
            forger.execute(EMIT, [transactional, payload])
    stack.sql("UPDATE t SET v = 1 WHERE id = 2")
    cache.sync()
    assert cache.holds("k")
    after = stack.status()
    for column in "pid", "flushes", "drops":
        assert after[column] == before[column]

    for statement in WRITE, "ALTER TABLE t ALTER v TYPE bigint USING v + 1", "SELECT cachematic.invalidate('k')":
        cache.fill("k", READ)
        with stack.connect(autocommit=False) as writer:
            for payload in notices + [b""]:
                writer.execute(EMIT, [True, payload])
            writer.execute(statement)
            for payload in notices + [b""]:
                writer.execute(EMIT, [True, payload])
        cache.sync()
        assert not cache.holds("k"), statement
