"""Values of megabytes, in a changed row or computed from a read's arguments, must not hurt the invalidator."""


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
