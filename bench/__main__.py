"""Runs the benchmark's parts, each in a process of its own, or publishes their results in docs/."""

import argparse
import importlib
import inspect
import json
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

from harness import ROOT

from . import markdown, parts
from .report import Report

RESULTS = ROOT / "build" / "bench" / "benchmarks"
PUBLISHED = ROOT / "docs" / "benchmarks"
MARKER = "<!-- Everything below is written by `make bench-publish`. -->\n"
PARTS = [module.name for module in pkgutil.iter_modules(parts.__path__)]


def run_part(name: str, rounds: int, scale: float) -> None:
    module = importlib.import_module(f"{parts.__name__}.{name}")
    report = Report(rounds, scale)
    module.run(report)
    results = {"method": inspect.getdoc(module), **report.results()}
    (RESULTS / f"{name}.json").write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n")


def write_page(folder: Path, preface: str, redraw: list[str]) -> None:
    """Writes the page beside a folder of results, and draws the plots of the parts in `redraw`."""
    from . import plots  # Importing matplotlib takes a second, which a part's own process is spared.

    sections = []
    for name in PARTS:
        if (file := folder / f"{name}.json").exists():
            results = json.loads(file.read_text())
            sections.append(markdown.section(name, results))
            for i, plot in enumerate(results["plots"] if name in redraw else (), 1):
                plots.draw(plot, folder / f"{name}-{i}.png")
    folder.with_suffix(".md").write_text("\n".join([preface, *sections]))


def publish(names: list[str]) -> None:
    for name in names:
        file = RESULTS / f"{name}.json"
        if not file.exists() or json.loads(file.read_text())["scale"] < 1:
            sys.exit(f"{name} has no results at full scale; run `make bench PARTS={name}` first")
    PUBLISHED.mkdir(exist_ok=True)
    for name in names:
        shutil.copy(RESULTS / f"{name}.json", PUBLISHED)
    write_page(PUBLISHED, PUBLISHED.with_suffix(".md").read_text().partition(MARKER)[0] + MARKER, names)


def run_all(names: list[str], rounds: int, scale: float) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    failed, verdicts = [], []
    for position, name in enumerate(names, 1):
        print(f"{name} ({position} of {len(names)})", file=sys.stderr, flush=True)
        file = RESULTS / f"{name}.json"
        file.unlink(missing_ok=True)
        command = [sys.executable, "-m", "bench", "--in-process", f"--rounds={rounds}", f"--scale={scale}", name]
        if subprocess.run(command).returncode != 0:
            failed.append(name)
            continue
        verdicts += [[name, figure["name"], *markdown.describe(figure)]
                     for figure in json.loads(file.read_text())["figures"] if figure["target"]]
    write_page(RESULTS, "# Benchmark results\n", names)
    if verdicts:
        print("", *markdown.table_lines(["part", "figure", "median", "quartiles", "target", ""], verdicts), sep="\n")
    print(f"\nThe results are in {RESULTS.with_suffix('.md').relative_to(ROOT)}.")
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="how often each measurement is repeated (default: 3)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the amount of work (default: 1)")
    parser.add_argument("--publish", action="store_true", help="run nothing; copy the latest results to docs/")
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; the parts are {', '.join(PARTS)}")
    if options.rounds < 1 or not options.scale > 0:
        parser.error("--rounds and --scale must be positive")
    if options.publish:
        publish(options.parts or PARTS)
    elif options.in_process:
        run_part(options.parts[0], options.rounds, options.scale)
    else:
        run_all(options.parts or PARTS, options.rounds, options.scale)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
