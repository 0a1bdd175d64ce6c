"""One HTML page, which needs no other file, about a policy learned from a log."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sb3_vac.inputs import pages
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.summary import facts, printable
from sb3_vac.offline.ope.scores import Estimate
from sb3_vac.offline.report.departures import (
    BOX_TOLERANCE,
    Departures,
    Fixed,
    commonest,
    fixed_verdict,
    shortened,
)
from sb3_vac.offline.report.explanation import Branches, Leaf, explain
from sb3_vac.offline.report.wording import (
    case_name,
    decimals,
    figures,
    interval,
    is_single_step,
    number,
    percent,
    verdict,
)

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

_MOST_ACTIONS = 12
_GOOD_LIKENESS = 0.8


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


def curve_charts(curves: list[dict[str, object]]) -> dict[str, str]:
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


@dataclass
class Report:
    """What `sb3-vac fit` found."""

    log: Log
    train: Log
    test: Log | None
    departures: Departures
    """On `test`, or on `train` if nothing was held out."""
    estimate: Estimate | None
    curves: list[dict[str, Any]]
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    fixed: list[Fixed] = field(default_factory=list)

    def html(self) -> str:
        estimate, (explanation, tree) = self.estimate, self._explanation()
        return pages.render(
            "log.html",
            printable,
            title=f"A policy learned from {Path(self.log.source.name).name}",
            verdict="There is no estimate of how good it is." if estimate is None else verdict(estimate),
            summary=estimate and self._summary(estimate),
            warnings=self.warnings,
            intervals=estimate and self._intervals(estimate, self.departures.log),
            explanation=explanation,
            tree=tree,
            describe_leaf=self._describe_leaf,
            actions=self._actions(),
            facts=facts(self.log),
            details=[*(figures(estimate) if estimate else ()), *self.settings.items()],
            curves=curve_charts(self.curves),
        )

    @property
    def _unit(self) -> str:
        return f"{'' if is_single_step(self.log) else 'total '}reward per {case_name(self.log)}"

    @property
    def _rows(self) -> str:
        return f"{len(self.departures.log):,} {'training' if self.test is None else 'held-out'} rows"

    def _summary(self, estimate: Estimate) -> str:
        places, unit = decimals(estimate), self._unit
        sentences = [fixed_verdict(self.fixed)]
        if estimate.reliable:
            gain = f"{number(estimate.gain, places, '+')}, with a 95% interval from "
            sentences.insert(
                0,
                f"Its estimated {unit} is {number(estimate.value, places)}, against "
                f"{number(estimate.logged, places)} for the logged decisions. The difference is {gain}"
                f"{interval(estimate.gain_low, estimate.gain_high, places, '+')}.",
            )
        return " ".join(sentences)

    def _intervals(self, estimate: Estimate, test: Log) -> dict[str, object]:
        unit = self._unit

        def span(of: Estimate) -> tuple[float, float, float] | None:
            return (of.low, of.value, of.high) if of.reliable else None

        logged = estimate.logged_low, estimate.logged, estimate.logged_high
        rows = [
            NamedInterval("as logged", BEHAVIOR, logged),
            NamedInterval("new policy", NEW, span(estimate)),
            *(NamedInterval(printable(f"always {f.name}"), FIXED, span(f.estimate)) for f in self.fixed),
        ]
        places, cells = decimals(estimate), []
        for (name, _, found), other in zip(
            rows, [estimate, None, *(f.policy for f in self.fixed)], strict=True
        ):
            figures = (
                [number(found[1], places), interval(*found[::2], places)] if found else ["cannot tell", ""]
            )
            gain = ["", ""]
            if other is not None and other.reliable:
                gain = [
                    number(other.gain, places, "+"),
                    interval(other.gain_low, other.gain_high, places, "+"),
                ]
            cells.append([name, *figures, *gain])
        cases = "decisions" if is_single_step(test) else "histories"
        note = (
            f"Dots are estimates and bars are 95% intervals, from {len(test.returns()):,} held-out {cases}. "
            f"The policy learned from the other {len(self.train.returns()):,}. Each gain compares two "
            "policies on the same cases, so it can be clear even where their bars overlap."
        )
        if not is_single_step(test):
            gamma = self.settings["gamma"]
            note += f" The total is the sum of the rewards of one {case_name(test)}"
            note += "." if gamma == 1 else f", each step counting {gamma:g} times as much as the one before."
        logged_actions = 0 if self.departures.is_box else len(commonest(self.log.actions, len(self.log)))
        if logged_actions > len(self.fixed):
            masked = " that are always allowed" * (test.action_masks is not None)
            note += f" Of the {logged_actions:,} actions, only the commonest{masked} are shown."
        return {
            "chart": interval_chart(rows, estimate.logged, unit),
            "description": f"Each policy's {unit}",
            "header": ["", unit, "95% interval", "new policy's gain", "95% interval"],
            "rows": cells,
            "is_long": len(rows) > _MOST_ACTIONS,
            "note": note,
        }

    def _explanation(self) -> tuple[str, Branches | None]:
        if (found := explain(self.train, self.departures)) is None:
            return "", None
        how = f" to within {BOX_TOLERANCE:.0%} of its range" * self.departures.is_box
        agrees = f"agrees with the policy{how} in {percent(found.agreement)} of the {self._rows}."
        if isinstance(found.tree, Leaf):
            rule = f"No small tree describes it better than one rule: always {found.tree.action!r}."
            return f"{rule} That rule {agrees}", None
        caveat = "The estimate is for the policy itself, not for the tree."
        if found.agreement < _GOOD_LIKENESS:
            caveat = f"That is only a rough likeness. {caveat}"
        return f"This small tree {agrees} {caveat}", found.tree

    def _describe_leaf(self, leaf: Leaf) -> str:
        note = f"{percent(leaf.rows / len(self.departures.log))} of the rows"
        return note + (f"; agrees in {percent(leaf.agreeing / leaf.rows)}" if leaf.rows else "")

    def _actions(self) -> dict[str, object]:
        found, logged = self.departures, self.departures.log.actions
        how = f"by more than {BOX_TOLERANCE:.0%} of its range " * found.is_box
        share = percent(found.departs.mean())
        text = f"Its action differs {how}from the logged one in {share} of the {self._rows}."
        if found.is_box:
            header = ["action", "logged mean", "new mean", "mean distance"]
            rows = [
                [name, *(f"{x.mean():.4g}" for x in (old, new, np.abs(new - old)))]
                for name, old, new, labels in zip(
                    found.names, logged.T, found.actions.T, found.labels, strict=True
                )
                if not labels
            ]
            for name, old, new, labels in zip(
                found.names, logged.T, found.actions.T, found.labels, strict=True
            ):
                text += f" Its {name} differs in {percent((old != new).mean())}." if labels else ""
        else:
            header = [", ".join(found.names), "as logged", "new policy, in the logged cases"]
            shown = commonest(np.concatenate([logged, found.actions]), _MOST_ACTIONS + 1)
            shares = [
                [(side == action).all(axis=1).mean() for side in (logged, found.actions)] for action in shown
            ]
            rows = [[found.describe(a), *map(percent, pair)] for a, pair in zip(shown, shares, strict=True)]
            if len(rows) > _MOST_ACTIONS:
                rows[-1] = ["all others", *map(percent, np.maximum(1 - np.sum(shares[:-1], axis=0), 0))]
        if not is_single_step(found.log):
            text += (
                " All shares and means here are over the cases that the logged decisions led to. The new "
                "policy would lead to others, so it may take an action more or less often than this."
            )
        return {"text": text, "header": header, "rows": rows}
