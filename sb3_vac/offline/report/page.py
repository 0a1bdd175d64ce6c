"""One HTML page, which needs no other file, about a policy learned from a log."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sb3_vac.inputs import html
from sb3_vac.inputs.html import Html, tag
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.summary import facts, printable
from sb3_vac.offline.ope.estimate import Estimate
from sb3_vac.offline.report import charts
from sb3_vac.offline.report.departures import BOX_TOLERANCE, Departures, commonest
from sb3_vac.offline.report.explanation import Branches, Leaf, explain
from sb3_vac.offline.report.fixed import Fixed, fixed_verdict
from sb3_vac.offline.report.wording import (
    decimals,
    figures,
    interval,
    is_single_step,
    number,
    percent,
    verdict,
)

_MOST_ACTIONS = 12
_GOOD_LIKENESS = 0.8
_CONFOUNDING = (
    "Hidden confounding. If those who made the logged decisions knew something that the observation columns "
    "lack, an action may look good or bad because of who received it. No amount of such data reveals this. "
    "Actions that were assigned at random, or logged with their true probabilities, are safe from it."
)
_LIMITS = (
    _CONFOUNDING,
    "Actions that were never tried. Where the new policy leaves the log, its value is a guess.",
    "Change. The estimate is for the cases, the period and the reward of this log.",
    "Selection. The best of many fits or fixed actions on the same held-out rows looks better than it is.",
)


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
        parts = [
            *self._verdict(),
            tag("h2", "What the new policy does"),
            *self._explanation(),
            *self._actions(),
            tag("h2", "What an estimate from a log cannot show"),
            html.bullets(_LIMITS),
            tag("h2", "What was read"),
            _table(None, facts(self.log)),
            tag("details", tag("summary", "Method, settings and training curves"), *self._details()),
        ]
        return html.page(printable(f"A policy learned from {Path(self.log.source.name).name}"), parts)

    @property
    def _rows(self) -> str:
        return f"{len(self.departures.log):,} {'training' if self.test is None else 'held-out'} rows"

    def _verdict(self) -> list[Html]:
        warnings = [_paragraph(warning, "warning") for warning in self.warnings]
        if (estimate := self.estimate) is None or self.test is None:
            return [tag("p", tag("b", "There is no estimate of how good it is."), kind="lead"), *warnings]
        places, is_single = decimals(estimate), is_single_step(self.test)
        unit = "reward per decision" if is_single else "return per episode"
        sentences = [fixed_verdict(self.fixed)]
        if estimate.reliable:
            gain = f"{number(estimate.gain, places, '+')}, with a 95% interval from "
            sentences.insert(
                0,
                f"Its estimated {unit} is {number(estimate.value, places)}, against "
                f"{number(estimate.logged, places)} for the logged decisions. The difference is {gain}"
                f"{interval(estimate.gain_low, estimate.gain_high, places, '+')}.",
            )
        return [
            tag("p", tag("b", verdict(estimate)), kind="lead"),
            _paragraph(" ".join(sentences)),
            *warnings,
            *self._intervals(estimate, self.test, unit),
        ]

    def _intervals(self, estimate: Estimate, test: Log, unit: str) -> list[Html]:
        def span(of: Estimate) -> tuple[float, float, float] | None:
            return (of.low, of.value, of.high) if of.reliable else None

        logged = estimate.logged_low, estimate.logged, estimate.logged_high
        rows = [
            charts.Interval("behaviour policy (as logged)", charts.BEHAVIOR, logged),
            charts.Interval("new policy", charts.NEW, span(estimate)),
            *(
                charts.Interval(printable(f"always {f.name}"), charts.FIXED, span(f.estimate))
                for f in self.fixed
            ),
        ]
        places, cells = decimals(estimate), []
        for (name, _, found), other in zip(
            rows, [estimate, None, *(f.policy for f in self.fixed)], strict=True
        ):
            own = [number(found[1], places), interval(*found[::2], places)] if found else ["cannot tell", ""]
            gain = ["", ""]
            if other is not None and other.reliable:
                gain = [
                    number(other.gain, places, "+"),
                    interval(other.gain_low, other.gain_high, places, "+"),
                ]
            cells.append([name, *own, *gain])
        table = _table(["", unit, "95% interval", "new policy's gain", "95% interval"], cells, numbers=True)

        cases = "decisions" if is_single_step(test) else "episodes"
        note = (
            f"Dots are estimates and bars are 95% intervals, from {len(test.returns()):,} held-out {cases}. "
            f"The policy learned from the other {len(self.train.returns()):,}. Each gain compares two "
            "policies on the same cases, so it can be clear even where their bars overlap."
        )
        if not is_single_step(test):
            gamma = self.settings["gamma"]
            note += " A return is the sum of an episode's rewards"
            note += "." if gamma == 1 else f", each step counting {gamma:g} times as much as the one before."
        logged_actions = 0 if self.departures.is_box else len(commonest(self.log.actions, len(self.log)))
        if logged_actions > len(self.fixed):
            masked = " that are always allowed" * (test.action_masks is not None)
            note += f" Of the {logged_actions:,} actions, only the commonest{masked} are shown."
        return [
            html.picture(charts.interval_chart(rows, estimate.logged, unit), f"Each policy's {unit}"),
            table if len(rows) <= _MOST_ACTIONS else tag("details", tag("summary", "The figures"), table),
            _paragraph(note, "note"),
        ]

    def _explanation(self) -> list[Html]:
        if (found := explain(self.train, self.departures)) is None:
            return []
        how = f" to within {BOX_TOLERANCE:.0%} of its range" * self.departures.is_box
        agrees = f"agrees with the policy{how} in {percent(found.agreement)} of the {self._rows}."
        if isinstance(found.tree, Leaf):
            rule = f"No small tree describes it better than one rule: always {found.tree.action!r}."
            return [_paragraph(f"{rule} That rule {agrees}")]
        caveat = "The estimate is for the policy itself, not for the tree."
        if found.agreement < _GOOD_LIKENESS:
            caveat = f"That is only a rough likeness. {caveat}"
        return [_paragraph(f"This small tree {agrees} {caveat}"), _tree(found.tree, len(self.departures.log))]

    def _actions(self) -> list[Html]:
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
            header = [", ".join(found.names), "as logged", "new policy"]
            shown = commonest(np.concatenate([logged, found.actions]), _MOST_ACTIONS + 1)
            shares = [
                [(side == action).all(axis=1).mean() for side in (logged, found.actions)] for action in shown
            ]
            rows = [[found.describe(a), *map(percent, pair)] for a, pair in zip(shown, shares, strict=True)]
            if len(rows) > _MOST_ACTIONS:
                rows[-1] = ["all others", *map(percent, np.maximum(1 - np.sum(shares[:-1], axis=0), 0))]
        return [_paragraph(text), _table(header, rows, numbers=True)]

    def _details(self) -> list[Html]:
        rows = [] if self.estimate is None else figures(self.estimate)
        curves = [html.picture(svg, name) for name, svg in charts.curve_charts(self.curves).items()]
        note = "The curves show whether training settled, not how good the policy is."
        return [
            _table(None, [*rows, *self.settings.items()]),
            *([tag("div", *curves, kind="plots"), _paragraph(note, "note")] if curves else []),
        ]


def _tree(branches: Branches, rows: int) -> Html:
    items = []
    for condition, branch in branches:
        if isinstance(branch, Leaf):
            note = f"{percent(branch.rows / rows)} of the rows"
            note += f"; agrees in {percent(branch.agreeing / branch.rows)}" if branch.rows else ""
            rest = [tag("b", printable(branch.action)), tag("span", f" ({note})", kind="note")]
        else:
            rest = [_tree(branch, rows)]
        items.append(html.join([printable(f"If {condition}: "), *rest]))
    return html.bullets(items)


def _paragraph(text: str, kind: str = "") -> Html:
    return tag("p", printable(text), kind=kind)


def _table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]], numbers: bool = False) -> Html:
    cells = ([printable(str(cell)) for cell in row] for row in rows)
    return html.table(header and [printable(name) for name in header], cells, numbers)
