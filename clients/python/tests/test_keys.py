"""Keys and options. None of this needs a server."""

import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import inspect
import os
import pickle
import subprocess
import sys
import uuid
import zoneinfo
from pathlib import Path

import pytest

from cachematic import Cachematic, ConfigurationError, Tls, UnstableArgument, register_key

NOWHERE = "unix:///nonexistent/redis.sock"
cache = Cachematic(NOWHERE)


class Colour(enum.IntEnum):
    RED = 1


@dataclasses.dataclass
class Point:
    x: int


@cache.cached
def sample(value, other=0):
    """Documented."""


def test_different_arguments_have_different_keys():
    noon = datetime.datetime(2024, 1, 1, 12)
    values = [
        1, True, 1.0, "1", b"1", None, "None", Colour.RED, decimal.Decimal(1), decimal.Decimal("1.0"), (1,), [1], {1},
        {1: 1}, {"1": 1}, Point(1), Point(2), Point, collections.namedtuple("Pair", "x")(1), ("a,b",), ("a", "b"),
        ("a','b",), noon, noon.date(), noon.replace(tzinfo=datetime.timezone.utc), uuid.UUID(int=1), "\0", "\ud800",
        noon.replace(tzinfo=zoneinfo.ZoneInfo("Europe/London")), "x" * 10_000, "x" * 10_001, [[]], [], (), {}, set(),
        collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=2, a=1), Path("1"),
    ]
    keys = [sample.key(value) for value in values]
    assert len(set(keys)) == len(values)
    assert all(key.isascii() and len(key) < 250 for key in keys)


def test_one_call_has_one_key_however_it_is_written():
    assert {sample.key(7), sample.key(7, 0), sample.key(value=7), sample.key(other=0, value=7)} == {
        "test_keys.sample:7,0"}
    assert sample.key({"a": 1, "b": 2}) == sample.key({"b": 2, "a": 1})


def test_a_key_is_the_same_in_another_process():
    argument = "{'tags': {'a', 'b', 'c', 'd'}, 'at': Point(3)}"
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[1])])
    theirs = subprocess.check_output(
        [sys.executable, "-Pc", f"from test_keys import *; print(sample.key({argument}))"], text=True,
        env={"PYTHONPATH": paths, "PYTHONHASHSEED": "1"})
    assert theirs.strip() == sample.key(eval(argument))


def test_an_unstable_argument_is_named():
    with pytest.raises(UnstableArgument, match="argument 'other' of test_keys.sample .* a object has no stable form"):
        sample(1, [object()])
    deep = []
    for _ in range(10_000):
        deep = [deep]
    with pytest.raises(UnstableArgument, match="nests more than 32 deep"):
        sample.key(deep)


def test_a_class_can_say_what_its_key_is():
    class Shop:
        def __init__(self, number):
            self.number = number

        def __cache_key__(self):
            return self.number

        @cache.cached(name="stock")
        def stock(self, item):
            pass

    class Foreign:
        code = 5

    register_key(Foreign, lambda foreign: foreign.code)
    assert Shop(1).stock.key("nail") == Shop.stock.key(Shop(1), "nail") != Shop(2).stock.key("nail")
    assert "Foreign<5>" in sample.key(Foreign())


def test_key_version_and_vary():
    def post(number, draft=False):
        pass

    assert cache.cached(key="post:{number}:{draft}")(post).key(3) == "post:3:False"
    assert cache.cached(key=lambda number: f"p{number}", version=2, vary=lambda: "acme")(post).key(3) == "p3@2|'acme'"
    with pytest.raises(ConfigurationError, match="{id}, which is no argument"):
        cache.cached(key="post:{id}")(post)
    for text, problem in [("x" * 4097, "the limit is 4096"), ("\0", "zero byte"), ("\ud800", "not valid Unicode")]:
        with pytest.raises(ConfigurationError, match=problem):
            cache.cached(key="{number}")(post).key(text)


def test_closures_of_one_definition_cannot_share_a_name():
    def factory(table):
        @cache.cached
        def count():
            return table

    factory("a")
    with pytest.raises(ConfigurationError, match="two cached functions"):
        factory("b")


def supplying(first):
    def decorate(function):
        return functools.wraps(function)(lambda *args, **kwargs: function(first, *args, **kwargs))

    return decorate


def listing(shop, page=1, size=20):
    return [shop, page, size]


def test_two_wrappers_of_one_function_cannot_share_a_name():
    with Cachematic(NOWHERE) as own:
        first = supplying("a")(listing)
        own.cached(first), own.cached(first), own.cached(version=2)(supplying("b")(listing))
        for twin in (supplying("b")(listing), listing):
            with pytest.raises(ConfigurationError, match="two cached functions"):
                own.cached(twin)


def test_a_wrapper_may_take_other_arguments_than_its_signature_says():
    pages = cache.cached(name="pages", mode="off")(supplying("a")(listing))
    assert [pages(), pages(3), pages(3, 1), pages(size=3)] == [["a", 1, 20], ["a", 3, 20], ["a", 3, 1], ["a", 1, 3]]
    assert len({pages.key(), pages.key(3), pages.key(3, 1), pages.key(size=3), pages.key(page=3)}) == 5


def test_what_a_dataclass_holds_besides_its_fields_is_in_its_key():
    class Tall(Point):
        def __init__(self, x, z):
            self.x, self.z = x, z

    assert sample.key(Tall(1, 2)) == sample.key(Tall(1, 2)) != sample.key(Tall(1, 3))


def test_a_cached_function_looks_like_the_function():
    @cache.cached
    async def later(value):
        pass

    assert (sample.__name__, sample.__doc__) == ("sample", "Documented.")
    assert list(inspect.signature(sample).parameters) == ["value", "other"]
    assert inspect.iscoroutinefunction(later) and not inspect.iscoroutinefunction(sample)
    assert pickle.loads(pickle.dumps(sample)) is sample


@pytest.mark.parametrize("options, problem", [
    ({"ttl": 0}, "ttl must be"), ({"ttl": "5s"}, "ttl must be"), ({"lease": float("nan")}, "lease must be"),
    ({"codec": "yaml"}, "codec must be"), ({"codec": "pickle"}, "secret"), ({"audit": 2}, "audit must be"),
    ({"vary": "tenant"}, "vary must be"), ({"mode": "maybe"}, "mode must be"), ({"refresh": True}, "refresh needs"),
])
def test_a_bad_option_is_named(options, problem):
    with pytest.raises(ConfigurationError, match=problem):
        cache.cached(name="f", **options)(lambda: None)


def test_other_mistakes_are_named():
    with pytest.raises(ConfigurationError, match="is a generator"):
        cache.cached(name="f")(lambda: (yield))
    with pytest.raises(ConfigurationError, match="options by name"):
        cache.cached(60)
    with pytest.raises(ConfigurationError, match="a int cannot be the database"):
        Cachematic(NOWHERE, 5432)
    with pytest.raises(ConfigurationError, match="does not start with rediss"):
        Cachematic(NOWHERE, tls=Tls())
    with pytest.raises(ConfigurationError, match="no blocking connection"):
        sample(1)
