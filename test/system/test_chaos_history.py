"""The chaos checker's verdicts on small histories whose answer is known."""

import math
import time

import pytest

from chaos import History


@pytest.fixture
def history():
    """Key k was "old", and a commit sent at 10 and acknowledged at 11 made it "new"."""
    history = History(max_staleness=5)
    history.state("k", "old", 0, 0)
    history.state("k", "new", 10, 11)
    return history


def broken(history):
    return [violation.promise for violation in history.check().violations]


@pytest.mark.parametrize("sync, hit_at, expected", [
    (None, 15.9, []),
    (None, 16.1, ["promise 2"]),
    ((11.5, 12), 12.1, ["promise 1"]),
    ((11.5, 12), 11.9, []),
    ((10.5, 12), 12.1, []),
])
def test_a_replaced_value(history, sync, hit_at, expected):
    if sync:
        history.sync(*sync)
    history.hit("k", "old", hit_at, hit_at + 0.5)
    history.hit("k", "new", 100, 101)
    assert broken(history) == expected


def test_a_value_that_returns_is_right_only_from_then(history):
    history.state("k", "old", 30, 31)
    history.hit("k", "old", 30.5, 30.6)
    assert broken(history) == []
    history.hit("k", "old", 20, 21)
    assert broken(history) == ["promise 2"]


def test_a_commit_of_unknown_outcome_makes_nothing_wrong(history):
    history.state("k", "perhaps", 20, math.inf)
    history.hit("k", "new", 40, 41)
    history.hit("k", "perhaps", 40, 41)
    assert broken(history) == []


def test_a_value_that_no_commit_gave_must_go_like_any_other(history):
    history.hit("k", "mixed", 20, 21)
    history.sync(22, 23)
    assert broken(history) == []
    history.hit("k", "mixed", 24, 25)
    assert broken(history) == ["promise 1"]


def test_older_data_excuses_promise_1_until_the_next_sync_and_never_promise_2():
    history = History(max_staleness=500)
    with history.older_data():
        now = time.monotonic()
    history.state("k", "old", now - 9, now - 9)
    history.state("k", "new", now - 8, now - 8)
    history.sync(now - 7, now - 6)
    history.sync(now + 600, now + 601)
    for moment in -1, 100, 550, 602:
        history.hit("k", "old", now + moment, now + moment)
    assert broken(history) == ["promise 1", "promise 2", "promise 1"]


def test_a_maintained_value_is_whole_and_never_goes_back(history):
    history.maintained("k")
    history.hit("k", "new", 11, 11.1)
    history.hit("k", "old", 11.2, 11.3)
    history.hit("k", "half", 12, 12.1)
    assert broken(history) == ["order", "atomicity"]


def test_a_history_without_hits_proves_nothing(history):
    with pytest.raises(AssertionError, match="nothing was checked"):
        history.check().require_clean()
