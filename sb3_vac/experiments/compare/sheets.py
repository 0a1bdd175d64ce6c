"""The comparison as tables: formatted for people, and as CSV."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sb3_vac.experiments.compare.summary import CLOCK_NAMES, Comparison, run_scores, summarise

Sheet = list[list[str]]  # the first row is the header


def _number(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3g}"


def _percent(value: float) -> str:
    return np.format_float_positional(100 * value, precision=3, fractional=False, trim="-") + "%"


def _cost(value: float, whole: bool = False) -> str:
    return "not reached" if math.isinf(value) else f"{value:,.0f}" if whole else _number(value)


def _cells(comparison: Comparison, row: dict[str, Any], failed: int = 0) -> dict[str, str]:
    """The figures of a run or of a summary row, by their headings."""

    def score(name: str, write: Callable[[float], str]) -> str:
        interval = row.get("finished", 1) > 1
        ends = f" [{write(row[f'{name}_low'])}, {write(row[f'{name}_high'])}]" if interval else ""
        return write(row[name]) + ends

    if "final_return" not in row:
        return {}
    seconds, clock = f"{comparison.clock}_seconds", CLOCK_NAMES[comparison.clock]
    clock = clock[0].upper() + clock[1:]
    cells = {"Final return": score("final_return", _number)}
    if "episode_length" in row:
        cells["Episode length"] = _cost(row["episode_length"], whole=True)
    if "value_gap" in row:
        cells["Value gap"] = score("value_gap", _percent)
    if comparison.threshold is not None:
        goal = f"{comparison.threshold:g}"
        if "reached_threshold" in row:
            cells[f"Reached {goal}"] = f"{row['reached_threshold']}/{row['finished'] + failed}"
        cells[f"Steps to {goal}"] = _cost(row["steps_to_threshold"], whole=True)
        cells[f"{clock} to {goal}"] = _cost(row[f"{seconds}_to_threshold"])
    cells[f"{clock} in all"] = _number(row[seconds])
    return cells


def _columns(rows: list[dict[str, Any]]) -> list[str]:
    fullest: dict[str, object] = max(rows, key=len, default={})
    return list(fullest)


def _table(rows: list[dict[str, str]]) -> Sheet:
    header = _columns(rows)
    return [header, *([row.get(name, "–") for name in header] for row in rows)]


def summary_table(comparison: Comparison) -> Sheet:
    return _table(
        [
            {
                "Variant": row["variant"],
                "Seeds": f"{row['finished']}/{row['seeds']}",
                **_cells(comparison, row, len(entrant.failures)),
            }
            for entrant, row in zip(comparison.entrants, _summary_rows(comparison), strict=True)
        ]
    )


def runs_table(comparison: Comparison) -> Sheet:
    return _table(
        [
            {"Variant": row["variant"], "Seed": str(row["seed"]), "Status": row["status"]}
            | _cells(comparison, row)
            for row in _run_rows(comparison)
        ]
    )


def as_text(table: Sheet, width: int) -> str:
    """Aligned columns, or a block for each row where those would be wider than `width`."""
    header, *rows = table
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    if len(lines[0]) > width:
        lines = []
        for label, *cells in rows:
            lines.append(label)
            for name, cell in zip(header[1:], cells, strict=True):
                lines.append(f"  {name:{max(map(len, header))}}  {cell}")
    return "\n".join(lines)


def _summary_rows(comparison: Comparison) -> list[dict[str, Any]]:
    return [summarise(entrant, comparison.threshold) for entrant in comparison.entrants]


def _run_rows(comparison: Comparison) -> Iterator[dict[str, Any]]:
    for entrant in comparison.entrants:
        for run in entrant.runs:
            row = {"variant": entrant.variant.label, "seed": run.seed, "status": entrant.status(run.seed)}
            result = entrant.results.get(run.seed)
            yield row | (run_scores(result, comparison.threshold) if result else {})


def _curve_rows(comparison: Comparison) -> Iterator[dict[str, Any]]:
    for entrant in comparison.entrants:
        for seed, result in sorted(entrant.results.items()):
            for point in zip(*result["curve"].values(), strict=True):
                yield {
                    "variant": entrant.variant.label,
                    "seed": seed,
                    **dict(zip(result["curve"], point, strict=True)),
                }


def _csv_cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isinf(value) else f"{value:.10g}"
    # A spreadsheet would run such a label as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value


def as_csv(rows: list[dict[str, object]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _csv_cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def csv_files(comparison: Comparison) -> dict[str, str]:
    return {
        "summary.csv": as_csv(_summary_rows(comparison)),
        "runs.csv": as_csv(list(_run_rows(comparison))),
        "curves.csv": as_csv(list(_curve_rows(comparison))),
    }
