"""Draws the plots that a report describes."""

from pathlib import Path
from typing import Any, Mapping

from matplotlib.figure import Figure

_OURS, _OTHERS, _MARKED = "#1f6fb2", "#a9b1ba", "#d1495b"


def _lines(plot: Mapping[str, Any]) -> Any:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, points in plot["series"].items():
        axes.plot(*zip(*points), "ko--" if "linear scan" in name else "o-", label=name, markersize=4)
    scale = "log" if plot["log"] else "linear"
    axes.set(xlabel=plot["x_label"], ylabel=plot["y_label"], xscale=scale, yscale=scale)
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _bars(plot: Mapping[str, Any]) -> Any:
    panels = plot["panels"]
    names = list(dict.fromkeys(name for bars in panels.values() for name in bars))
    figure = Figure(figsize=(max(8, 2.5 + 1.9 * len(panels)), 1.5 + 0.3 * len(names)), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, bars) in zip(row, panels.items()):
        drawn = axes.barh([names.index(name) for name in bars], list(bars.values()),
                          color=[_OURS if "cachematic" in name.lower() else _OTHERS for name in bars])
        axes.bar_label(drawn, [f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in bars.values()],
                       padding=2, fontsize=8)
        if plot["inner"]:
            label, parts = plot["inner"]
            marked = axes.barh([names.index(name) for name in parts[title]], list(parts[title].values()), color=_MARKED)
        axes.set(title=title, xlabel=plot["label"])
        axes.margins(x=0.2)
        axes.spines[["top", "right"]].set_visible(False)
    if plot["inner"]:
        figure.legend([marked], [label], loc="upper left", frameon=False)
    row[0].set_yticks(range(len(names)), names)
    row[0].invert_yaxis()
    return figure


def draw(plot: Mapping[str, Any], path: Path) -> None:
    figure = _lines(plot) if plot["kind"] == "lines" else _bars(plot)
    figure.suptitle(plot["title"])
    figure.savefig(path, dpi=100)
