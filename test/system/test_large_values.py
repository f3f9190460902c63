"""Values of megabytes, in a changed row or computed from a read's arguments, must not hurt the server."""

import re
from pathlib import Path

import pytest

from declaring import PATIENT, Declarer
from support import private_memory


def peak_memory(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


@pytest.mark.parametrize("condition", ["strpos(body, 'word {n}') > length(body) - 9", "strpos(body, 'word {n}') = 1"],
                         ids=["many reads", "many indexes"])
def test_a_compressed_value_is_not_held_once_for_each_test(new_stack, condition):
    stack = new_stack()
    cache = stack.cache()
    stack.sql("CREATE TABLE notes (id int PRIMARY KEY, body text)")
    for n in range(100):
        cache.fill(f"k{n}", "SELECT id FROM notes WHERE " + condition.format(n=n))
    pid = stack.status()["pid"]
    before = peak_memory(pid)
    stack.sql("INSERT INTO notes VALUES (1, repeat('x', 2000000))")
    cache.sync()
    assert cache.holds("k0")
    assert peak_memory(pid) - before < 50 << 20


@pytest.mark.parametrize("query", [
    "SELECT id FROM notes WHERE strpos(body, 'word {n}') > length(body) - 9",
    "SELECT notes.id FROM pins JOIN notes ON notes.id = note WHERE pins.id = 1 AND strpos(body, 'word {n}') = 1"],
    ids=["many entries", "many queries that link to it"])
def test_nor_once_for_each_maintained_entry(new_stack, query):
    site = Declarer(new_stack(PATIENT))
    site.sql("CREATE TABLE notes (id int PRIMARY KEY, body text); INSERT INTO notes VALUES (1, '');"
             "CREATE TABLE pins (id int PRIMARY KEY, note int); INSERT INTO pins VALUES (1, 1)")
    for n in range(100):
        site.declare(f"k{n}", query.format(n=n))
    site.check()
    pid = site.database.status()["pid"]
    before = peak_memory(pid)
    site.sql("UPDATE notes SET body = repeat('x', 2000000)")
    site.check()
    assert peak_memory(pid) - before < 50 << 20


def test_the_substrings_of_a_long_text_are_not_held_all_at_once(new_stack):
    stack = new_stack(PATIENT)
    cache = stack.cache()
    stack.sql("CREATE TABLE notes (id int PRIMARY KEY, body text)")
    for word in ["a", "qq", "qqq", "qqqqq", "qqqqqqqq", "absent"]:
        cache.fill(word, f"SELECT id FROM notes WHERE body LIKE '%{word}%'")
    pid = stack.status()["pid"]
    before = peak_memory(pid)
    stack.sql("INSERT INTO notes VALUES (1, repeat('ax', 3000000))")
    cache.sync()
    assert cache.holds("absent") and not cache.holds("a")
    assert peak_memory(pid) - before < 25 << 20


def test_a_substring_is_found_where_two_pieces_of_a_text_meet(stack, cache):
    stack.sql("CREATE TABLE notes (id int PRIMARY KEY, body text)")
    for start in range(16375, 16386):
        cache.fill("k", "SELECT id FROM notes WHERE body LIKE '%haystack%'")
        stack.sql(f"INSERT INTO notes VALUES ({start}, repeat('x', {start}) || 'haystack')")
        cache.sync()
        assert not cache.holds("k")


def test_a_pattern_that_is_larger_than_any_argument(new_stack):
    stack = new_stack(PATIENT)
    cache = stack.cache()
    stack.sql("CREATE TABLE words (id int PRIMARY KEY, word text); INSERT INTO words VALUES (1, 'z')")
    pid = stack.status()["pid"]
    before = peak_memory(pid)
    cache.fill("k", "SELECT id FROM words WHERE word LIKE repeat((SELECT 'm_'), 3000000)")
    cache.sync()
    assert peak_memory(pid) - before < 40 << 20
    stack.sql("INSERT INTO words VALUES (2, repeat('mn', 3000000))")
    cache.sync()
    assert not cache.holds("k")


def test_a_large_sort_key_is_not_held_once_for_each_comparison(new_stack):
    site = Declarer(new_stack(PATIENT))
    site.sql("CREATE TABLE notes (id int PRIMARY KEY, body text); INSERT INTO notes VALUES (0, repeat('a', 300000))")
    site.maintain("k", "SELECT id FROM notes ORDER BY body || '.', id")
    pid = site.database.status()["pid"]
    before = peak_memory(pid)
    site.sql("INSERT INTO notes SELECT generate_series(1, 900), 'b'")
    site.check()
    assert site.row("k")["queries"] == 1 and peak_memory(pid) - before < 50 << 20


def test_a_range_whose_end_is_larger_than_any_argument(new_stack):
    stack = new_stack()
    cache = stack.cache()
    stack.sql("CREATE TABLE words (id int PRIMARY KEY, word text); INSERT INTO words VALUES (1, 'z')")
    # The end depends on a subquery, so it is left for the invalidator to compute.
    cache.fill("k", "SELECT id FROM words WHERE word >= repeat((SELECT 'm'), 9000000)")
    stack.sql("INSERT INTO words VALUES (2, 'a')")
    cache.sync()
    assert cache.holds("k")
    stack.sql("INSERT INTO words VALUES (3, 'y')")
    cache.sync()
    assert not cache.holds("k")


def backend_growth(cache, query):
    """How much more memory the query takes in a scope than outside one."""
    cache.connection.execute(query)
    pid = cache.connection.info.backend_pid
    before = peak_memory(pid)
    cache.fill("k", query)
    return peak_memory(pid) - before


def test_a_sort_key_that_doubles_in_each_subquery(stack, cache):
    stack.sql("CREATE TABLE numbers (id int PRIMARY KEY, x float8); INSERT INTO numbers VALUES (1, 1), (2, 2)")
    source = "numbers"
    for _ in range(17):
        source = f"(SELECT x + x AS x FROM {source} OFFSET 0) s"
    assert backend_growth(cache, f"SELECT x FROM {source} ORDER BY x LIMIT 1") < 20 << 20
    stack.sql("INSERT INTO numbers VALUES (3, 0)")
    cache.sync()
    assert not cache.holds("k")


def test_the_values_of_a_scan_are_not_held_once_for_each_run(stack, cache):
    stack.sql("CREATE TABLE words (id int PRIMARY KEY, word text)")
    tests = " AND ".join(f"word <> repeat('{letter}', 30000)" for letter in "abcdefghijklmnopqrstuvwxyz")
    query = f"SELECT (SELECT count(*) FROM words WHERE id = n AND {tests}) FROM generate_series(1, 128) n"
    assert backend_growth(cache, query) < 20 << 20


def test_a_stable_value_is_not_held_once_for_each_partition(stack, cache):
    stack.sql("CREATE TABLE words (id int, word text) PARTITION BY LIST (id)")
    for n in range(40):
        stack.sql(f"CREATE TABLE words_{n} PARTITION OF words FOR VALUES IN ({n})")
    cache.connection.execute("SET app.letter = 'x'")
    query = "SELECT id FROM words WHERE (word = repeat(current_setting('app.letter'), 2000000)) IS TRUE"
    assert backend_growth(cache, query) < 20 << 20


def test_a_list_in_a_sort_key_is_freed_with_its_entry(new_stack):
    stack = new_stack(PATIENT)
    cache = stack.cache()
    stack.sql("CREATE TABLE items (id int PRIMARY KEY, size int); INSERT INTO items VALUES (1, 0), (2, 0)")
    pid = stack.status()["pid"]
    memory = []
    # The first ones fill the room for idle templates.
    for n in range(150):
        pinned = ",".join(map(str, range(10 + n, 4000 + n)))
        cache.fill("k", f"SELECT size FROM items ORDER BY id = ANY ('{{{pinned}}}') DESC LIMIT 1")
        stack.sql("UPDATE items SET size = size + 1")
        cache.sync()
        memory.append(private_memory(pid))
    assert memory[-1] - memory[80] < 5 << 20


def test_a_compressed_key_is_not_held_once_for_each_row(stack, cache):
    stack.sql("CREATE TABLE words (word text PRIMARY KEY);"
              "INSERT INTO words SELECT repeat('x', 100000) || n FROM generate_series(1, 600) n")
    assert backend_growth(cache, "SELECT count(*) FROM words") < 20 << 20
