"""Clocks, and the interleaving that keeps a noisy machine from favouring one side."""

import time
from pathlib import Path
from typing import Callable, Iterable, Mapping, NamedTuple, Sequence, TypeVar

K = TypeVar("K")
T = TypeVar("T")


class Cost(NamedTuple):
    """Seconds on the clock, and seconds of CPU."""

    wall: float
    cpu: float


def cpu_seconds(*pids: int) -> float:
    """The time that the main threads of these processes have spent on a CPU."""
    return sum(int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) for pid in pids) / 1e9


def measure(work: Callable[[], object], pids: Sequence[int] = (), per: float = 1) -> Cost:
    """How long `work` takes, and how much CPU the processes use meanwhile, both divided by `per`."""
    cpu, start = cpu_seconds(*pids), time.perf_counter()
    work()
    wall = time.perf_counter() - start
    # The kernel brings a process's CPU time up to date when it goes to sleep, just after it has answered.
    time.sleep(0.001)
    return Cost(wall / per, (cpu_seconds(*pids) - cpu) / per)


def interleave(sides: Mapping[K, Callable[[], T]], rounds: int, warm_up: bool = True) -> dict[K, list[T]]:
    """Runs each side once a round, in an order that reverses each time, and returns each side's results."""
    results: dict[K, list[T]] = {name: [] for name in sides}
    order = list(sides)
    for number in range(-1 if warm_up else 0, rounds):
        for name in order:
            result = sides[name]()
            if number >= 0:
                results[name].append(result)
        order.reverse()
    return results


def ratios(ours: Iterable[float], theirs: Iterable[float]) -> list[float]:
    """The ratio within each round, so that a slow spell of the machine cancels out."""
    return [a / b for a, b in zip(ours, theirs, strict=True)]


def percentile(samples: Iterable[float], percent: float) -> float:
    ordered = sorted(samples)
    position = (len(ordered) - 1) * percent / 100
    below = int(position)
    above = min(below + 1, len(ordered) - 1)
    return ordered[below] + (ordered[above] - ordered[below]) * (position - below)
