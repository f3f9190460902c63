"""What a part hands back: figures, tables and plots, kept as JSON."""

import os
import platform
import re
import sys
import time
from pathlib import Path
from typing import Any, Iterable, Mapping, NamedTuple, Optional, Sequence, Union

from harness.installation import pg_config

from .markdown import describe, table_lines
from .measure import percentile


class Target(NamedTuple):
    relation: str
    bound: float

    def met_by(self, value: float) -> bool:
        return value <= self.bound if self.relation == "≤" else value >= self.bound


def at_most(bound: float) -> Target:
    return Target("≤", bound)


def at_least(bound: float) -> Target:
    return Target("≥", bound)


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
            f"{pg_config('version').split(' (')[0]}")


class Report:
    """Collects one part's results, and shows each as it arrives. `rounds` is how often to repeat a measurement."""

    def __init__(self, rounds: int, scale: float) -> None:
        self.rounds = rounds
        self._scale = scale
        self._started = time.monotonic()
        self._results: dict[str, Any] = {
            "machine": _machine(), "rounds": rounds, "scale": scale, "load_at_start": os.getloadavg()[0],
            "figures": [], "tables": [], "plots": []}

    def size(self, usual: int) -> int:
        """A number of rows or operations, scaled by --scale."""
        return max(1, round(usual * self._scale))

    def progress(self, text: str) -> None:
        print(f"  [{time.monotonic() - self._started:3.0f} s] {text}", file=sys.stderr, flush=True)

    def figure(self, name: str, samples: Union[float, Iterable[float]], unit: str = "",
               target: Optional[Target] = None) -> None:
        """One number, or one sample for each round. The median is held against the target."""
        values = [samples] if isinstance(samples, (int, float)) else list(samples)
        median = percentile(values, 50)
        figure = {"name": name, "unit": unit, "median": median,
                  "quartiles": [percentile(values, 25), percentile(values, 75)] if len(values) > 1 else None,
                  "target": target, "met": target.met_by(median) if target else None}
        self._results["figures"].append(figure)
        self.progress(f"{name}: {'  '.join(describe(figure)).strip()}")

    def table(self, title: str, columns: Sequence[str], rows: Iterable[Sequence[Union[str, float, None]]]) -> None:
        table: dict[str, Any] = {"title": title, "columns": list(columns), "rows": [list(row) for row in rows]}
        self._results["tables"].append(table)
        self.progress("\n    ".join([title, *table_lines(table["columns"], table["rows"])]))

    def lines(self, title: str, x_label: str, y_label: str, series: Mapping[str, Mapping[Any, float]],
              log: bool = True) -> None:
        """A plot with one line for each series, which maps x to y. With `log`, both axes are logarithmic."""
        self._results["plots"].append({
            "kind": "lines", "title": title, "x_label": x_label, "y_label": y_label, "log": log,
            "series": {name: list(points.items()) for name, points in series.items()}})

    def bars(self, title: str, label: str, panels: Mapping[str, Mapping[str, float]],
             inner: Optional[tuple[str, Mapping[str, Mapping[str, float]]]] = None) -> None:
        """A plot with panels side by side, each mapping a name to a bar. `inner` names and marks a part of each bar."""
        self._results["plots"].append({"kind": "bars", "title": title, "label": label, "panels": panels,
                                       "inner": inner})

    def results(self) -> dict[str, Any]:
        return self._results | {"seconds": round(time.monotonic() - self._started)}
