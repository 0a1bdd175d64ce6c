"""Learning curves, as SVG."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter, PercentFormatter

from sb3_vac.experiments.compare.records import without_folders
from sb3_vac.experiments.compare.statistics import Interval, Suite, aggregate, estimate, performance_profile
from sb3_vac.experiments.compare.summary import CLOCK_NAMES, Comparison

# Okabe and Ito's palette, which survives colour blindness, without its yellow.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "svg.fonttype": "none",
    "svg.hashsalt": "sb3-vac",  # the same results give the same file
    "text.parse_math": False,  # a label may hold dollar signs
}
# An optimal policy's gap is zero, so the axis is linear below this.
_SMALL_GAP = 1e-4


def _draw(comparison: Comparison, column: str, against_time: bool) -> Figure:
    shown = [(i, entrant) for i, entrant in enumerate(comparison.entrants) if entrant.has(column)]
    labels = [textwrap.fill(without_folders(entrant.variant.label), 64) for _, entrant in shown]
    columns = max(1, min(4, 70 // (max(map(len, labels)) + 8)))
    legend_lines = -(-(sum(label.count("\n") + 1 for label in labels) + 1) // columns)
    figure = Figure(figsize=(6.4, 3.8 + 0.22 * legend_lines), layout="constrained")
    axes = figure.subplots()
    lines = []
    # A logarithmic axis has no place for the untrained policy.
    points = slice(1 if against_time else 0, None)
    for index, entrant in shown:
        x = np.median(entrant.curves(f"{comparison.clock}_seconds" if against_time else "steps"), axis=0)[
            points
        ]
        middle, low, high = estimate(entrant.curves(column)[:, points])
        lap, place = divmod(index, len(_COLOURS))
        axes.fill_between(x, low, high, color=_COLOURS[place], alpha=0.13, linewidth=0)
        lines += axes.plot(
            x,
            middle,
            color=_COLOURS[place],
            linestyle=_DASHES[lap % len(_DASHES)],
            marker="o",
            markevery=[-1],
            ms=4,
        )
    if column == "value_gap":
        axes.set_yscale("symlog", linthresh=_SMALL_GAP, linscale=0.5)
        axes.set_ylim(-_SMALL_GAP / 5, max(2 * axes.dataLim.y1, 10 * _SMALL_GAP))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=2))
        axes.set_ylabel(f"exact value gap at γ = {comparison.shared.gap_gamma:g}")
    else:
        axes.set_ylabel("return")
        if comparison.threshold is not None:
            lines.append(axes.axhline(comparison.threshold, color="#777777", linewidth=1, linestyle=":"))
            labels.append(f"threshold {comparison.threshold:g}")
    if against_time:
        axes.set_xscale("log")
        plain = FuncFormatter(lambda value, _: f"{value:g}")
        left, right = axes.get_xlim()
        axes.xaxis.set_major_formatter(plain)
        axes.xaxis.set_minor_formatter(plain if right < 12 * left else NullFormatter())
        axes.set_xlabel(f"{CLOCK_NAMES[comparison.clock]} of training")
    else:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set_xlabel("environment steps")
    axes.set_title(comparison.task.env)
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def svg_files(comparison: Comparison) -> dict[str, str]:
    files = {}
    for column in ("return", "value_gap"):
        if not any(entrant.has(column) for entrant in comparison.entrants):
            continue
        for axis in ("steps", "seconds"):
            files[f"{column}_by_{axis}.svg"] = as_svg(partial(_draw, comparison, column, axis == "seconds"))
    return files


def as_svg(draw: Callable[[], Figure]) -> str:
    text = io.StringIO()
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        draw().savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def draw_intervals(rows: Mapping[str, Interval], measure: str, colours: Sequence[str] = _COLOURS) -> Figure:
    """A dot and a bar for each row, from the top down."""
    figure = Figure(figsize=(6.4, 0.9 + 0.28 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, ((value, low, high), colour) in enumerate(zip(rows.values(), cycle(colours))):
        axes.hlines(place, low, high, color=colour, linewidth=5, alpha=0.35)
        axes.plot(value, place, "o", color=colour)
    axes.set_yticks(range(len(rows)), [textwrap.shorten(without_folders(label), 48) for label in rows])
    axes.set(xlabel=measure, ylim=(len(rows) - 0.5, -0.5))
    return figure


def _draw_profiles(scores: Mapping[str, Suite]) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    every = np.concatenate([[0, 1], *(seeds for suite in scores.values() for seeds in suite)])
    levels, lines = np.linspace(max(every.min(), -0.5) - 0.02, every.max() + 0.02, 100), []
    for suite, colour in zip(scores.values(), cycle(_COLOURS)):
        share, low, high = performance_profile(suite, levels)
        axes.fill_between(levels, low, high, color=colour, alpha=0.13, linewidth=0)
        lines += axes.plot(levels, share, color=colour)
    axes.set(xlabel="score", ylabel="share of the runs above it")
    figure.legend(
        lines, list(map(without_folders, scores)), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def suite_svg_files(scores: Mapping[str, Suite]) -> dict[str, str]:
    rows = {label: aggregate(suite) for label, suite in scores.items()}
    if not rows:
        return {}
    return {
        "scores.svg": as_svg(partial(draw_intervals, rows, "interquartile mean of the scores")),
        "performance_profiles.svg": as_svg(partial(_draw_profiles, scores)),
    }
