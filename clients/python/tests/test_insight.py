"""Reports, audits, observing, auto mode and background recomputation."""

import asyncio
import contextvars
import importlib
import itertools
import sys
import time

import pytest

from harness import wait_for
from support import TITLE, Relay, async_query, cached_title, query, traced, warnings


@pytest.fixture(autouse=True)
def no_other_names(stack):
    stack.write("SELECT cachematic.reset_statistics()")


def figures(stack, name, columns="hits, misses"):
    rows = stack.sql(f"SELECT {columns} FROM cachematic.scope_stats WHERE name = %s", [name])
    return rows[0] if rows else None


def test_hits_are_reported_in_batches_by_a_thread(stack, new_cache):
    cache = new_cache(report_interval=3600)
    title = cached_title(cache, name="batched")
    title(1)
    for session in range(1500):
        with cache.session(session):
            title(1)
    assert figures(stack, "batched", "hits") in (None, (0,))
    cache.close()
    wait_for(lambda: figures(stack, "batched") == (1500, 1), "the last report")

    title = cached_title(new_cache(report_interval=0.02), name="batched")
    title(1)
    wait_for(lambda: figures(stack, "batched") == (1501, 1), "a timely report")


def test_an_audit_counts_and_repairs_a_true_mismatch(stack, new_cache, caplog):
    cache, unwatched = new_cache(audit=1, report_interval=3600), ["old"]
    function = cache.cached(name="audited")(lambda: [query(cache, TITLE, 1), *unwatched])
    assert function() == function() == ["one", "old"]
    unwatched[0] = "new"
    assert function() == cache.get(function.key()) == ["one", "new"]
    cache.report()
    wait_for(lambda: figures(stack, "audited", "audits, mismatches") == (2, 1), "the report")
    assert ["no write explains" in warning for warning in warnings(caplog)] == [True]


class Plain:
    def __init__(self, tags):
        self.tags = tags


def test_an_audit_compares_contents(new_cache, caplog):
    orders = iter([{"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 1, "b": 3}])
    function = new_cache(audit=1, secret="s", codec="pickle").cached(name="plain")(lambda: Plain(next(orders)))
    function(), function()
    assert not warnings(caplog)
    function()
    assert len(warnings(caplog)) == 1


def test_a_write_that_races_an_audit_is_no_mismatch(stack, new_cache, caplog):
    cache, races = new_cache(audit=1, report_interval=3600), []

    @cache.cached(name="raced")
    def function():
        if races:
            contextvars.Context().run(stack.sql, "UPDATE posts SET title = %s WHERE id = 1", [races.pop()])
        return query(cache, TITLE, 1)

    for number in range(5):
        wait_for(lambda: function() and cache.get("raced:"), "an entry")
        races.append(str(number))
        assert function() == str(number)
    cache.report()
    wait_for(lambda: figures(stack, "raced", "audits")[0], "the report")
    assert figures(stack, "raced", "mismatches") == (0,) and not warnings(caplog)


def test_observe_mode_serves_and_stores_nothing(stack, new_cache, redis):
    cached_title(new_cache(), name="observed")(1)
    redis.set("cachematic:app:observed:1", b'cm1j"planted"')
    cache = new_cache(mode="observe", report_interval=3600)
    title = cached_title(cache, name="observed")
    assert [traced(title, post) for post in (1, 2, 2)] == [("one", "bypass"), ("two", "bypass"), ("two", "bypass")]
    assert not redis.exists("cachematic:app:observed:2")
    cache.report()
    wait_for(lambda: figures(stack, "observed")[1] >= 3, "the report")


def until(cache, outcome, function):
    def reached():
        for _ in range(250):
            function()
        cache.report()
        function()
        return traced(function)[1] == outcome

    wait_for(reached, f"a {outcome}", 180)


def test_auto_mode_follows_the_advice_as_the_workload_changes(stack, new_cache):
    cache = new_cache(mode="auto", report_interval=3600)
    double = cache.cached(name="automatic")(lambda number: time.sleep(0.0002) or 2 * number)
    assert traced(double, 1) == traced(double, 1) == (2, "bypass")
    until(cache, "hit", lambda: double(1))
    never_again = itertools.count(2)
    until(cache, "bypass", lambda: double(next(never_again)))


SHOP = '''
import time
ran = []
def price(item):
    time.sleep(0.0002)
    return 2 * item
def order(item):
    time.sleep(0.0002)
    ran.append(item)
def secret(): pass
def stream(): yield 1
def anything(value): return value
async def later(): return 1, 2
class Cart:
    @staticmethod
    def empty(): return ()
'''


@pytest.fixture
def shop(tmp_path, monkeypatch):
    (tmp_path / "shop").mkdir()
    for name in ("early", "late"):
        (tmp_path / f"shop/{name}.py").write_text(SHOP)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("shop.early")
    for name in ("shop", "shop.early", "shop.late"):
        sys.modules.pop(name, None)


def test_modules_are_observed_by_pattern_and_behave_as_before(stack, new_cache, shop):
    cache, original = new_cache(report_interval=3600), shop.price
    with cache.observe("shop", exclude=["*.secret", "shop.late.Cart"]) as observation:
        late = importlib.import_module("shop.late")
        assert sorted(observation.names) == sorted(["shop.early.Cart.empty"] + [
            f"shop.{module}.{name}" for module in ("early", "late") for name in ("price", "order", "anything", "later")
        ])
        odd = object()
        assert (shop.anything(odd), shop.Cart().empty(), asyncio.run(late.later())) == (odd, (), (1, 2))
        assert [traced(late.price, 2) for _ in range(3)] == [(4, "bypass")] * 3
    assert shop.price is original
    cache.report()
    wait_for(lambda: figures(stack, "shop.late.price") == (0, 3), "the report")


def test_only_allowed_functions_are_ever_served(stack, new_cache, shop):
    cache = new_cache(report_interval=3600)
    with cache.observe("shop.early.*", allow="*.price"):
        until(cache, "hit", lambda: (shop.order(1), shop.price(1)))
        assert stack.value("SELECT verdict FROM cachematic.advice WHERE name = 'shop.early.order'") == "cache"
        assert traced(shop.order, 1)[1] == "bypass"


def test_a_hot_entry_is_recomputed_in_the_background(stack, cache):
    title = cached_title(cache, refresh=True)
    title(2), title(2)
    wait_for(lambda: title(1) and cache._engine.subscription.trusted(), "the subscription")
    title(1), title(1)
    stack.write("UPDATE posts SET title = 'new'")
    assert cache.get("title:1") in (None, "new")
    wait_for(lambda: cache.get("title:1") == "new", "the new value")
    assert cache.get("title:2") is None


def test_an_async_entry_is_recomputed_on_its_loop(stack, cache):
    @cache.cached(key="later", refresh=True)
    async def later():
        return await async_query(cache, TITLE, 1)

    async def main():
        for _ in range(3):
            await later()
        await asyncio.to_thread(wait_for, cache._engine.subscription.trusted)
        stack.write("UPDATE posts SET title = 'new'")
        await asyncio.to_thread(wait_for, lambda: cache.get("later") == "new", "the new value")

    asyncio.run(main())


def test_a_drop_between_a_hit_and_its_audit_is_no_mismatch(stack, new_cache, caplog):
    with Relay.to_redis(stack.redis) as relay:
        title = cached_title(new_cache(url=f"redis://127.0.0.1:{relay.port}", audit=1))
        title(1)
        relay.hold = lambda data: b'cm1j"one"' in data and stack.write("UPDATE posts SET title = 'new'")
        assert traced(title, 1) == ("new", "miss")
    assert not warnings(caplog)
