"""Each verdict and each fix of cachematic.advice."""

import pytest

from harness import wait_for
from insight import TITLE, has, one, report, select, write


def observed(name, *, seconds=0.01, changes=0, shared=False):
    """2,000 calls that computed: 20 keys, asked for by one of 20 sessions or by all; `changes` in 100 differ."""
    for key in range(20):
        for turn in range(20):
            yield {"key": f"{name}:{key}", "session": f"user {turn if shared else key}", "misses": 5,
                   "seconds": 5 * seconds, "digests": [str(min(turn * 5 + call, changes)) for call in range(5)]}


def advice(cache, name):
    return one(cache, "SELECT * FROM cachematic.advice WHERE name = %s", [name])


def verdicts(cache):
    return {row["name"]: (row["verdict"], row["reason"]) for row in select(cache, "TABLE cachematic.advice")}


def test_the_verdict_needs_1844_calls(blog):
    report(blog, {"key": "a:1", "hits": 1842, "misses": 1, "seconds": 0.1})
    has(advice(blog, "a"), calls=1843, verdict="not sure", reason="too few calls", fixes=[])
    report(blog, {"key": "a:1", "hits": 1})
    has(advice(blog, "a"), calls=1844, verdict="cache")


def test_the_figures(blog):
    report(blog, *observed("seen", changes=10, shared=True))
    seen = advice(blog, "seen")
    assert seen["calls"] == 2000
    assert seen["changeability"] == pytest.approx(10 / 99, rel=0.01)
    assert seen["hit_rate"] == pytest.approx(0.89, rel=0.01)
    assert seen["compute_seconds"] == pytest.approx(0.01)
    assert seen["shareability"] > 0.85

    report(blog, {"key": "served:1", "hits": 1500, "hit_seconds": 1.5, "misses": 500, "seconds": 10})
    served = advice(blog, "served")
    assert (served["hit_rate"], served["hit_seconds"]) == pytest.approx((0.75, 0.001))
    assert served["saved_seconds"] == pytest.approx(1500 * (0.02 - 0.001) - 500 * 5 * 0.001)


def test_among_few_names_the_saving_decides(blog):
    report(blog, *observed("slow", changes=50))
    report(blog, *observed("quick", seconds=0.00001))
    assert verdicts(blog) == {"slow": ("cache", "it saves time"), "quick": ("do not cache", "it saves no time")}
    assert advice(blog, "quick")["saved_seconds"] < 0 < advice(blog, "slow")["saved_seconds"]


def test_among_many_names_each_is_held_against_the_others(blog):
    for name, traits in {"constant": {}, "restless": {"changes": 90, "shared": True},
                         "shared": {"changes": 5, "shared": True}, "expensive": {"changes": 5, "seconds": 1},
                         "plain": {"changes": 5}}.items():
        report(blog, *observed(name, **traits))
    for start in 0, 1000:
        report(blog, *({"key": f"once:{start + i}", "misses": 1, "seconds": 0.01, "digests": ["a"]}
                       for i in range(1000)))
    # It would move the mean far, if it counted.
    report(blog, {"key": "rare:1", "misses": 1, "seconds": 1000})
    assert verdicts(blog) == {
        "constant": ("cache", "it never changes"), "restless": ("do not cache", "it changes often"),
        "shared": ("cache", "it is shared"), "expensive": ("cache", "it is expensive"),
        "plain": ("do not cache", "it is neither shared nor expensive"),
        "once": ("do not cache", "no key is asked for twice"), "rare": ("not sure", "too few calls")}


def test_the_verdict_follows_the_workload(blog):
    def comes_to(verdict, **traits):
        report(blog, *observed("a", **traits))
        now = advice(blog, "a")["verdict"]
        assert now != "not sure"
        return now == verdict

    assert comes_to("cache", seconds=10)
    wait_for(lambda: comes_to("do not cache", changes=100))
    wait_for(lambda: comes_to("cache"))


def test_fix_for_needless_drops(blog):
    write(blog, "INSERT INTO post SELECT g, 0 FROM generate_series(101, 3000) g")
    for number in range(12):
        blog.fill("count:1", "SELECT count(*) FROM post WHERE author = 0")
        write(blog, f"DELETE FROM post WHERE id = {number + 101}")
    fix, = advice(blog, "count")["fixes"]
    write(blog, fix.partition("run ")[2])
    assert advice(blog, "count")["fixes"] == []


@pytest.mark.parametrize("full_rows", [False, True])
def test_fix_for_a_busy_column(blog, full_rows):
    if full_rows:
        write(blog, "SELECT cachematic.log_full_rows('post')")
    for _ in range(12):
        blog.fill("star:1", "SELECT * FROM post WHERE id = 1")
        blog.fill("views:1", "SELECT views FROM post WHERE id = 1")
        write(blog, "UPDATE post SET views = views + 1 WHERE id = 1")
    fix, = advice(blog, "star")["fixes"]
    # Without old rows, nobody knows which column changed.
    assert ("column views of post" if full_rows else "log_full_rows('post')") in fix
    if full_rows:
        assert advice(blog, "views")["fixes"] == []


def test_fix_for_a_read_of_the_clock(blog):
    blog.get("clock:1", "SELECT now()")
    blog.fill("timed:1", "SELECT now()", ttl="1 hour")
    blog.fill("post:1", TITLE, [1])
    fix, = advice(blog, "clock")["fixes"]
    assert "ttl" in fix
    assert advice(blog, "timed")["fixes"] == advice(blog, "post")["fixes"] == []
