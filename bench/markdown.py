"""Results as text."""

from typing import Any, Mapping, Sequence


def number(value: object, digits: int = 3) -> str:
    """That many significant digits, without an exponent."""
    if not isinstance(value, (int, float)):
        return "" if value is None else str(value)
    if isinstance(value, int) or value == 0:
        return f"{value:,.0f}"
    decimals = digits - 1 - int(f"{value:.{digits - 1}e}".split("e")[1])
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def describe(figure: Mapping[str, Any]) -> list[str]:
    """A figure's median, quartiles, target and verdict."""
    unit = figure["unit"] if figure["unit"] in ("", "×") else f" {figure['unit']}"
    target = figure["target"]
    # A miss must not look like its target.
    close = figure["met"] is False and number(float(figure["median"])) == number(float(target[1]))
    return [number(figure["median"], 5 if close else 3) + unit,
            "–".join(map(number, figure["quartiles"] or ())),
            f"{target[0]} {target[1]:g}{unit}" if target else "",
            {None: "", True: "met", False: "**missed**"}[figure["met"]]]


def table_lines(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [list(columns)] + [[number(cell) for cell in row] for row in rows]
    widths = [max(3, *(len(row[i]) for row in cells)) for i in range(len(columns))]
    cells.insert(1, ["-" * width for width in widths])
    return ["| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |" for row in cells]


def section(part: str, results: Mapping[str, Any]) -> str:
    """One part's section of the page, whose plots lie in the folder benchmarks/ beside it."""
    title, _, method = results["method"].partition("\n")
    blocks = [f"## {title.rstrip('.')}", method.strip(),
              f"`make bench PARTS={part} BENCH_ARGS='--rounds {results['rounds']}'`: "
              f"{results['seconds']} s on {results['machine']}."]
    if results["figures"]:
        rows = [[figure["name"], *describe(figure)] for figure in results["figures"]]
        blocks.append("\n".join(table_lines(["figure", "median", "quartiles", "target", ""], rows)))
    for table in results["tables"]:
        blocks += [f"{table['title']}:", "\n".join(table_lines(table["columns"], table["rows"]))]
    blocks += [f"![{plot['title']}](benchmarks/{part}-{i}.png)" for i, plot in enumerate(results["plots"], 1)]
    return "\n\n".join(block for block in blocks if block) + "\n"
