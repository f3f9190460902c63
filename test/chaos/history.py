"""What the database held, what readers were served, and whether the two agree with the promises.

All times are time.monotonic(). Every doubt about timing is resolved in the cache's favour, so a violation is real:
a state may be visible from before its COMMIT was sent, and is certain only once COMMIT has returned.
"""

import bisect
import contextlib
import itertools
import json
import math
import sys
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Iterator, NamedTuple, Optional, Sequence

# Redis keeps expiry times in whole milliseconds of a clock that can be slewed.
CLOCK_SLACK = 0.01


def _canonical(value: object) -> str:
    # Interned, as most hits repeat an earlier one.
    return sys.intern(json.dumps(value, sort_keys=True))


class State(NamedTuple):
    value: str
    possible_from: float
    certain_from: float
    cause: str


class Hit(NamedTuple):
    began: float
    ended: float
    value: str


class Violation(NamedTuple):
    promise: str
    key: str
    at: float
    detail: str


@dataclass
class Report:
    checked: int = 0
    # Hits on a value that a commit had already replaced, and the oldest of them. The promises allow some.
    behind: int = 0
    most_behind: float = 0.0
    violations: list[Violation] = field(default_factory=list)

    def require_clean(self) -> None:
        """Raises AssertionError if a promise was broken, or if nothing was checked."""
        if self.violations:
            one_for_each_key = list({v.key: v for v in reversed(self.violations)}.values())
            lines = [f"{v.promise}: {v.key} at {v.at:.3f} s: {v.detail}" for v in one_for_each_key[:10]]
            raise AssertionError("\n".join([f"{len(self.violations)} violations in {self.checked} values", *lines]))
        if not self.checked:
            raise AssertionError("no reader had a hit, so nothing was checked")


class History:
    """Threads may record at the same time, but the states of any one key must be recorded in commit order."""

    def __init__(self, max_staleness: float) -> None:
        self.max_staleness = max_staleness
        self.origin = time.monotonic()
        self._states: dict[str, list[State]] = defaultdict(list)
        self._hits: dict[str, list[Hit]] = defaultdict(list)
        self._syncs: list[tuple[float, float]] = []
        self._older_data: list[tuple[float, float]] = []
        self._maintained: set[str] = set()

    def state(self, key: str, value: object, possible_from: float, certain_from: float = math.inf,
              cause: str = "") -> None:
        """A commit made `value` the answer for `key`. Without `certain_from`, the commit's outcome is unknown."""
        states, new = self._states[key], State(_canonical(value), possible_from, certain_from, cause)
        if not states or states[-1].value != new.value or states[-1].certain_from == math.inf:
            states.append(new)

    def hit(self, key: str, value: object, began: float, ended: float) -> None:
        self._hits[key].append(Hit(began, ended, _canonical(value)))

    def sync(self, began: float, ended: float) -> None:
        """A call of sync() returned true."""
        self._syncs.append((began, ended))

    def maintained(self, key: str) -> None:
        """Holds `key` to two more rules: it shows only committed states, and never an older one after a newer."""
        self._maintained.add(key)

    @contextlib.contextmanager
    def older_data(self) -> Iterator[None]:
        """Around a fault across which only promise 2 holds. Promise 1 binds again from the next true sync()."""
        began = time.monotonic()
        try:
            yield
        finally:
            self._older_data.append((began, time.monotonic()))

    def check(self) -> Report:
        """Judges every hit. Call it once all recording has stopped."""
        judge = _Judge(self.max_staleness, self.origin, self._syncs, self._older_data)
        for key, hits in self._hits.items():
            judge.judge(key, self._states[key], sorted(hits), key in self._maintained)
        judge.report.violations.sort(key=lambda violation: violation.at)
        return judge.report


def _least_from_each(times: list[float]) -> list[float]:
    """Element i is min(times[i:])."""
    return list(itertools.accumulate(times[::-1], lambda least, other: min(least, other)))[::-1]


class _Judge:
    def __init__(self, max_staleness: float, origin: float, syncs: list[tuple[float, float]],
                 older_data: list[tuple[float, float]]) -> None:
        self.report = Report()
        self._max_staleness = max_staleness
        self._origin = origin
        ordered = sorted(syncs) + [(math.inf, math.inf)]
        self._sync_starts = [began for began, _ in ordered]
        self._earliest_ends = _least_from_each([ended for _, ended in ordered])
        self._excused = [(began, self._synced_by(ended)) for began, ended in older_data]

    def _synced_by(self, moment: float) -> float:
        """When the first sync() that was called after `moment` returned true."""
        return self._earliest_ends[bisect.bisect_left(self._sync_starts, moment)]

    def _is_excused(self, hit: Hit) -> bool:
        return any(began <= hit.ended and hit.began <= ended for began, ended in self._excused)

    def _fail(self, promise: str, key: str, hit: Hit, detail: str, states: Sequence[State] = ()) -> None:
        detail += f"\n  served {hit.value}"
        detail += "".join(f"\n  at {state.possible_from - self._origin:.3f} s it became {state.value} by {state.cause}"
                          for state in states)
        self.report.violations.append(Violation(promise, key, hit.began - self._origin, detail))

    def judge(self, key: str, states: list[State], hits: list[Hit], maintained: bool) -> None:
        positions: dict[str, list[int]] = defaultdict(list)
        for position, state in enumerate(states):
            positions[state.value].append(position)
        replaced_at = _least_from_each([state.certain_from for state in states[1:]] + [math.inf])
        first_served: dict[str, float] = {}
        newest: Optional[tuple[int, Hit]] = None

        for hit in hits:
            self.report.checked += 1
            matches = positions[hit.value]
            count = bisect.bisect_right(matches, hit.ended, key=lambda position: states[position].possible_from)
            if count:
                position = matches[count - 1]
                self._judge_age(key, hit, replaced_at[position], states[position:position + 2])
            elif maintained:
                self._fail("atomicity", key, hit, "no commit gave this value")
            else:
                # PostgreSQL can pair an old snapshot with a new catalog. Such a value is wrong from the start.
                self._judge_age(key, hit, first_served.setdefault(hit.value, hit.ended), [])

            if maintained and count and not self._is_excused(hit):
                if newest and newest[1].ended <= hit.began and matches[count - 1] < newest[0]:
                    self._fail("order", key, hit, "an older value came after a newer one")
                if not newest or matches[0] > newest[0]:
                    newest = matches[0], hit

    def _judge_age(self, key: str, hit: Hit, wrong_since: float, states: list[State]) -> None:
        age = hit.began - wrong_since
        if age <= 0:
            return
        self.report.behind += 1
        self.report.most_behind = max(self.report.most_behind, age)
        synced = self._synced_by(wrong_since)
        if synced <= hit.began and not self._is_excused(hit):
            self._fail("promise 1", key, hit,
                       f"wrong for {age:.3f} s, and sync() had returned true {hit.began - synced:.3f} s before", states)
        elif age > self._max_staleness + CLOCK_SLACK:
            self._fail("promise 2", key, hit,
                       f"wrong for {age:.3f} s; max_staleness is {self._max_staleness:g} s", states)
