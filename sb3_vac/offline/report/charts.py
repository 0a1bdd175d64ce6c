"""The charts of a report on a log, as SVG."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sb3_vac.offline.report.departures import shortened

NEW, BEHAVIOR, FIXED = "#0072b2", "#222222", "#8a8a8a"
_LONGEST_NAME = 36
_STYLE: Any = {
    "svg.hashsalt": "sb3-vac",
    # A user's labels stay text, which the browser draws in any script, and a $ starts no formula.
    "svg.fonttype": "none",
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 10,
}
CURVES = {
    "train/objective": "objective",
    "train/mean_residual": "mean Bellman residual",
    "train/mean_q": "mean Q",
    "train/mean_v": "mean V",
    "train/entropy": "entropy of the policy",
}


class NamedInterval(NamedTuple):
    name: str
    colour: str
    span: tuple[float, float, float] | None
    """Low, estimate and high; None if the log cannot tell."""


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def _shown_range(intervals: Sequence[NamedInterval]) -> tuple[float, float]:
    """A fixed action's bar may be so long that the others become dots. It then ends in an arrow."""
    spans = [span for *_, span in intervals if span]
    needed = [end for _, colour, span in intervals if span and colour != FIXED for end in span]
    needed += [span[1] for span in spans]
    room = 1.5 * (max(needed) - min(needed)) or math.inf
    return min(needed) - room, max(needed) + room


def interval_chart(intervals: Sequence[NamedInterval], reference: float, unit: str) -> str:
    """A row for each interval, from the top, and a line at `reference`."""
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(9, 0.8 + 0.28 * len(intervals)), layout="constrained")
        axes = figure.subplots()
        left, right = _shown_range(intervals)
        axes.axvline(reference, color=BEHAVIOR, linewidth=1, linestyle=":")
        for row, (_, colour, span) in enumerate(intervals):
            if span is None:
                place = axes.get_yaxis_transform()
                axes.text(0.01, row, "the log cannot tell", color=colour, va="center", transform=place)
            else:
                ends = max(span[0], left), min(span[2], right)
                axes.plot(ends, [row, row], color=colour, linewidth=2)
                for end, true_end, arrow in zip(ends, span[::2], "<>", strict=True):
                    axes.plot(end, row, "|" if end == true_end else arrow, color=colour, markersize=7)
                axes.plot(span[1], row, "o", color=colour)
        names = [shortened(name, _LONGEST_NAME) for name, *_ in intervals]
        axes.set_yticks(range(len(names)), names)
        axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=f"{unit} (higher is better)")
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x", color="#eeeeee")
        return _svg(figure)


def curve_charts(curves: list[dict[str, Any]]) -> dict[str, str]:
    """:param curves: what SB3's logger held at each dump"""
    charts = {}
    for key, title in CURVES.items():
        if points := [(row["time/total_timesteps"], row[key]) for row in curves if key in row]:
            with mpl.rc_context(_STYLE):
                figure = Figure(figsize=(4.4, 2.4), layout="constrained")
                axes = figure.subplots()
                axes.plot(*zip(*points, strict=True), color=NEW, marker="." if len(points) < 10 else "")
                axes.set(title=title, xlabel="updates")
                axes.xaxis.set_major_formatter(EngFormatter(sep=""))
                charts[title] = _svg(figure)
    return charts
