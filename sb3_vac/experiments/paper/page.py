"""The page that sets each claim beside what was measured, and its pictures.

No pyplot is used, so no display is needed and matplotlib's state is left alone.
"""

import io
from collections.abc import Mapping
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from PIL import Image

from sb3_vac.experiments.paper.claims import Curves
from sb3_vac.experiments.paper.figures import Figure, Panel
from sb3_vac.inputs import pages

PAPER_RUNS = 100

# measure: (axis label, scale)
_AXES = {
    "error": ("policy error", 1),
    "any_negative": ("some residual is negative", 1),
    "value_gap": ("value gap (%)", 100),
}


def verdict(claim: Mapping[str, object]) -> str:
    return "holds" if claim["holds"] else "does not hold"


def statement(claim: Mapping[str, Any]) -> str:
    return claim["statement"] + ("" if claim["in_paper"] else " (Not in the paper.)")


def render(records: Mapping[str, Mapping[str, Any]]) -> str:
    """The page for the figures of `results.json`."""
    claims = [
        (number, claim)
        for number, record in records.items()
        for claim in record["claims"]
        if claim["in_paper"]
    ]
    return pages.render(
        "paper.html",
        title="Variational Actor-Critic Algorithms, reproduced",
        records=records,
        claims=len(claims),
        failed=[(number, claim) for number, claim in claims if not claim["holds"]],
        paper_runs=PAPER_RUNS,
        statement=statement,
        verdict=verdict,
    )


def draw(figure: Figure, curves: Curves) -> bytes:
    """Each run is a faint line and their mean a bold one."""
    canvas = matplotlib.figure.Figure(figsize=(10.5, 3.0 * len(figure.rows) + 0.2), layout="constrained")
    grid = canvas.subplots(len(figure.rows), len(figure.rows[0]), squeeze=False)
    for row, panels in zip(grid, figure.rows, strict=True):
        explained: list[str] = []
        for axes, panel in zip(row, panels, strict=True):
            _draw_panel(axes, panel, curves)
            labels = [line.label for line in panel.lines]
            if len(labels) > 1 and labels != explained:
                axes.legend(loc="upper right", fontsize="small")
            explained = labels
    full, small = io.BytesIO(), io.BytesIO()
    canvas.savefig(full, format="png", dpi=100, facecolor="white")
    # A palette makes the file a third of the size.
    Image.open(full).convert("RGB").quantize(256).save(small, format="png", optimize=True)
    return small.getvalue()


def _draw_panel(axes: Axes, panel: Panel, curves: Curves) -> None:
    for line in panel.lines:
        steps = curves[line.curve]["steps"]
        runs = curves[line.curve][line.measure] * float(_AXES[line.measure][1])
        if panel.shows_runs:
            paths = [np.column_stack([steps, run]) for run in runs]
            opacity = min(0.3, 1.6 / len(runs) ** 0.5)
            axes.add_collection(LineCollection(paths, colors=line.colour, linewidths=0.6, alpha=opacity))
        style = "--" if line.dashed else "-"
        axes.plot(steps, runs.mean(axis=0), style, color=line.colour, linewidth=2, label=line.label, zorder=3)
    labels = {_AXES[line.measure][0] for line in panel.lines}
    axes.set(title=panel.title, xlabel="step", ylabel=labels.pop() if len(labels) == 1 else "mean")
    axes.set_xlim(0, steps[-1])
    axes.locator_params(axis="x", nbins=4)
    if panel.logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=-0.02 * axes.get_ylim()[1])
    axes.spines[["top", "right"]].set_visible(False)
